"""Problems that have a solution get solved, and those without one are not called converged."""

import json
import math
from dataclasses import replace

import independent
import numpy as np
import pytest
import solvable_cases
from solvable_cases import loaded
from user_forms import Setting, dx, grad, inner

import obstacle
from obstacle import Boundary, InputError, NotConvergedError, Problem, Shape, Time
from obstacle.backend import ufl

SQUARE = Problem(Shape("rectangle", cells=16), lower=-1)


@pytest.fixture(
    scope="module",
    params=[1, pytest.param(2, marks=pytest.mark.slow)],
    ids=["one rank", "two ranks"],
)
def found(request, mpirun):
    if request.param == 1:
        return solvable_cases.solve_all()
    done = mpirun(2, "-m", "mpi4py", solvable_cases.__file__, timeout=400)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("name", "figure", "right", "within"),
    [
        ("at-rest", "greatest", 0, 0),
        ("at-rest", "least", 0, 0),
        ("double-obstacle", "least", 0, 0),
        ("double-obstacle", "greatest", 1, 0),
        ("from-below", "least", -1, 0),
        ("from-below", "greatest", 0, 0),
        ("two-phases", "volume", 0.1, 1e-10),
        ("two-phases", "least", -1, 0),
        ("two-phases", "greatest", 1, 0),
        ("steep-diffusion", "greatest", 0.89823972, 1e-8),
        ("capacity-contrast", "greatest", 1, 1e-6),
        ("large-p", "greatest", 0.99 * 1e4 ** (1 / 99) * 0.5 ** (100 / 99), 1e-4),
        ("root-at-the-edge", "greatest", 0, 0),
        ("uniform_damage", "least", 6.11289076e-4, 1e-12),
        ("uniform_damage", "greatest", 6.11289076e-4, 1e-12),
        ("concave_damage", "greatest", 0, 0),
        ("long_allen_cahn_step", "volume", -0.455982535, 1e-9),
        ("quadratic_transport", "greatest", 0.77721736, 1e-8),
    ],
)
def test_the_right_value(found, name, figure, right, within):
    assert found[name]["status"] == "converged"
    assert found[name][figure] == pytest.approx(right, rel=0, abs=within)


def test_steady_ice_is_found_from_the_bare_bed(found):
    bed = 900 * math.pi * 35e3**2 * math.erf(60 / 35) ** 2  # its ripples are odd
    assert found["steady-ice"]["status"] == "converged"
    assert found["steady-ice"]["volume"] - bed == pytest.approx(3180e9, rel=1e-3)


def test_a_root_as_the_diffusion_of_a_file_and_of_a_form(found):
    """The file's slopes are difference quotients, and the form's are UFL's."""
    assert found["root-diffusion"]["status"] == "converged"
    assert found["root_diffusion"]["greatest"] == pytest.approx(
        found["root-diffusion"]["greatest"], rel=1e-3
    )
    assert max(found[name]["steps"] for name in ("root-diffusion", "root_diffusion")) <= 30


def test_multigrid_alone_solves_the_steep_and_the_stiff_problem(found):
    for name in ("steep-diffusion", "capacity-contrast"):
        assert found[name]["time"]["most_steps"] <= 20


def test_iterates_that_run_away_are_named(found):
    assert found["blow-up"]["status"] == "not-converged"
    assert found["blow-up"]["steps"] <= 200
    assert found["blow-up"]["notes"][0].startswith("the iterates run away")


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"start": -1},
        {"reaction": -1e5, "load": 0, "start": "x - 0.4"},
        {"reaction": -300, "boundary": [], "start": "sin(9*x) * cos(7*y)"},
    ],
    ids=str,
)
def test_an_energy_that_is_not_convex_descends_to_a_local_minimum(changes):
    problem = loaded("double-obstacle", **changes)
    solution = obstacle.solve(problem)
    u, V = solution.u.x.array, solution.u.function_space
    stiffness, mass = independent.p1_matrices(V)
    hessian, load = stiffness + problem.reaction * mass, problem.load * mass.sum(axis=1)
    inside = ~(independent.on_boundary(V) & bool(problem.boundary))
    assert np.abs(u - np.clip(u - (hessian @ u - load), -1, 1))[inside].max() < 1e-8

    free = inside & (np.abs(u) < 1)
    assert (np.linalg.eigvalsh(hessian.toarray()[np.ix_(free, free)]) > 0).all()
    start = problem.start or 0.0
    start = inside * (start(V.tabulate_dof_coordinates().T) if callable(start) else start)
    assert u @ (hessian @ u / 2 - load) < start @ (hessian @ start / 2 - load)
    assert "several solutions" in solution.summary["notes"][0]


def test_bounds_are_needed_only_where_the_reaction_is_too_negative():
    problem = loaded("double-obstacle", reaction="where(x < 0.5, -200, 0)")
    assert obstacle.solve(replace(problem, upper="where(x < 0.6, 1, inf)")).converged
    with pytest.raises(InputError, match=r"not monotone.*Finite bounds on both sides"):
        obstacle.solve(replace(problem, upper="where(x > 0.4, 1, inf)"))
    with pytest.raises(InputError, match=r"not monotone.*method 'fbhf'"):
        obstacle.solve(replace(problem, method="tseng"))


@pytest.mark.parametrize(
    ("changes", "level"),
    [
        ({"load": "(1 - u)^2 - 0.999999", "lower": 0, "upper": 1}, 1 - math.sqrt(0.999999)),
        ({"load": "1 - exp(u)", "start": "1 + x"}, 0),
        ({"load": "-u^3", "start": "1 + x"}, 0),
        ({"diffusion": "1 + u^2", "lower": 0.7}, 0.7),
        ({"diffusion": "1 + u^2", "time": Time(50, 30, initial="x")}, 0.5),
    ],
    ids=str,
)
def test_a_constant_answer(changes, level):
    solution = obstacle.solve(replace(SQUARE, **changes))
    assert solution.u.x.array == pytest.approx(level, rel=1e-8, abs=1e-14)
    assert solution.steps <= 50


def test_a_free_membrane_is_solved_only_if_its_load_balances():
    """Rounding in a diffusion that grows with u would in the end hide any load."""
    free = replace(SQUARE, diffusion="1 + u^2")
    assert obstacle.solve(replace(free, load="x - 0.5")).converged
    with pytest.raises(InputError, match="nothing holds it"):
        obstacle.solve(replace(free, load=1))
    with pytest.raises(NotConvergedError, match="the iterates run away"):
        obstacle.solve(replace(free, load="1 + 0*u"))


def test_a_form_that_is_defined_only_once_its_start_is_lifted_to_the_boundary_values():
    s = Setting(48, rim=1.0)
    F = (inner(grad(s.u), grad(s.v)) + ufl.ln(s.u) * s.v) * dx
    obstacle.VariationalInequality(F, s.u, 0, bcs=s.bcs).solve()
    assert s.u.x.array == pytest.approx(1)


@pytest.mark.parametrize("load", ["-10", "-10 - u^3"])
def test_a_huge_penalty_acts_as_a_boundary_value(load):
    held = replace(SQUARE, load=load, lower=0.3, boundary=[Boundary("all", value=1)])
    penalised = replace(held, boundary=[Boundary("all", robin=1e25, flux=1e25)])
    assert obstacle.solve(penalised).u.x.array == pytest.approx(
        obstacle.solve(held).u.x.array, abs=1e-7
    )


def test_a_large_exponent_in_two_dimensions_nears_the_distance_from_the_rim():
    problem = loaded("large-p", mesh=Shape("rectangle", cells=32), load=1, p=20)
    assert obstacle.solve(problem).evaluate([0.5, 0.5]) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("height", [1e-5, 1e5])
def test_slopes_whose_power_is_beyond_double_precision_are_refused(height):
    ends = [Boundary("left", value=0), Boundary("right", value=height)]
    with pytest.raises(InputError, match="p = 100 is beyond double precision"):
        obstacle.solve(loaded("large-p", load=0, boundary=ends))


@pytest.mark.parametrize("end", [1e-320, 5e-324, 1.7e308])
def test_a_time_beyond_double_precision_is_refused(end):
    with pytest.raises(InputError, match=r"time.end: .* too (short|long) a time"):
        replace(SQUARE, time=Time(end, 20))


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(
    "time",
    [Time(1e-300, 2, initial=1e20), Time(1e-10, 2, capacity=1e300), Time(1, 2, initial=1e200)],
)
def test_a_time_step_that_overflows_is_refused(time):
    with pytest.raises(InputError, match="too large for double precision"):
        obstacle.solve(replace(SQUARE, time=time))


@pytest.mark.parametrize(
    ("shape", "root"),
    [
        (Shape("rectangle", cells=7, cell="quadrilateral"), "sqrt(x * y * (1 - x) * (1 - y))"),
        (Shape("rectangle", corners=[[0.1, 0.3], [0.7, 0.9]], cells=7), "sqrt((.7-x) * (y-.3))"),
        (Shape("box", cells=3), "sqrt(x * y * (1 - z))"),
        (Shape("disk", cells=7), "sqrt(1 - x^2 - y^2)"),
    ],
)
def test_a_root_that_vanishes_on_the_boundary(shape, root):
    def solved(formula):
        rim = [Boundary("all", value=formula)]
        return obstacle.solve(Problem(shape, degree=2, lower=f"{formula} - 0.01", boundary=rim))

    guarded = solved(root.replace("sqrt(", "sqrt(max(0, ") + ")")
    assert solved(root).u.x.array == pytest.approx(guarded.u.x.array, abs=1e-7)


@pytest.mark.parametrize("lower", ["sqrt(x - 1e-4)", "sin(x) / x - 2", "1 / sqrt(x - 1e-18)"])
def test_data_without_a_limit_within_rounding_stay_refused(lower):
    with pytest.raises(InputError, match=r"the lower bound is (NaN|inf) at"):
        obstacle.solve(replace(SQUARE, lower=lower))
