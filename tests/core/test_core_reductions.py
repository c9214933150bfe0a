"""Methods that reduce to one another, or to a textbook loop, are stepped side by side."""

import numpy as np
import pytest
from inclusions import planted, points, tilted
from numpy.testing import assert_allclose

import fbhf_core as fc


def same(first, second, atol=1e-12):
    assert np.abs(first[-1] - first[0]).max() > 1e-2
    assert_allclose(first, second, rtol=0, atol=atol)


def loop(step, z, count=25):
    visited = [z]
    while len(visited) < count:
        visited.append(step(visited[-1]))
    return np.array(visited)


@pytest.mark.parametrize("weighted", [False, True])
def test_fbhf_is_forward_backward_without_B2(weighted):
    case = planted(1, C2=False, weighted=weighted)
    p, w = case.problem, case.gram.diagonal()
    step = 1.9 * p.beta
    wanted = loop(lambda z: np.clip(z - step * (p.C1.apply(z) - p.shift) / w, -1, 1), case.start)
    for method in fc.FBHF(step), fc.ForwardBackward(step), fc.CondatVu(step), fc.Corollary(step):
        same(points(p, case.start, method), wanted)


@pytest.mark.parametrize("C1", [False, True])
def test_tseng_is_the_textbook_loop_and_fbhf_without_B1(C1):
    case = planted(2, C1=C1, weighted=True)
    p, w = case.problem, case.gram.diagonal()
    step = 0.9 / (1 / p.beta + p.delta)

    def B(z):
        return (p.C2.apply(z) + (p.C1.apply(z) if C1 else 0) - p.shift) / w

    def tseng(z):
        x = np.clip(z - step * B(z), -1, 1)
        return x + step * (B(z) - B(x))

    same(points(p, case.start, fc.Tseng(step)), loop(tseng, case.start))
    if not C1:
        same(points(p, case.start, fc.FBHF(step)), loop(tseng, case.start))
        search = fc.LineSearch(first=5.0, theta=0.8)
        same(points(p, case.start, fc.FBHF(search)), points(p, case.start, fc.Tseng(search)))


def test_fbhf_with_varying_steps_and_a_set():
    case = planted(3)
    p, chi = case.problem, fc.largest_step(case.problem.beta, case.problem.delta)
    lower, upper, clock = case.x - 0.05, case.x + 0.3, iter(range(99))

    def step(k):
        return chi * (0.5 + 0.4 * np.sin(k))

    def fbhf(z):
        s = step(next(clock))
        x = np.clip(z - s * (p.C1.apply(z) + p.C2.apply(z) - p.shift), -1, 1)
        return np.clip(x + s * p.C2.apply(z - x), lower, upper)

    wanted = loop(fbhf, np.clip(case.start, lower, upper))
    for X in fc.prox.Box(lower, upper), lambda x: np.clip(x, lower, upper):
        same(points(p, case.start, fc.FBHF(step, X)), wanted)


def test_the_line_search_takes_the_largest_step_that_passes():
    case = planted(4)
    p = case.problem
    taken = set()

    def fbhf(z):
        for power in range(1, 99):
            s = 2 * p.beta * 0.88 * 0.9**power
            x = np.clip(z - s * (p.C1.apply(z) + p.C2.apply(z) - p.shift), -1, 1)
            if s * np.linalg.norm(p.C2.apply(z - x)) <= 0.316 * np.linalg.norm(z - x):
                taken.add(power)
                return x + s * p.C2.apply(z - x)

    same(points(p, case.start, fc.FBHF(fc.LineSearch(0.88, 0.9, 0.316))), loop(fbhf, case.start))
    assert len(taken) > 1


@pytest.mark.parametrize("theta", [-1, -0.4, 0, 0.5, 1])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_block_method_contains_the_corollary(theta, weighted):
    case = planted(5, duals=3, weighted=weighted, damped=True)
    p, sigma = case.problem, np.array([0.1, 0.08, 0.12, 0.09])
    wanted = points(p, case.start, fc.Corollary(sigma, theta))
    multiples = {(i, 0): -(1 + theta) for i in (1, 2, 3)}
    same(points(p, case.start, fc.BlockTriangular(1 / sigma, multiples)), wanted)

    # The same blocks as matrices: estimated norms, and resolvents by the inner iteration.
    matrices = {(i, 0): -(1 + theta) * dual.L.matrix for i, dual in enumerate(p.duals, 1)}
    diagonal = [np.eye(n) / s for n, s in zip([6, 2, 2, 2], sigma, strict=True)]
    same(points(p, case.start, fc.BlockTriangular(diagonal, matrices), 6), wanted[:6], 1e-6)


def test_the_corollary_is_the_printed_recursion():
    case = planted(6, duals=1, damped=True)
    p, (s0, s1), theta, lam = case.problem, (0.2, 0.15), 0.3, 0.1
    L, r = p.duals[0].L.matrix, p.duals[0].shift

    def corollary(z):
        x, u = z[:6], z[6:]
        y = np.clip(x - s0 * (p.C1.apply(x) + p.C2.apply(x) + L.T @ u - p.shift), -1, 1)
        v = u - s1 * (0.4 * u + r - L @ (y + theta * (y - x)))
        dx = (y - x) / s0 + p.C2.apply(x - y) + L.T @ (u - v)
        return z + lam * np.r_[dx, (v - u) / s1 - theta * L @ (y - x)]

    found = points(p, case.start, fc.Corollary((s0, s1), theta, lam))
    same(found, loop(corollary, np.r_[case.start, 0, 0]))


def test_fbhf_on_the_product_space_is_the_corollary_at_its_edge():
    case = planted(7, duals=3, weighted=True, damped=True)
    edge = fc.Corollary(0.1, -1, 0.1, check_steps=False)
    same(points(case.problem, case.start, fc.FBHF(0.1)), points(case.problem, case.start, edge))


def test_condat_vu_is_the_printed_recursion():
    case = planted(8, duals=1, C2=False)
    p = case.problem
    L, r = p.duals[0].L.matrix, p.duals[0].shift

    def condat_vu(z):
        y = np.clip(z[:6] - 0.3 * (p.C1.apply(z[:6]) + L.T @ z[6:] - p.shift), -1, 1)
        return np.r_[y, z[6:] + 0.2 * (L @ (2 * y - z[:6]) - r)]

    same(points(p, case.start, fc.CondatVu(0.3, 0.2)), loop(condat_vu, np.r_[case.start, 0, 0]))


def test_a_multiple_of_the_identity_as_metric_is_fbhf():
    case = planted(9, weighted=True)
    p, start = case.problem, case.start
    same(points(p, start, fc.AsymmetricMetric(10.0)), points(p, start, fc.FBHF(0.1)))
    relaxed = fc.Corollary(0.1, relaxation=0.07)
    same(points(p, start, fc.VariableMetric(10.0, 0.07)), points(p, start, relaxed))


def test_the_asymmetric_metric_is_the_printed_recursion():
    case = planted(10)
    p, P = case.problem, np.tril(tilted(0, case))
    U, S = (P + P.T) / 2, (P - P.T) / 2

    def sweep(z, force):  # a triangular P makes the resolvent of a box explicit
        y = z.copy()
        for i in range(6):
            y[i] = np.clip(z[i] + (P[i, :i] @ (z - y)[:i] - force[i]) / P[i, i], -1, 1)
        return y

    def step(z, inverted):
        x = sweep(z, p.C1.apply(z) + p.C2.apply(z) - p.shift)
        if inverted:
            return x + np.linalg.solve(U, p.C2.apply(z - x) - S @ (z - x))
        return z + 0.05 * (P @ (x - z) + p.C2.apply(z - x))

    for metric in fc.Metric(P, sweep), P:
        found = points(p, case.start, fc.AsymmetricMetric(metric))
        same(found, loop(lambda z: step(z, True), case.start), 1e-11)
        found = points(p, case.start, fc.VariableMetric(metric, 0.05))
        same(found, loop(lambda z: step(z, False), case.start), 1e-11)
