"""Convex programs with constraints, against SciPy's SLSQP."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fbhf_core as fc
from fbhf_core.applications import minimize_constrained

RANDOM = np.random.default_rng(0)
A, B, D = RANDOM.normal(size=(6, 12)), RANDOM.normal(size=6), RANDOM.normal(size=(4, 12))
GRADIENT, START = fc.least_squares(A, B), np.full(12, 0.5)


def h(x):
    return np.sum((A @ x - B) ** 2) / 2


def slsqp(g, lower):
    found = minimize(
        h,
        START,
        jac=lambda x: A.T @ (A @ x - B),
        method="SLSQP",
        bounds=[(lower, 1)] * 12,
        constraints={"type": "ineq", "fun": lambda x: -g(x)},
        tol=1e-12,
    )
    assert found.success
    assert found.multipliers.max() > 0.01
    return found


def entropy(x):
    return x @ (np.log(x) - 1) + 0.8 * 12


@pytest.mark.parametrize("acceleration", [None, fc.Anderson()])
@pytest.mark.parametrize("method", [None, fc.Tseng()])
def test_an_entropy_constraint(method, acceleration):
    wanted = slsqp(entropy, 0.001)
    with np.errstate(
        all="raise"
    ):  # the logarithm is never taken outside the box, even at the start
        result = minimize_constrained(
            GRADIENT,
            entropy,
            -START,
            jacobian=np.log,
            penalty=fc.prox.Box(0.001, 1),
            method=method,
            acceleration=acceleration,
            tolerance=1e-10,
        )
    assert h(result.answer) == pytest.approx(wanted.fun, abs=1e-6)
    assert entropy(result.answer) < 1e-6
    assert_allclose(result.duals[0], wanted.multipliers, atol=1e-4)


@pytest.mark.parametrize("form", ["matrix", "sparse", "function"])
def test_linear_inequalities(form):
    given = {
        "matrix": {"constraints": D},
        "sparse": {"constraints": sp.csr_array(D)},
        "function": {"constraints": lambda x: D @ x, "jacobian": lambda x: sp.csr_array(D)},
    }[form]
    result = minimize_constrained(
        GRADIENT,
        start=START,
        bound=[-1, 0, -2, 0],
        penalty=fc.prox.Box(0, 1),
        tolerance=1e-10,
        acceleration=fc.Anderson(),
        **given,
    )
    wanted = slsqp(lambda x: D @ x - [-1, 0, -2, 0], 0)
    assert h(result.answer) == pytest.approx(wanted.fun, abs=1e-6)
    assert result.evaluations["C1"] == result.steps


def test_the_nearest_point_of_two_discs_is_their_corner():
    centres = np.array([[-0.6, 0], [0.6, 0]])
    result = minimize_constrained(
        None,
        lambda x: np.sum((x - centres) ** 2, axis=1),
        [3, 3],
        bound=1,
        jacobian=lambda x: 2 * (x - centres),
        penalty=fc.prox.L2(center=[0, 5]),
    )
    assert_allclose(result.answer, [0, 0.8], atol=1e-6)


def test_bad_constraints_are_refused():
    with pytest.raises(fc.ProblemError, match="need their jacobian"):
        minimize_constrained(GRADIENT, entropy, START)
    with pytest.raises(fc.ProblemError, match=r"jacobian has shape \(12, 4\), not \(4, 12\)"):
        minimize_constrained(GRADIENT, lambda x: D @ x, START, jacobian=lambda x: D.T)
    with pytest.raises(fc.ProblemError, match="bound has shape"):
        minimize_constrained(GRADIENT, D, START, bound=[1, 2])
    with pytest.raises(fc.NotConverged):
        minimize_constrained(
            GRADIENT, D, START, bound=-99, penalty=fc.prox.Box(0, 1), max_steps=300
        )
