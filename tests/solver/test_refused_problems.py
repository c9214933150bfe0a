"""Problems that are wrong or have no solution, and runs that stop short."""

from dataclasses import replace

import numpy as np
import pytest

import obstacle
from obstacle import Boundary, InputError, Problem, Shape
from obstacle.backend import MPI, basix, dolfinx, ufl

BASE = Problem(Shape("rectangle", cells=6), load=-1, boundary=[Boundary("all", value=0)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lower": 0.1}, r"boundary value, 0, lies under the lower bound, 0.1, at \("),
        ({"upper": "x - 0.9"}, r"lies above the upper bound, -0.9, at \(0, "),
        ({"lower": "-x*(1-x)", "upper": "(1-x)*x*(x-1.5)"}, "lower bound, .* above the upper"),
        ({"load": "sqrt(x - 0.5)"}, r"load is NaN at \(0\.[0-4]"),
        ({"lower": "log(x - 2)"}, "the lower bound is NaN at"),
        ({"lower": "1/x"}, r"the lower bound is inf at \(0, "),
        ({"exact": "1/x"}, "the exact solution is inf at"),
        ({"boundary": [Boundary("all", value="1/y")]}, "the value on 'all' is inf at"),
        ({"boundary": [Boundary("top", flux="log(-y)")]}, "the flux on 'top' is NaN at"),
        ({"diffusion": "x - 0.5"}, "diffusion is -.* positive"),
        ({"reaction": -25}, "not monotone.*negative reaction"),
        ({"reaction": -50, "convection": [5, 0]}, "not monotone.*negative reaction"),
        ({"convection": ["60*x", "60*y"], "method": "paper"}, "not monotone.*divergence.*'fbhf'"),
        (
            {"convection": [9, 0], "boundary": [Boundary("right", value=0)], "method": "tseng"},
            "not monotone.*inflow.*'fbhf'",
        ),
        ({"reaction": -1, "energy": "minimal-surface"}, "not monotone.*minimal-surface"),
        ({"convection": [1, 0], "method": "condat-vu"}, "condat-vu.*cocoercive"),
        ({"lower": -1, "volume": -2}, "volume -2 cannot be reached.*-0.69"),
        ({"boundary": []}, "no solution.*down.*nothing holds"),
        ({"boundary": [], "load": 1, "lower": 0}, "no solution.*an upper bound"),
        ({"boundary": [Boundary("lfet", value=0)]}, "Did you mean 'left'.*'right'.*'top'"),
        ({"boundary": [Boundary("x > 2", value=0)]}, "selects nothing"),
        ({"lower": 0, "on": "floor"}, "obstacle.on.*no boundary 'floor'"),
        ({"diffusion": {"steel": 2}}, "no region 'steel'"),
        ({"load": lambda x: x}, "one real number for each"),
        ({"refine": 30}, "too large.*refine = 30"),
        ({"mesh": Shape("box", cells=10**5)}, "too large"),
    ],
)
def test_a_bad_problem_is_refused_with_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        obstacle.solve(replace(BASE, **change))


@pytest.mark.parametrize(
    "change",
    [
        {"reaction": -19},  # the least eigenvalue is above 2 pi^2
        {"convection": [5, 0], "boundary": [Boundary("left", value=0)]},
        {"convection": ["60*x", "60*y"]},
        {"convection": [9, 0], "boundary": [Boundary("right", value=0)]},
        {"reaction": -25, "convection": [8, 0]},  # the flow raises the least eigenvalue by 16
        {"boundary": [], "reaction": 1},
        {"boundary": [], "volume": 1},
        {"boundary": [], "load": "x - 0.5"},
        {"lower": "sin(pi*x) * sin(pi*y)"},  # rounding lifts it over the boundary data
        {"lower": 0, "upper": 0},
        {"lower": 0, "volume": 0},
        {"lower": "where(x > 0.5, -0.01, -inf)"},
        {"load": 0},
        {"mesh": Shape("rectangle", cells=1), "volume": 0},
    ],
    ids=str,
)
def test_a_borderline_problem_is_solved(change):
    solution = obstacle.solve(replace(BASE, **change))
    assert np.isfinite(solution.u.x.array).all()
    assert solution.steps < 60


def test_a_disconnected_part_that_nothing_holds():
    x = np.array([[0.0], [1], [2], [3], [4], [5]])
    element = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, [[0, 1], [1, 2], [3, 4], [4, 5]], element, x)
    problem = Problem(mesh, load=-1, boundary=[Boundary("x < 0.5", value=0)])
    with pytest.raises(InputError, match="disconnected part"):
        obstacle.solve(problem)
    assert obstacle.solve(replace(problem, lower=-9)).evaluate([[2], [4]]) == pytest.approx(
        [-2, -9]
    )


def test_too_few_steps_raise_with_the_partial_result():
    with pytest.raises(obstacle.NotConvergedError, match="after 2 steps") as raised:
        obstacle.solve(obstacle.load("ball", {"solver.max_steps": 2}))
    partial = raised.value.solution
    assert (partial.status, len(partial.history)) == ("not-converged", 2)
    assert partial.summary["error"]["max"] < 1e-2


def test_a_tolerance_under_rounding_ends_early():
    with pytest.raises(obstacle.NotConvergedError, match="rounding") as raised:
        obstacle.solve(obstacle.load("ball", {"solver.tolerance": 1e-18, "mesh.refine": 2}))
    assert raised.value.solution.steps < 500


@pytest.mark.parametrize(
    "change",
    [
        {"energy": "minimal-surface", "load": 50},
        {"energy": "minimal-surface", "load": -4.5, "upper": 1, "refine": 3},
        {"convection": [1, 0], "boundary": [], "load": 1, "lower": 0},
    ],
    ids=str,
)
def test_a_problem_without_a_solution_ends_soon_and_says_so(change):
    with pytest.raises((InputError, obstacle.NotConvergedError), match="no solution") as raised:
        obstacle.solve(replace(BASE, **change))
    assert isinstance(raised.value, InputError) or raised.value.solution.steps <= 60


def test_degree_2_reports_the_violation_between_the_nodes():
    solution = obstacle.solve(
        replace(BASE, degree=2, lower=0, boundary=[Boundary("all", value=0.02)])
    )
    assert solution.u.x.array.min() == 0
    points = np.random.default_rng(0).random((20_000, 2))
    assert solution.summary["bound_violation"] == pytest.approx(
        -solution.evaluate(points).min(), rel=0.3
    )
    assert solution.summary["bound_violation"] > 1e-6
    assert "between its nodes u crosses a bound" in solution.summary["notes"][0]
