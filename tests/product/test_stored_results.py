"""Files from the first release open for ever."""

from pathlib import Path

import numpy as np
import pytest

import obstacle

STORED = Path(__file__).with_name("stored")
X = np.linspace(0, 1, 23)
EXACT = -0.25 + 4 * np.maximum(np.abs(X - 0.5) - 0.25, 0) ** 2


@pytest.mark.parametrize("name", ["one-rank", "two-ranks"])
def test_results_of_format_1(name):
    solution = obstacle.read(STORED / name)
    assert solution.converged
    assert set(solution.fields) == {"u", "contact", "pressure", "lower", "upper"}
    assert len(solution.history) == solution.steps
    assert solution.contact_force == pytest.approx(4)  # the weight of half the string
    np.testing.assert_allclose(solution.evaluate(X), EXACT, atol=1e-9)


def test_the_problem_file():
    solution = obstacle.solve(obstacle.load(STORED / "problem.toml"))
    np.testing.assert_allclose(solution.evaluate(X), EXACT, atol=1e-9)
