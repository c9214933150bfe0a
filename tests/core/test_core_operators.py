"""Proximal maps, norm estimates, the checks on users' operators, and other libraries' types."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from inclusions import norm_between, quick, seeds
from numpy.testing import assert_allclose
from scipy.optimize import linprog, lsq_linear
from scipy.sparse.linalg import aslinearoperator

import fbhf_core as fc
from fbhf_core import checks, prox

C = np.array([0.5, -1, 0, 2])


def within(condition):
    return 0 if condition else np.inf


FUNCTIONS = [
    (prox.L1([1, 2, 0, 3], C), lambda y: np.abs(y - C) @ [1, 2, 0, 3]),
    (prox.SquaredL2(2, C), lambda y: (y - C) @ (y - C)),
    (prox.L2(1.5, C), lambda y: 1.5 * np.linalg.norm(y - C)),
    (prox.Box(C - 1, 3), lambda y: within(np.all((y >= C - 1) & (y <= 3)))),
    (prox.Ball(2, C), lambda y: within(np.linalg.norm(y - C) <= 2 + 1e-12)),
    (prox.HalfSpace(C, 1), lambda y: within(C @ y <= 1 + 1e-12)),
    (prox.Simplex(2), lambda y: within(y.min() >= 0 and abs(y.sum() - 2) < 1e-12)),
    (prox.Conjugate(prox.L1(2)), lambda y: within(np.abs(y).max() <= 2 + 1e-12)),
    (prox.Conjugate(prox.Ball(3).prox), lambda y: 3 * np.linalg.norm(y)),
]


@pytest.mark.parametrize(("operator", "f"), FUNCTIONS)
@quick
@given(seeds, st.floats(0.01, 10))
def test_a_proximal_map_satisfies_its_subgradient_inequality(operator, f, seed, tau):
    x, *others = 3 * np.random.default_rng(seed).normal(size=(12, 4))
    x.flags.writeable = False
    y = operator.prox(x, tau)
    assert np.isfinite(f(y))
    for other in others:
        for w in other, operator.prox(other, 1.0), y + 1e-3 * other:
            assert f(w) >= f(y) + (x - y) @ (w - y) / tau - 1e-9


@pytest.mark.parametrize(
    "make",
    [
        lambda: prox.Box(1, 0),
        lambda: prox.Box([0, 0], [1, 1, 1]),
        lambda: prox.Box(np.nan),
        lambda: prox.Box(np.inf),
        lambda: prox.L1(-1),
        lambda: prox.L2([1, 2]),
        lambda: prox.Ball(-1),
        lambda: prox.HalfSpace([0, 0]),
        lambda: prox.Conjugate(3),
        lambda: fc.Cocoercive(np.tanh, 0),
        lambda: fc.Dual(np.eye(2), prox.L1(), B_inverse=prox.L1()),
        lambda: fc.Dual(np.ones(3)),
        lambda: fc.Dual(sp.eye_array(2) * 1j),
        lambda: fc.LineSearch(shrink=1),
        lambda: fc.Anderson(memory=-1),
    ],
)
def test_meaningless_parameters_are_refused(make):
    with pytest.raises(fc.ProblemError):
        make()


@quick
@given(seeds, st.integers(1, 40), st.integers(1, 40), st.sampled_from([1e-9, 1, 1e9]))
def test_the_norm_estimate_is_close_and_never_too_small(seed, rows, columns, scale):
    random = np.random.default_rng(seed)
    L = scale * random.normal(size=(rows, columns))
    h, g = random.uniform(0.1, 9, columns), random.uniform(0.1, 9, rows)
    true = norm_between(L, np.diag(h), np.diag(g))
    assert true <= fc.operator_norm(L, fc.Space(h), fc.Space(g)) <= true * (1 + 1e-5)


def test_the_norm_of_a_clustered_spectrum_and_of_zero():
    n = 5000
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    assert 2 * np.cos(np.pi / (2 * n)) <= fc.operator_norm(difference) <= 2.002
    assert fc.operator_norm(np.zeros((2, 3))) == 0


class Foreign:
    """Like PyProximal's operators: calling it gives the function's value."""

    def __call__(self, x):
        return bool(np.all(x >= 0))

    def prox(self, x, tau):
        return np.maximum(x, 0)


@pytest.mark.parametrize(
    "kind", [np.asarray, np.ndarray.tolist, sp.csr_matrix, sp.coo_array, aslinearoperator]
)
@pytest.mark.parametrize("A", [Foreign(), lambda x, tau: np.maximum(x, 0), prox.Box(0)])
def test_matrices_and_proximal_maps_of_any_kind(kind, A):
    random = np.random.default_rng(0)
    M, b = random.integers(-3, 4, size=(9, 4)), random.normal(size=9)
    wanted = lsq_linear(M, b, (0, np.inf), "bvls").x
    for parts in (
        {"C1": fc.least_squares(kind(M), b)},
        {"C2": kind(M.T @ M), "shift": M.T @ b},
        {"duals": fc.Dual(kind(M), prox.SquaredL2(), shift=b)},
    ):
        result = fc.solve(fc.PrimalDual(A=A, **parts), [0] * 4, acceleration=fc.Anderson())
        assert_allclose(result.answer, wanted, atol=1e-6)


def test_a_matrix_game_matches_its_linear_program():
    M = np.random.default_rng(1).normal(size=(4, 5))
    value = linprog(
        np.r_[np.zeros(5), 1],
        np.c_[M, -np.ones(4)],
        np.zeros(4),
        [np.r_[np.ones(5), 0]],
        [1],
        [(0, None)] * 5 + [(None, None)],
    ).fun
    game = fc.PrimalDual(A=prox.Simplex(), duals=fc.Dual(M, B_inverse=prox.Simplex()))
    assert (M @ fc.solve(game, np.zeros(5)).answer).max() == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_checks_find_one_bad_direction_among_hundreds(weighted):
    n = 300
    w = np.linspace(1, 4, n) if weighted else np.ones(n)
    H, at, d = fc.Space(w), np.zeros(n), np.linspace(0, 1, n)
    turn = np.eye(n, k=1) - np.eye(n, k=-1)
    checks.cocoercive(fc.Cocoercive(lambda x: w * d * np.tanh(x), 1), at, H)
    checks.lipschitz(fc.Lipschitz(turn, 2), at, H)
    checks.monotone(lambda x: x**3, at, H)
    checks.resolvent(prox.L1(0.1), at, H)
    with pytest.raises(fc.ProblemError, match=r"at most (1|0\.99|1\.00)"):
        checks.cocoercive(fc.Cocoercive(np.diag(w * d), 1.1), at, H)
    with pytest.raises(fc.ProblemError, match="not cocoercive"):
        checks.cocoercive(fc.Cocoercive(turn, 1e-3), at, H)
    with pytest.raises(fc.ProblemError, match="not monotone"):
        checks.monotone(np.diag(np.r_[-0.05, d[1:]]), at, H)
    with pytest.raises(fc.ProblemError, match="not Lipschitz"):
        checks.lipschitz(fc.Lipschitz(np.diag(w * d), 0.9), at, H)
    with pytest.raises(fc.ProblemError, match="not firmly nonexpansive"):
        checks.resolvent(lambda x, tau: -x, at, H)


def test_the_checks_catch_clipping_in_a_full_metric():
    H = fc.Space([[1, 0.9], [0.9, 1]])
    with pytest.raises(fc.ProblemError, match="in this inner product"):
        checks.resolvent(lambda x, tau: np.maximum(x, 0), [2, -2], H)


def test_the_adjoint_check():
    M, H, G = np.arange(6.0).reshape(2, 3), fc.Space([1, 2, 3]), fc.Space([4, 5])
    checks.adjoint(M, np.zeros(3), H, G)
    with pytest.raises(fc.ProblemError, match="states the norm 1"):
        checks.adjoint(fc.Matrix(M, norm=1), np.zeros(3))

    class Forgetful(fc.Matrix):
        def add_adjoint(self, g, out, H, G):
            out += M.T @ g

    with pytest.raises(fc.ProblemError, match="the adjoint does not belong"):
        checks.adjoint(Forgetful(M), np.zeros(3), H, G)
    wrong = fc.Matrix(M)
    wrong.transposed = M[::-1].T
    with pytest.raises(fc.ProblemError, match="the transpose does not belong"):
        checks.adjoint(wrong, np.zeros(3))
