"""Problems with time, against published, manufactured and independently computed answers."""

import json
from dataclasses import replace

import numpy as np
import pytest
import time_cases
from time_cases import GROWING, MOVING_FRONT, NONLINEAR
from user_forms import Setting, dx, grad, inner

import obstacle
from obstacle import Boundary, InputError, Problem, Shape, Time
from obstacle.solver import assembly
from obstacle.solver.metrics import choice


def with_time(problem, **keys):
    return replace(problem, time=replace(problem.time, **keys))


def test_the_american_put():
    solution = obstacle.solve(obstacle.load("american-put"))
    assert solution.summary["probes"] == pytest.approx([6.0903706], abs=1e-4)
    assert solution.summary["notes"] == []
    assert (np.diff(solution.series["free_boundary.0"]) < 0).all()


def test_the_five_heston_prices():
    summary = obstacle.solve(obstacle.load("heston")).summary
    assert summary["probes"] == pytest.approx([2, 1.107621, 0.520030, 0.213677, 0.082044], abs=1e-4)
    assert summary["time"]["most_steps"] <= 15


def test_the_table_of_oxygen():
    series = obstacle.solve(obstacle.load("oxygen", {"time.end": 0.2, "time.steps": 400})).series
    assert series["time"][[199, 319]] == pytest.approx([0.1, 0.16])
    assert series["probes.0"][[199, 319]] == pytest.approx([0.143177, 0.048823], abs=2e-6)
    assert series["free_boundary.0"][[199, 319]] == pytest.approx([0.9350, 0.6835], abs=1e-4)
    assert series["time"][series["volume"] == 0][0] == pytest.approx(0.197435, abs=5e-4)


@pytest.mark.parametrize(("scheme", "order"), [("bdf2", 2), ("euler", 1)])
@pytest.mark.parametrize("problem", [MOVING_FRONT, NONLINEAR], ids=["front", "nonlinear"])
def test_the_order_in_time(problem, scheme, order):
    runs = [obstacle.solve(with_time(problem, steps=n, scheme=scheme)) for n in (20, 40, 80)]
    errors = np.array([run.summary["error"]["l2"] for run in runs])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx([order, order], abs=0.2)
    assert errors[-1] < 0.1 / 80 ** (order - 1)
    assert runs[-1].summary["balance"] < 1e-7


def test_euler_with_irreversibility_agrees_with_a_loop_around_petsc():
    s = Setting(12)
    s.lower, s.upper, t = s.function(0.0), s.function(0.2), s.constant(0)
    rate = (1 + s.x[1]) * (s.u - s.lower) / 0.125
    F = (rate * s.v + inner(grad(s.u), grad(s.v)) - 9 * (1 - 2 * t * s.x[0]) * s.v) * dx(degree=2)
    for t.value in np.arange(1, 9) / 8:
        s.lower.x.array[:] = s.by_petsc(F, s.lower.x.array)
    problem = Problem(
        s.mesh,
        load=lambda x, t: 9 * (1 - 2 * t * x[0]),
        lower="previous",
        upper=0.2,
        boundary=[Boundary("all", value=0)],
        time=Time(1, 8, capacity="1 + y", scheme="euler"),
    )
    s.u.x.array[:] = obstacle.solve(problem).u.x.array
    assert s.distance(s.lower.x.array) < 2e-4  # the two integrate the cubic term by other rules


def test_previous_keeps_u_from_falling():
    series = obstacle.solve(GROWING).series
    assert (np.diff(series["probes.0"]) >= 0).all()
    assert series["probes.0"][-1] == series["probes.0"][-3] > 0.3
    slow = obstacle.solve(replace(GROWING, upper="previous + 0.01")).series
    assert np.diff(slow["probes.1"]).max() == pytest.approx(0.01)


@pytest.mark.parametrize("lower", ["1", "t > 0.5"])
def test_a_jump_onto_a_bound_gives_u_no_momentum(lower):
    solution = obstacle.solve(Problem(Shape("interval"), lower=lower, time=Time(1, 10)))
    assert solution.u.x.array == pytest.approx(1, abs=1e-9)
    assert len(solution.summary["notes"]) == (lower == "1")


def test_heat_is_kept_without_a_boundary_value():
    problem = Problem(Shape("disk"), refine=2, time=Time(20, 40, initial="300 + (x > 0)"))
    solution = obstacle.solve(problem)
    assert solution.series["volume"] == pytest.approx(solution.series["volume"][0], rel=1e-11)
    assert np.ptp(solution.u.x.array) < 1e-7


def test_a_volume_a_maturity_and_upwinding():
    """T is a parameter, and t is still the time."""
    problem = replace(
        GROWING,
        parameters={"T": 2},
        volume="0.1 * (T - t)",
        lower=0,
        diffusion=1e-3,
        convection=[1, 0],
        stabilisation="supg",
        load=0,
        time=Time("T / 2", 5, initial=0.2),
    )
    solution = obstacle.solve(problem)
    assert solution.series["volume"] == pytest.approx([0.18, 0.16, 0.14, 0.12, 0.1])
    assert solution.summary["balance"] < 1e-7


def test_matrices_and_hierarchy_are_kept_between_steps(monkeypatch):
    calls = []
    for module, name in ((assembly, "assemble_matrices"), (choice, "build_transfers")):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=original: calls.append(f.__name__) or f(*a))
    obstacle.solve(with_time(replace(GROWING, diffusion=lambda x: 1 + x[0]), scheme="euler"))
    assert calls == ["assemble_matrices", "build_transfers"]
    calls.clear()
    obstacle.solve(with_time(GROWING, steps=30))
    assert (calls.count("assemble_matrices"), calls.count("build_transfers")) == (4, 1)


@pytest.fixture(scope="module")
def serial():
    return time_cases.figures()


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree(serial, mpirun, ranks):
    job = mpirun(ranks, "-m", "mpi4py", time_cases.__file__)
    assert job.returncode == 0, job.stderr
    for name, figures in json.loads(job.stdout).items():
        assert figures == pytest.approx(serial[name], rel=1e-6, abs=1e-8), name


def test_a_step_that_fails_says_when():
    hard = replace(GROWING, lower=0, load="where(t > 0.5, 40 * (x - 0.5), 0)", max_steps=2)
    with pytest.raises(obstacle.NotConvergedError, match=r"step 7, to t = 0\.583333, did not"):
        obstacle.solve(hard)
    with pytest.raises(InputError, match=r"at t = 0\.583333: load is NaN at"):
        obstacle.solve(replace(GROWING, load="sqrt(1.5 - t - x)"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"time.end": 0}, "time.end: it must be greater than 0"),
        ({"time.steps": 2.5}, "time.steps: expected a whole number"),
        ({"time.scheme": "bdf3"}, "did you mean 'bdf2'"),
        ({"time.capacity": "x - 0.5"}, "capacity is -.*zero or positive"),
        ({"time.initial": "u"}, "only diffusion, reaction and load"),
        ({"time": {"end": 1}}, 'the key "steps" is missing'),
        ({"equation.load": "T"}, "unknown name 'T'"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(InputError, match=words):
        obstacle.solve(obstacle.load("oxygen", changes))
