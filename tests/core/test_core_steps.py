"""Each step condition is sharp where the paper states it, and says so when it is broken."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inclusions import planted, quick, trace

import fbhf_core as fc

SKEW = np.array([[0.0, 3.0], [-3.0, 0.0]])
C1, C2 = fc.Cocoercive(lambda x: 2 * x, 0.5), fc.Lipschitz(SKEW, 3)
CHI = 2 / (1 + np.sqrt(37))
PLAIN, SMOOTH = fc.PrimalDual(C1=C1, C2=C2), fc.PrimalDual(C1=C1)
COUPLED = fc.PrimalDual(C1=C1, duals=fc.Dual(fc.Matrix([[2.0, 0.0]], norm=2)))
DAMPED = fc.PrimalDual(duals=fc.Dual([[2.0, 0.0]], D_inverse=C1))

# The problem, a method of one parameter, and the parameter's bound worked out by hand.
BOUNDS = {
    "fbhf": (PLAIN, lambda s, **k: fc.FBHF(s, **k), CHI),
    "varying": (PLAIN, lambda s, **k: fc.FBHF(lambda n: s if n == 2 else 0.1, **k), CHI),
    "fbhf with a dual": (COUPLED, lambda s, **k: fc.FBHF(s, **k), 2 / (1 + np.sqrt(17))),
    "forward-backward": (SMOOTH, lambda s, **k: fc.ForwardBackward(s, **k), 1),
    "tseng": (PLAIN, lambda s, **k: fc.Tseng(s, **k), 0.2),
    "theta": (PLAIN, lambda s, **k: fc.FBHF(fc.LineSearch(0.75, theta=s), **k), 0.5),
    "tseng's theta": (PLAIN, lambda s, **k: fc.Tseng(fc.LineSearch(theta=s), **k), 1),
    "first": (PLAIN, lambda s, **k: fc.FBHF(fc.LineSearch(0.75, first=s), **k), 0.75),
    "condat-vu": (COUPLED, lambda s, **k: fc.CondatVu(s, 0.25, **k), 0.5),
    "condat-vu, damped": (DAMPED, lambda s, **k: fc.CondatVu(s, 0.5, **k), 0.25),
    "sigma": (COUPLED, lambda s, **k: fc.Corollary(s, **k), 1 / 3),
    "sigma, theta 0": (COUPLED, lambda s, **k: fc.Corollary(s, 0, **k), 2 / (3 + np.sqrt(5))),
    "lambda": (COUPLED, lambda s, **k: fc.Corollary((0.25, 0.125), 1, s, **k), 0.1),
    "blocks": (COUPLED, lambda s, **k: fc.BlockTriangular([4, 8], {(1, 0): -2}, s, **k), 0.1),
    "variable": (PLAIN, lambda s, **k: fc.VariableMetric(np.diag([5.0, 8]), s, **k), 0.125),
    "mu": (
        fc.PrimalDual(),
        lambda s, **k: fc.ClassT(lambda k, z: 0 * z, lambda k, d: d, 4, s, **k),
        0.25,
    ),
}


@pytest.mark.parametrize("name", BOUNDS)
def test_a_step_beyond_its_bound_takes_an_explicit_argument(name):
    problem, make, bound = BOUNDS[name]
    trace(problem, np.ones(2), make(bound * (1 - 1e-6)), 3)
    with pytest.raises(fc.StepSizeError, match="check_steps=False") as error:
        trace(problem, np.ones(2), make(bound * (1 + 1e-6)), 3)
    stated = [float(n) for n in re.findall(r"\d+(?:\.\d+)?", str(error.value))]
    assert np.isclose(stated, bound, rtol=1e-7).any(), error.value
    trace(problem, np.ones(2), make(bound * 1.01, check_steps=False), 3)


@pytest.mark.parametrize("kind", [fc.AsymmetricMetric, fc.VariableMetric])
def test_the_metric_condition_uses_the_constant_of_C2_minus_S(kind):
    # With S = C2, K = 0 and rho need only exceed 1 / (2 beta) = 1.
    trace(PLAIN, np.ones(2), kind(1.001 * np.eye(2) + SKEW), 1)
    with pytest.raises(fc.StepSizeError, match=r"rho must exceed 1, but is 0\.99"):
        trace(PLAIN, np.ones(2), kind(0.999 * np.eye(2) + SKEW), 1)
    opaque = fc.PrimalDual(C1=C1, C2=fc.Lipschitz(lambda x: SKEW @ x, 3))
    with pytest.raises(fc.StepSizeError, match="K = 6"):
        trace(opaque, np.ones(2), kind(2 * np.eye(2) + SKEW), 1)
    trace(opaque, np.ones(2), kind(fc.Metric(2 * np.eye(2) + SKEW, K=0)), 1)
    with pytest.raises(fc.ProblemError, match="not strongly monotone"):
        trace(PLAIN, np.ones(2), kind(np.diag([9.0, -1.0]), check_steps=False), 1)


@quick
@given(st.lists(st.floats(0.02, 0.4), min_size=3, max_size=3), st.floats(-1, 1))
def test_unequal_steps_are_judged_as_printed(sigma, theta):
    case = planted(0, duals=2)
    p = case.problem
    norms = np.array([dual.L.norm for dual in p.duals])
    omega = np.diag(1 / np.array(sigma))
    omega[0, 1:] = omega[1:, 0] = -(1 + theta) / 2 * norms
    rho = np.linalg.eigvalsh(omega)[0]
    K = p.delta + (1 - theta) / 2 * np.linalg.norm(norms)
    blocks = fc.BlockTriangular(1 / np.array(sigma), {(1, 0): -1 - theta, (2, 0): -1 - theta})
    for method in fc.Corollary(sigma, theta), blocks:
        if rho > 0 and rho * (rho - 0.5 / p.beta) > K**2:
            trace(p, case.start, method, 1)
        else:
            with pytest.raises(fc.StepSizeError):
                trace(p, case.start, method, 1)


def test_the_bounds_and_their_limits():
    assert fc.largest_step(0.5, 3) == pytest.approx(CHI)
    assert fc.largest_step(0.5) == 1
    assert fc.largest_step(lipschitz=4) == 0.25
    assert fc.largest_step() == np.inf
    assert fc.largest_sigma(1, 0, [0.5]) == 1
    assert fc.largest_relaxation(1, [0.5]) == pytest.approx(2 / 3)
    assert fc.largest_sigma(1, 0, [1]) == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("problem", "method", "reason"),
    [
        (PLAIN, fc.CondatVu(), "cannot take C2"),
        (PLAIN, fc.ForwardBackward(), "neither C2 nor duals"),
        (COUPLED, fc.AsymmetricMetric(9.0), "takes no duals"),
        (COUPLED, fc.Corollary(theta=1.5), r"\[-1, 1\]"),
        (COUPLED, fc.Corollary((0.1, 0.1, 0.1)), "one number or 2"),
        (COUPLED, fc.BlockTriangular([9]), "needs 2 blocks"),
        (COUPLED, fc.BlockTriangular([9, 9], {(0, 1): 1}), "not below the diagonal"),
        (COUPLED, fc.BlockTriangular([9, 9], {(1, 0): np.eye(2)}), r"must have \(1, 2\)"),
        (DAMPED, fc.CondatVu(0.01, 1.5), "2 beta of D_inverse = 1"),
        (PLAIN, fc.FBHF(-1), "positive"),
        (PLAIN, fc.FBHF(np.nan), "positive"),
        (PLAIN, fc.FBHF(project=fc.prox.L1()), "must be a set"),
        (PLAIN, fc.ClassT(None, None, 1), "ignore the problem's operators"),
        (fc.PrimalDual(C2=lambda x: x**3), fc.FBHF(0.1), "needs the Lipschitz constant"),
        (fc.PrimalDual(C2=lambda x: x**3), fc.Corollary(), "needs the Lipschitz constant"),
    ],
)
def test_what_a_theorem_does_not_cover_is_refused(problem, method, reason):
    with pytest.raises(fc.ProblemError, match=reason):
        fc.solve(problem, np.ones(2), method)
