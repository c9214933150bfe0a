"""Strong flows: streamline upwinding, and the half-forward correction of the printed iteration."""

from dataclasses import replace

import independent
import numpy as np
import pytest

import obstacle
from obstacle import Boundary, Problem, Shape
from obstacle.backend import ufl

ZERO = [Boundary("all", value=0)]


@pytest.mark.parametrize("peclet", [10, 1e3, 1e4])
def test_supg_is_exact_at_the_nodes_of_an_interval(peclet):
    problem = Problem(
        Shape("interval", cells=50),
        diffusion=1 / peclet,
        convection=[1],
        load=1,
        stabilisation="supg",
        boundary=ZERO,
        exact=f"x - (exp({peclet}*(x - 1)) - exp(-{peclet})) / (1 - exp(-{peclet}))",
    )
    summary = obstacle.solve(problem).summary
    assert summary["error"]["max"] < 1e-7
    assert summary["notes"] == []
    plain = obstacle.solve(replace(problem, stabilisation="none")).summary
    assert plain["error"]["max"] > 1e-3
    assert any("supg" in note for note in plain["notes"]) == (peclet > 100)


@pytest.mark.parametrize("degree", [1, 2])
def test_supg_is_consistent(degree):
    """It keeps a solution that lies in the space."""
    exact, load = ("x + 2*y", "3 + x + 2*y") if degree == 1 else ("x^2", "-2e-4 + 2*x + x^2")
    problem = Problem(
        Shape("rectangle", cells=8),
        refine=1,
        degree=degree,
        diffusion=1e-4,
        convection=[1, 1],
        reaction=1,
        load=load,
        stabilisation="supg",
        boundary=[Boundary("all", value=exact)],
        exact=exact,
    )
    assert obstacle.solve(problem).summary["error"]["max"] < 1e-7


def printed_iteration(speed, cells, **options):
    """Its solution, and that one's distance from SciPy's."""
    data = {"convection": [speed, 0], "load": -30, "lower": -0.4, "boundary": ZERO}
    problem = Problem(Shape("rectangle", cells=cells), method="paper", **data, **options)
    solution = obstacle.solve(problem)
    V = solution.u.function_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = independent.matrix((ufl.inner(ufl.grad(u), ufl.grad(v)) + speed * u.dx(0) * v) * ufl.dx)
    expected = independent.poisson_obstacle(problem, V, A)
    assert np.count_nonzero(expected == -0.4) > 0
    return solution, independent.distance(independent.h1_gram(V), solution.u.x.array, expected)


def test_the_printed_iteration_needs_its_half_forward_correction():
    # Forward-backward steps of this length never settle.
    _, error = printed_iteration(60, 8, boundary_mode="strong", tolerance=1e-5, max_steps=200)
    assert error < 1e-4


def test_a_slow_run_that_the_theorem_covers_is_not_given_up():
    solution, error = printed_iteration(20, 6, tolerance=1e-4)
    assert solution.steps > 1200
    assert error < 1e-3
