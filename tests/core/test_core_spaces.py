"""Spaces with a full Gram matrix, inexact Riesz maps, and blocks spread over ranks."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import factorized

import fbhf_core as fc

# A string over an obstacle with both ends held, in H1.
N = 12
K = (N - 1) * (np.diag(np.r_[1, [2] * (N - 2), 1]) - np.eye(N, k=1) - np.eye(N, k=-1))
S = K + np.diag(np.r_[20, [1 / N] * (N - 2), 20])
FLOOR, ENDS = 0.6 - 4 * np.linspace(-0.5, 0.5, N) ** 2, np.array([0.1, -0.2])
T = np.eye(N)[[0, -1]]


def above_floor(matrix, right, floor):
    root = np.linalg.cholesky(matrix)
    return lsq_linear(root.T, np.linalg.solve(root, right), (floor, np.inf), "bvls").x


class Rough(fc.Space):
    """H1 with a Riesz map that is a tenth off."""

    def __init__(self):
        self.calls = Counter()

    def gram(self, x):
        self.calls["gram"] += 1
        return S @ x

    def riesz(self, f):
        self.calls["riesz"] += 1
        return 0.9 * np.linalg.solve(S, f)


class Projection(fc.Resolvent):
    def backward(self, x, force, step):
        return above_floor(S, S @ x - step * force, FLOOR)


class Trace(fc.LinearMap):
    norm = 1.0

    def apply(self, x):
        return x[[0, -1]]

    def add_transpose(self, f, out):
        out[[0, -1]] += f

    def add_adjoint(self, g, out, H, G):
        out += 0.95 * np.linalg.solve(S, T.T @ G.gram(g))


def string(H):
    dual = fc.Dual(Trace(), space=fc.Space([20, 20]), shift=ENDS)
    return fc.PrimalDual(H, Projection(), fc.Cocoercive(K, 1), duals=dual)


@pytest.mark.parametrize("acceleration", [None, fc.Anderson()])
@pytest.mark.parametrize("method", [fc.Corollary(), fc.CondatVu(), fc.FBHF(), fc.Tseng()])
def test_an_inexact_riesz_map_does_not_move_the_solution(method, acceleration):
    inside = above_floor(K[1:-1, 1:-1], -K[1:-1] @ T.T @ ENDS, FLOOR[1:-1])
    assert (inside == FLOOR[1:-1]).any()
    result = fc.solve(string(Rough()), FLOOR, method, acceleration=acceleration, tolerance=1e-10)
    assert_allclose(result.answer, np.r_[ENDS[0], inside, ENDS[1]], atol=1e-8)


@pytest.mark.parametrize(("acceleration", "calls"), [(None, {}), (fc.Anderson(), {"gram": 4})])
def test_the_corollary_touches_the_big_space_only_for_anderson(acceleration, calls):
    H, options = Rough(), {"residual": lambda s: 1, "max_steps": 5, "raise_on_failure": False}
    fc.solve(string(H), FLOOR, fc.Corollary(), acceleration=acceleration, **options)
    assert H.calls == calls


def test_a_euclidean_formula_is_refused_in_another_metric():
    for space, A in (
        (fc.Space(S), fc.prox.Box(0)),
        (Rough(), fc.prox.L1()),
        (fc.Space([1, 2]), fc.prox.Ball()),
    ):
        with pytest.raises(fc.ProblemError, match="no proximal formula"):
            fc.PrimalDual(space, A)


def test_dense_sparse_and_product_spaces():
    x, y = np.random.default_rng(0).normal(size=(2, N))
    sparse = sp.csc_array(S)
    for space in fc.Space(S), fc.Space(sparse, solve=factorized(sparse)):
        assert space.inner(x, y) == pytest.approx(x @ S @ y)
        assert_allclose(space.riesz(space.gram(x)), x)
    product = fc.ProductSpace([fc.Space(S), fc.Space(), fc.Space([2, 3])], [N, 0, 2])
    z = np.r_[x, 1, -1]
    assert product.norm(z) == pytest.approx(np.sqrt(x @ S @ x + 5))
    assert_allclose(product.riesz(product.gram(z)), z)
    assert np.shares_memory(product.split(z)[2], z)


@pytest.mark.parametrize(
    ("metric", "reason"),
    [
        ([1, 0], "positive"),
        ([1, np.nan], "NaN"),
        ([[1, 2], [0, 1]], "symmetric"),
        ([[1, 2], [2, 1]], "positive definite"),
        (sp.eye_array(2), "solve="),
    ],
)
def test_a_bad_metric_is_refused(metric, reason):
    with pytest.raises(fc.ProblemError, match=reason):
        fc.Space(metric)
