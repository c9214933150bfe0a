"""The benchmark's peers solve the right problems, or its ratios would mean nothing."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from benchmarks.measure import example
from benchmarks.peers import tuning
from benchmarks.peers.assembly import assemble
from benchmarks.peers.levels import five_point, nested
from benchmarks.report import Table, Target, markdown


@pytest.mark.parametrize("family", [tuning.sequenced, tuning.cold, tuning.minimisers])
@pytest.mark.parametrize(
    ("nodes", "mean", "largest"),
    [(9, "3.076e-03", "1.334e-02"), (17, "2.707e-03", "1.428e-02"), (33, "8.182e-04", "5.747e-03")],
)
def test_every_peer_gives_the_published_errors_of_the_ball(family, nodes, mean, largest):
    problem = example("ball", nodes)
    levels = nested(problem, five_point)
    for name, solver in family(levels).items():
        error = np.abs(solver(lambda _, norm: norm < 1e-9) - levels[-1].grid.sample(problem.exact))
        assert (f"{error.mean():.3e}", f"{error.max():.3e}") == (mean, largest), name


def test_a_tuned_peer_stops_at_its_first_accurate_iterate():
    levels = nested(example("spiral", 65), five_point)
    level, candidates = levels[-1], tuning.sequenced(levels)
    answer = tuning.reference(candidates, level)
    assert answer @ level.system.matrix @ answer / 2 == pytest.approx(33.8093793, abs=1e-7)

    tuned, distances = tuning.fastest(candidates, level, answer), []

    def watch(x, norm):
        distances.append(level.distance(x, answer))
        return norm <= tuned.tolerance

    assert np.array_equal(tuned.solver(watch), tuned())
    assert distances[-1] <= tuning.ACCURACY < min(distances[:-1])


def test_the_limit_solves_poissons_equation():
    levels = nested(example("spiral", 65), five_point)
    u = tuning.reference(tuning.linear(levels), levels[-1])
    assert u.max() == pytest.approx(0.294685, rel=3e-4)  # the series solution on (-1, 1)²


def test_dolfinx_assembles_the_five_point_matrix():
    problem = example("ball", 17)
    level = nested(problem, five_point)[-1]
    assert abs(assemble(problem, level.grid).matrix - level.system.matrix).max() < 1e-13


def test_the_volume_peer_holds_the_volume_with_a_uniform_pressure():
    problem = replace(example("ball", 33), volume=4)
    levels = nested(problem, partial(assemble, problem))
    level, system = levels[-1], levels[-1].system
    u = tuning.reference(tuning.applicable(problem, levels), level)
    pressure = (system.matrix @ u / system.weights)[(u > level.lower.array) & ~level.pinned]
    assert system.weights @ u == pytest.approx(4, rel=1e-9)
    assert pressure.min() > 0 and np.ptp(pressure) < 1e-7


def test_the_minimal_surface_peer_converges_to_scherks_surface():
    ball = example("ball", 9)
    scherk = "log(cos(x / 2) / cos(y / 2)) * 2"
    errors = []
    for refine in (1, 2):
        boundary = [replace(ball.boundary[0], value=scherk)]
        problem = replace(
            ball, energy="minimal-surface", lower=-9, boundary=boundary, refine=refine
        )
        levels = nested(problem, partial(assemble, problem))
        candidates = tuning.applicable(problem, levels)
        u = tuning.reference(candidates, levels[-1])
        errors.append(np.abs(u - levels[-1].grid.sample(problem.boundary[0].value)).max())
    assert errors[1] < errors[0] / 3.5 and errors[1] < 1e-3


def test_a_table_says_which_targets_were_missed():
    rows = [{"a": Target(0.6, at_most=0.5), "b": Target(31.0, at_least=30)}]
    text = markdown(Table("Title", rows), verdicts=True)
    assert "| 0.600 (≤ 0.5: **missed**) | 31.0 (≥ 30: met) |" in text
