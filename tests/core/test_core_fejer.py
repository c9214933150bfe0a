"""The paper's inequalities, and convergence, on random problems with a planted solution."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inclusions import planted, points, quick, seeds, tilted, trace
from numpy.testing import assert_allclose

import fbhf_core as fc

shares = st.floats(0.05, 0.999)


def never_grows(visited, z, gram):
    squares = np.einsum("ki,ij,kj->k", visited - z, gram, visited - z)
    assert np.diff(squares).max() <= 1e-12
    assert squares[-1] < squares[0]


def gradient_gap(case, z):
    return np.linalg.solve(case.gram, case.problem.C1.apply(z) - case.problem.C1.apply(case.z))


@quick
@given(seeds, st.booleans(), st.booleans(), shares)
def test_fbhf_gains_what_the_proposition_says(seed, weighted, projected, share):
    case = planted(seed, weighted=weighted)
    beta, L, sq = case.problem.beta, case.problem.delta, case.square
    chi = 4 * beta / (1 + np.sqrt(1 + 16 * beta**2 * L**2))
    step = share * chi
    for s in trace(
        case.problem, case.start, fc.FBHF(step, fc.prox.Box(-1, 1) if projected else None)
    ):
        d, e = s.point - s.answer, gradient_gap(case, s.point)
        gain = (
            L**2 * (chi**2 - step**2) * sq(d)
            + 2 * beta * step / chi * (chi - step) * sq(e)
            + chi / (2 * beta) * sq(d - 2 * beta * step / chi * e)
        )
        assert sq(s.following - case.z) <= sq(s.point - case.z) - gain + 1e-12


@quick
@given(seeds, st.booleans(), st.floats(0.1, 0.9), shares)
def test_the_line_search_gains_what_the_theorem_says(seed, weighted, epsilon, share):
    case = planted(seed, weighted=weighted)
    theta, sq = share * np.sqrt(1 - epsilon), case.square
    method = fc.FBHF(fc.LineSearch(epsilon, 0.6, theta), fc.prox.Box(-1, 1))
    for s in trace(case.problem, case.start, method, 10):
        gain = (1 - epsilon - theta**2) * sq(s.point - s.answer)
        assert sq(s.following - case.z) <= sq(s.point - case.z) - gain + 1e-12


@quick
@given(seeds, st.booleans(), st.booleans(), st.integers(1, 3), st.floats(-1, 1), shares)
def test_the_corollary_is_of_class_t(seed, weighted, damped, duals, theta, share):
    case = planted(seed, duals=duals, weighted=weighted, damped=damped)
    p = case.problem
    norms = [dual.L.norm for dual in p.duals]
    sigma = share * fc.largest_sigma(p.beta, p.delta, norms, theta)
    bound = fc.largest_relaxation(sigma, norms, theta)
    for s in trace(p, case.start, fc.Corollary(sigma, theta, 0.6 * bound)):
        gain = (1 / 0.6 - 1) * case.square(s.move)
        assert case.square(s.following - case.z) <= case.square(s.point - case.z) - gain + 1e-12


@quick
@given(seeds, st.booleans(), st.sampled_from([fc.FBHF, fc.Tseng]), st.booleans())
def test_the_product_space_methods_are_fejer_monotone(seed, weighted, kind, search):
    case = planted(seed, duals=3, weighted=weighted, damped=True)
    method = kind(fc.LineSearch() if search else None)
    never_grows(points(case.problem, case.start, method, 12), case.z, case.gram)


@quick
@given(seeds, st.booleans())
def test_the_metric_methods_are_fejer_monotone_in_their_norms(seed, weighted):
    case = planted(seed, weighted=weighted)
    P, other = tilted(seed, case), tilted(seed + 1, case, 20)
    U = (case.gram @ P + P.T @ case.gram) / 2
    for X in None, fc.prox.Box(case.x - 0.1, case.x + 0.5):
        never_grows(points(case.problem, case.start, fc.AsymmetricMetric(P, X), 4), case.z, U)
    varying = fc.VariableMetric(lambda k: other if k % 2 else P)
    never_grows(points(case.problem, case.start, varying, 5), case.z, case.gram)


@quick
@given(seeds, st.booleans())
def test_a_full_triangle_of_blocks_is_fejer_monotone(seed, weighted):
    case = planted(seed, duals=2, weighted=weighted, damped=True)
    random = np.random.default_rng(seed)
    lower = {(1, 0): -1.0, (2, 0): random.normal(size=(2, 6)), (2, 1): random.normal(size=(2, 2))}
    method = fc.BlockTriangular([30, np.array([[30, 1], [-2, 35]]), 28], lower)
    never_grows(points(case.problem, case.start, method, 8), case.z, case.gram)


@quick
@given(seeds)
def test_class_t_lets_the_metric_change_freely(seed):
    random = np.random.default_rng(seed)
    normals, z = random.normal(size=(3, 3)), random.normal(size=3)
    metrics = [np.diag(random.uniform(0.05, 4, 3)) for _ in range(3)]

    def project(k, x):  # onto a plane through z, in the k-th metric
        a, along = normals[k % 3], np.linalg.solve(metrics[k % 3], normals[k % 3])
        return x - along * (a @ (x - z)) / (a @ along)

    method = fc.ClassT(project, lambda k, d: metrics[k % 3] @ d, 4.0)
    for s in trace(fc.PrimalDual(), np.zeros(3), method):
        assert s.move @ s.move <= s.move @ (z - s.point) + 1e-12


PRIMAL_DUAL = {
    "corollary": fc.Corollary(),
    "corollary, theta -1/2": fc.Corollary(theta=-0.5),
    "fbhf": fc.FBHF(),
    "fbhf with a set": fc.FBHF(project=fc.prox.Box(-1, 1)),
    "fbhf, line search": fc.FBHF(fc.LineSearch()),
    "tseng": fc.Tseng(),
    "tseng, line search": fc.Tseng(fc.LineSearch()),
    "condat-vu": fc.CondatVu(),
    "condat-vu, tau given": fc.CondatVu(tau=0.1),
    "blocks": fc.BlockTriangular([12] * 4, {(1, 0): -2, (3, 2): np.eye(2)}),
}


@pytest.mark.parametrize("acceleration", [None, fc.Anderson(), fc.Anderson(5, 1.4)])
@pytest.mark.parametrize("name", PRIMAL_DUAL)
def test_every_method_finds_the_planted_solution(name, acceleration):
    case = planted(11, duals=3, weighted=True, damped=True, C2="condat" not in name)
    result = fc.solve(
        case.problem,
        case.start,
        PRIMAL_DUAL[name],
        tolerance=1e-10,
        acceleration=acceleration,
        max_steps=200 if acceleration else 2000,
    )
    assert_allclose(np.concatenate([result.answer, *result.duals]), case.z, atol=1e-7)
    assert np.abs(result.answer).max() <= 1


@pytest.mark.parametrize("kind", [fc.AsymmetricMetric, fc.VariableMetric])
def test_the_metric_methods_find_the_planted_solution(kind):
    case = planted(12, weighted=True)
    result = fc.solve(case.problem, case.start, kind(tilted(0, case)), acceleration=fc.Anderson())
    assert_allclose(result.answer, case.x, atol=1e-6)
