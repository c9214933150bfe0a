"""Random monotone problems whose solution is planted, and so known without solving them."""

from dataclasses import dataclass

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import fbhf_core as fc

seeds = st.integers(0, 2**31)
quick = settings(derandomize=True, database=None, deadline=None, max_examples=20)


def norm_between(matrix, source, target):
    """The norm of a matrix between the inner products of two Gram matrices."""
    left, right = np.linalg.cholesky(target).T, np.linalg.inv(np.linalg.cholesky(source).T)
    return np.linalg.norm(left @ matrix @ right, 2)


@dataclass
class Planted:
    problem: fc.PrimalDual
    x: np.ndarray
    duals: list
    gram: np.ndarray  # of the whole product space
    start: np.ndarray

    @property
    def z(self):
        return np.concatenate([self.x, *self.duals])

    def square(self, z):
        return z @ self.gram @ z


def planted(seed, *, duals=0, weighted=False, C1=True, C2=True, damped=False, size=6):
    """A is the normal cone of [-1, 1]^n. Dual 0 is an equality, the others are l1 terms."""
    random = np.random.default_rng(seed)

    def space(n):
        weights = random.uniform(0.3, 3, n) if weighted else np.ones(n)
        return fc.Space(weights if weighted else None), np.diag(weights)

    H, gram = space(size)
    x = np.clip(random.normal(size=size), -1, 1)
    x[:2] = random.uniform(-0.5, 0.5, 2)
    shift = np.where(np.abs(x) == 1, x * random.uniform(size=size), 0.0)
    parts, grams, us, terms = {}, [gram], [], []
    if C1:  # the gradient of a strongly convex function that is not quadratic
        F = np.vstack([random.normal(size=(size, size)) / 3, np.eye(size)])
        beta = norm_between(F, gram, np.eye(len(F))) ** -2
        parts["C1"] = fc.Cocoercive(lambda x: F.T @ (F @ x + np.tanh(F @ x)) / 2, beta)
    if C2:
        R = random.normal(size=(size, size)) / 3
        M = R - R.T + 0.3 * np.eye(size)
        parts["C2"] = fc.Lipschitz(lambda x: M @ x, norm_between(M, gram, np.linalg.inv(gram)))
    shift += sum(part.apply(x) for part in parts.values())
    for i in range(duals):
        G, weights = space(2)
        L = random.normal(size=(2, size)) / 2
        # An l1 term has the slope 1 at a positive argument, and one in (-1, 1) at zero.
        slope, argument = np.array([1.0, random.uniform(-0.9, 0.9)]), np.array([0.7 * bool(i), 0])
        u = np.linalg.solve(weights, slope)
        D = fc.Cocoercive(lambda u, W=weights: 0.4 * W @ u, 2.5) if damped else None
        r = L @ x - argument - 0.4 * u * damped
        side = [{}, {"B": fc.prox.L1()}][min(i, 1)]
        if i == 2:  # the conjugate in G's inner product, not the Euclidean one
            side = {"B_inverse": fc.prox.Box(-1 / weights.diagonal(), 1 / weights.diagonal())}
        matrix = fc.Matrix(L, norm_between(L, gram, weights))
        terms.append(fc.Dual(matrix, space=G, shift=r, D_inverse=D, **side))
        shift += L.T @ slope
        grams.append(weights)
        us.append(u)
    problem = fc.PrimalDual(H, fc.prox.Box(-1, 1), duals=terms, shift=shift, **parts)
    return Planted(problem, x, us, block_diag(*grams), random.uniform(-1, 1, size))


def trace(problem, start, method, steps=25, **options):
    """The states of the first steps."""
    states = []
    fc.solve(
        problem,
        start,
        method,
        max_steps=steps,
        residual=lambda state: 1.0,
        callback=lambda state, step, residual: states.append(state),
        raise_on_failure=False,
        **options,
    )
    assert len(states) == steps
    return states


def points(problem, start, method, steps=25, **options):
    return np.array([state.point for state in trace(problem, start, method, steps, **options)])


def tilted(seed, case, scale=8.0):
    """A non-self-adjoint P that suits a planted problem without duals."""
    R = np.random.default_rng(seed).normal(size=case.gram.shape)
    root = np.sqrt(case.gram.diagonal())
    P = (np.eye(len(R)) + 0.2 * R / np.linalg.norm(R, 2)) * root / root[:, None]
    return scale * P * (0.5 / case.problem.beta + case.problem.delta) / 3
