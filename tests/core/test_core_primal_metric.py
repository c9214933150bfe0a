"""The Corollary with a primal metric that is not self-adjoint, and that changes."""

import numpy as np
import pytest
from hypothesis import given
from inclusions import norm_between, planted, points, quick, seeds
from numpy.testing import assert_allclose
from scipy.optimize import root

import fbhf_core as fc


def box_resolvent(matrix):
    """For the normal cone of [-1, 1]^n and a strongly monotone `matrix` = gram P."""

    def resolvent(x, force):
        def gap(y):
            return y - np.clip(y - (matrix @ (y - x) + force) / matrix.diagonal(), -1, 1)

        y = root(gap, np.clip(x - np.linalg.solve(matrix, force), -1, 1), tol=1e-15).x
        assert np.abs(gap(y)).max() < 1e-12
        return y

    return resolvent


def C2_of(case):
    return np.column_stack([case.problem.C2.apply(e) for e in np.eye(case.x.size)])


def random_metric(case, random, sigma):
    """P, whose skew part is near C2's, as a matrix on vectors and as a PrimalMetric."""
    n, C2 = case.x.size, C2_of(case)
    gram, R = case.gram[:n, :n], random.normal(size=(n, n)) / 10
    U, S = gram / sigma + R @ R.T, (C2 - C2.T + R - R.T) / 2
    inverse = np.linalg.inv(gram)
    return inverse @ (U + S), fc.PrimalMetric(
        box_resolvent(U + S),
        skew=S.dot,
        K=norm_between(C2 - S, gram, inverse),
        symmetric=(inverse @ U).dot,
        norm=norm_between(U, gram, inverse),
    )


def short_sigma(case):
    norms = [dual.L.norm for dual in case.problem.duals]
    return 0.9 * fc.largest_sigma(case.problem.beta, 3.0, norms)


def test_a_fixed_metric_is_the_block_triangular_method():
    case = planted(1, duals=2, weighted=True)
    sigma = short_sigma(case)
    matrix, P = random_metric(case, np.random.default_rng(1), sigma)
    blocks = [fc.Metric(matrix, P.resolvent), 1 / sigma, 1 / sigma]
    lower = {(1, 0): -2, (2, 0): -2}
    theirs = fc.BlockTriangular(blocks, lower, sigma / 3, check_steps=False)
    ours = points(case.problem, case.start, fc.Corollary(sigma, 1, sigma / 3, metric=P))
    assert np.abs(ours[-1] - ours[0]).max() > 1e-2
    assert_allclose(ours, points(case.problem, case.start, theirs), rtol=0, atol=1e-11)


@quick
@given(seeds)
def test_a_new_metric_at_every_step_never_moves_away_from_the_solution(seed):
    case, random = planted(seed, duals=2, weighted=True), np.random.default_rng(seed)
    sigma = short_sigma(case)
    method = fc.Corollary(sigma, metric=lambda k, x: random_metric(case, random, sigma)[1])
    squares = [case.square(z - case.z) for z in points(case.problem, case.start, method, 40)]
    assert (np.diff(squares) < 0).all()


def test_a_metric_that_holds_C2_frees_the_step_from_it_and_saves_the_correction():
    turn, L = np.array([[0.0, 500], [-500, 0]]), np.array([[0.3, 0.3]])
    problem = fc.PrimalDual(C1=fc.Cocoercive(lambda x: x - [1, 2], 1), C2=turn, duals=fc.Dual(L))
    P = fc.PrimalMetric(lambda x, force: x - np.linalg.solve(np.eye(2) + turn, force), K=0)
    method = fc.Corollary(1, metric=P)
    result = fc.solve(problem, np.ones(2), method, acceleration=fc.Anderson(), tolerance=1e-13)
    assert result.answer == pytest.approx([-0.5, 0.5], abs=1e-5)
    assert result.evaluations["C2"] == result.evaluations["A"] == result.steps < 100
    with pytest.raises(fc.StepSizeError):
        fc.solve(problem, np.ones(2), fc.Corollary(1))


def test_each_new_metric_is_checked():
    case = planted(2, duals=1)
    sigma = short_sigma(case)
    good = random_metric(case, np.random.default_rng(0), sigma)[1]
    bad = fc.PrimalMetric(good.resolvent, skew=good.skew, K=1e3)
    with pytest.raises(fc.StepSizeError, match="K = 1000"):
        points(case.problem, case.start, fc.Corollary(sigma, metric=lambda k, x: [good, bad][k]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fc.Corollary(1, metric=fc.PrimalMetric(np.add, skew=abs)), "needs K"),
        (lambda: fc.Corollary(1, metric=fc.PrimalMetric(np.add, symmetric=abs)), "needs norm"),
        (lambda: fc.Corollary(1, metric=fc.PrimalMetric(np.add, K=-1)), "non-negative"),
        (lambda: fc.Corollary(1, metric=np.eye(2)), "PrimalMetric, not ndarray"),
        (lambda: fc.Corollary(metric=fc.PrimalMetric(np.add)), "needs sigma"),
    ],
)
def test_an_incomplete_metric_is_refused(make, message):
    with pytest.raises(fc.ProblemError, match=message):
        fc.solve(fc.PrimalDual(), np.ones(2), make())
