"""The driver: stopping, counting, failing, and leaving the caller's arrays alone."""

import pickle
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from inclusions import planted, points
from numpy.testing import assert_allclose, assert_array_equal

import fbhf_core as fc

HALVE = fc.PrimalDual(C1=fc.Cocoercive(lambda x: x - 1, 1))
METHODS = [
    fc.Corollary(),
    fc.FBHF(),
    fc.Tseng(),
    fc.FBHF(fc.LineSearch()),
    fc.Tseng(fc.LineSearch()),
    fc.BlockTriangular([20] * 4, {(1, 0): -1}),
]


def intercept(problem, wrap):
    """Replace each operator f of the problem by wrap(name, f)."""
    problem.A.backward = wrap("A", problem.A.backward)
    for name in "C1", "C2":
        if part := getattr(problem, name):
            part.apply = wrap(name, part.apply)
    for dual in problem.duals:
        dual.L.apply = wrap("L", dual.L.apply)
        if dual.D_inverse:
            dual.D_inverse.apply = wrap("D_inverse", dual.D_inverse.apply)
        if B := dual.B or dual.B_inverse:
            B.backward = wrap("B", B.backward)
    return problem


def counted(case, method, steps):
    calls = Counter()

    def wrap(name, function):
        return lambda *args: (calls.update([name]), function(*args))[1]

    problem = intercept(case.problem, wrap)
    result = fc.solve(problem, case.start, method, max_steps=steps, raise_on_failure=False)
    calls["L"] -= len(problem.duals)  # one call each finds the dual's length
    assert {name: result.evaluations[name] for name in calls} == calls
    return result.evaluations


@pytest.mark.parametrize(
    ("method", "duals", "per_step"),
    [
        (fc.ForwardBackward(), 0, {"A": 1, "C1": 1}),
        (fc.FBHF(), 0, {"A": 1, "C1": 1, "C2": 2, "riesz": 1}),
        (fc.Tseng(), 0, {"A": 1, "C1": 2, "C2": 2, "riesz": 1}),
        (fc.AsymmetricMetric(20.0), 0, {"A": 1, "C1": 1, "C2": 2, "riesz": 1, "inverse": 1}),
        (fc.VariableMetric(20.0), 0, {"A": 1, "C1": 1, "C2": 2, "riesz": 1}),
        (fc.Corollary(), 2, {"A": 1, "C1": 1, "B": 1, "D_inverse": 2, "L": 4, "L_adjoint": 4}),
        (
            fc.Corollary(theta=0),
            2,
            {"A": 1, "C1": 1, "B": 1, "D_inverse": 2, "L": 2, "L_adjoint": 4},
        ),
        (
            fc.Corollary(),
            1,
            {"A": 1, "C1": 1, "C2": 2, "riesz": 1, "D_inverse": 1, "L": 2, "L_adjoint": 2},
        ),
        (fc.FBHF(), 2, {"A": 1, "C1": 1, "B": 1, "D_inverse": 2, "L": 4, "L_adjoint": 4}),
        (
            fc.Tseng(),
            2,
            {"A": 1, "C1": 2, "riesz": 1, "B": 1, "D_inverse": 4, "L": 4, "L_adjoint": 4},
        ),
        (fc.CondatVu(), 2, {"A": 1, "C1": 1, "B": 1, "D_inverse": 2, "L": 2, "L_adjoint": 2}),
        (
            fc.BlockTriangular([20, 20]),
            1,
            {"A": 1, "C1": 1, "D_inverse": 1, "L": 2, "L_adjoint": 2},
        ),
    ],
)
def test_evaluations_per_step(method, duals, per_step):
    case = planted(0, duals=duals, damped=True, C2="C2" in per_step)
    assert counted(case, method, 7) == {name: 7 * n for name, n in per_step.items()}


def test_only_tseng_pays_for_the_gradient_when_it_backtracks():
    search = fc.LineSearch(0.88, 0.9, 0.2)
    ours, his = (counted(planted(0), kind(search), 7) for kind in (fc.FBHF, fc.Tseng))
    assert ours["C1"] == 7 < ours["A"] == ours["C2"] - 7
    assert his["C1"] == his["C2"] == his["A"] + 7 > 14


@pytest.mark.parametrize("acceleration", [None, fc.Anderson()])
@pytest.mark.parametrize("method", METHODS)
def test_operators_may_reuse_one_read_only_buffer(method, acceleration):
    def wrap(name, function):
        held = []

        def reusing(*args):
            value = function(*args)
            held[:] = held or [np.empty_like(value)]
            held[0][:] = value
            view = held[0].view()
            view.flags.writeable = False
            return view

        return reusing

    clean, case = (planted(1, duals=3, damped=True) for _ in range(2))
    duals = [np.ones(2)] * 3
    for array in case.start, case.problem.shift, duals[0], case.problem.duals[0].shift:
        array.flags.writeable = False
    options = {"duals": duals, "acceleration": acceleration}
    found = points(intercept(case.problem, wrap), case.start, method, **options)
    assert_array_equal(found, points(clean.problem, clean.start, method, **options))


def test_the_result_records_the_run():
    seen = []
    result = fc.solve(
        HALVE,
        [0, 0],
        fc.FBHF(0.5),
        tolerance=0.1,
        residual=lambda s: 1 - s.answer[0],
        callback=lambda state, step, residual: seen.append((step, residual)),
    )
    assert seen == [(1, 0.5), (2, 0.25), (3, 0.125), (4, 0.0625)]
    assert (result.status, result.converged, result.steps) == ("converged", True, 4)
    assert list(result.residuals) == [0.5, 0.25, 0.125, 0.0625]
    assert (result.point[0], result.answer[0], result.residual) == (0.875, 0.9375, 0.0625)


def test_a_callback_stops_the_run():
    result = fc.solve(HALVE, [0.0], fc.FBHF(0.5), callback=lambda state, step, _: step == 3)
    assert (result.status, result.steps, result.evaluations["C1"]) == ("stopped", 3, 3)


def test_reaching_the_cap_is_not_converging():
    with pytest.raises(fc.NotConverged, match="not converged in 2 steps") as error:
        fc.solve(HALVE, [0.0], fc.FBHF(0.5), max_steps=2)
    assert pickle.loads(pickle.dumps(error.value)).result.answer == [0.75]
    result = fc.solve(HALVE, [0.0], fc.FBHF(0.5), max_steps=2, raise_on_failure=False)
    assert (result.status, result.converged) == ("not-converged", False)


@pytest.mark.parametrize("method", [fc.FBHF(1e-12), fc.Corollary(1e-12), fc.CondatVu(1e-12)])
def test_a_tiny_step_is_not_converging(method):
    assert fc.solve(HALVE, [5.0], method, max_steps=9, raise_on_failure=False).steps == 9


@pytest.mark.parametrize("acceleration", [None, fc.Anderson()])
def test_a_problem_without_a_solution_does_not_converge(acceleration):
    problem = fc.PrimalDual(A=fc.prox.Box(0, 1), duals=fc.Dual([[1, 1], [1, -1]], shift=[5, 0.3]))
    with pytest.raises(fc.NotConverged):
        fc.solve(problem, [0, 0], acceleration=acceleration, max_steps=500, tolerance=1e-5)


@pytest.mark.parametrize("target", [0, 1e-30, 1, 1e30])
@pytest.mark.parametrize("acceleration", [None, fc.Anderson()])
def test_the_stopping_test_has_no_units(target, acceleration):
    problem = fc.PrimalDual(C1=fc.Cocoercive(lambda x: [1, 0.5] * (x - target), 1))
    scale = target or 1
    result = fc.solve(problem, [3 * scale, 0], acceleration=acceleration, max_steps=250)
    assert_allclose(result.answer, target, rtol=0, atol=1e-7 * scale)


def test_a_run_restarts_from_its_result():
    case = planted(2, duals=2)
    first = fc.solve(case.problem, case.start, tolerance=1e-12, acceleration=fc.Anderson())
    assert fc.solve(case.problem, first.answer, duals=first.duals).steps == 1


@pytest.mark.parametrize("acceleration", [None, fc.Anderson()])
@pytest.mark.parametrize("method", METHODS[:4])
@pytest.mark.parametrize("culprit", ["A", "C1", "C2", "B", "D_inverse"])
def test_nan_is_traced_to_its_operator(culprit, method, acceleration):
    broken = []

    def wrap(name, function):
        return lambda *args: function(*args) * (np.nan if broken and name == culprit else 1)

    case = planted(3, duals=2, damped=True)
    with pytest.raises(fc.Diverged, match=rf"step [45]: {culprit} gave NaN"):
        fc.solve(
            intercept(case.problem, wrap),
            case.start,
            method,
            acceleration=acceleration,
            callback=lambda state, step, _: broken.append(1) if step == 3 else None,
        )


def test_divergence_is_named_before_anything_overflows():
    wrong = fc.PrimalDual(C1=fc.Cocoercive(lambda x: 10 * x, 1))
    with np.errstate(all="raise"), pytest.raises(fc.Diverged, match="grow without bound") as error:
        fc.solve(wrong, [1.0])
    assert error.value.result.status == "diverged"
    with pytest.raises(fc.Diverged, match="the residual is NaN"):
        fc.solve(HALVE, [0.0], residual=lambda state: np.nan)


def test_a_jump_defeats_the_line_search():
    with pytest.raises(fc.ProblemError, match="not continuous"):
        fc.solve(fc.PrimalDual(C2=lambda x: np.where(x >= 0, 1.0, -1.0)), [0.0])


@pytest.mark.parametrize(
    ("problem", "arguments", "reason"),
    [
        ({}, {"start": [[1, 2]]}, r"the start has shape \(1, 2\)"),
        ({}, {"start": [1, np.nan]}, "starting point holds NaN"),
        ({}, {"start": [1j, 0]}, "complex"),
        ({}, {"start": ["a", "b"]}, "not an array of numbers"),
        ({}, {"max_steps": 0}, "max_steps"),
        ({}, {"tolerance": -1}, "tolerance"),
        ({}, {"method": fc.FBHF}, "an instance"),
        ({}, {"acceleration": True}, "Anderson"),
        ({}, {"duals": [[0]]}, "has 0 duals"),
        ({"space": fc.prox.L1()}, {}, "must be a Space"),
        ({"space": fc.Space([1, 2, 3])}, {}, "its space has 3"),
        ({"A": lambda x, tau: x[:1]}, {}, r"value of A has shape \(1,\)"),
        ({"A": lambda x, tau: None}, {}, "value of A is None"),
        ({"A": np.eye(2)}, {}, "prox"),
        ({"A": fc.prox.Box([0, 0, 0])}, {}, r"Box has data of shape \(3,\)"),
        ({"C1": np.tanh}, {}, "needs its constant"),
        ({"C1": fc.Cocoercive(lambda x: x[:, None], 1)}, {}, r"C1 has shape \(2, 1\)"),
        ({"C2": np.ones((2, 3))}, {}, "must be square"),
        ({"C2": [[1, np.inf], [0, 1]]}, {}, "NaN or infinity"),
        ({"shift": [1, 2, 3]}, {}, r"shift has shape \(3,\)"),
        ({"shift": [1, np.nan]}, {}, "the shift gave NaN"),
        ({"duals": [np.eye(2)]}, {}, "Dual records"),
        ({"duals": fc.Dual(np.ones((1, 3)))}, {}, "cannot act on 2 entries"),
        ({"duals": fc.Dual(np.eye(2), shift=[1])}, {}, "shift of dual 0"),
        ({"duals": fc.Dual(np.eye(2))}, {"duals": [[1]]}, r"dual 0 has shape \(1,\)"),
    ],
)
def test_bad_input_names_its_cause(problem, arguments, reason):
    with pytest.raises((fc.ProblemError, fc.Diverged), match=reason):
        fc.solve(fc.PrimalDual(**problem), **{"start": [1, 2], **arguments})


def test_the_package_needs_only_numpy(environment):
    heavy = {"dolfinx", "petsc4py", "obstacle", "numba", "mpi4py", "scipy"}
    code = f"import sys, fbhf_core; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], env=environment).strip() == b"[]"
