"""Convex programs with nonlinear inequality constraints, through their Lagrangian."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ..driver import Options, solve
from ..errors import Array, ProblemError, finite, vector
from ..methods.fbhf import FBHF
from ..norms import operator_norm
from ..operators import Cocoercive, Lipschitz, Matrix, as_projection, as_prox, is_matrix
from ..problem import PrimalDual
from ..spaces import Space
from ..state import Result
from .stacked import Stacked


def minimize_constrained(
    gradient: Cocoercive | None,
    constraints: Any,
    start: Any,
    *,
    jacobian: Callable[[Array], Any] | None = None,
    bound: Any = 0.0,
    penalty: Any = None,
    multipliers: Any = None,
    method: FBHF | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise h(x) + f(x) subject to g(x) <= bound, with h, f and each g_i convex.

    `gradient` is that of h, and `penalty` the proximal map of f. `constraints` is the function g,
    with `jacobian(x)` its matrix of derivatives, or a matrix if g is linear. `method` is an `FBHF`
    or `Tseng`, run on (x, u) with A = (df, normal cone of u >= 0), C1 = (grad h, 0) and
    C2 = (jacobian(x)^T u, bound - g(x)); a nonlinear g needs its line search, the default.

    The method's `project` is a set that holds a solution, and on which g must be defined. If f is
    one of the sets in `prox`, that is the default. The result's one dual holds the multipliers.
    """
    method = method or FBHF()
    if not isinstance(method, FBHF):
        raise ProblemError("method must be an instance of FBHF or Tseng")
    if gradient is not None and not isinstance(gradient, Cocoercive):
        raise ProblemError("gradient needs its constant: give Cocoercive(function, beta)")
    x0 = finite(vector(start, "the start"), "the start")
    n, prox = x0.size, as_prox(penalty, "penalty")
    known = method.project
    if known is None and getattr(penalty, "is_set", False):
        known = penalty
    onto = (lambda x: x) if known is None else as_projection(known, Space())
    g, pull_back, constant = _constraints(constraints, jacobian)
    p = g(onto(x0.copy())).size
    limit = finite(bound, "bound")
    if limit.ndim:
        vector(limit, "bound", p)
    u0 = np.zeros(p) if multipliers is None else vector(multipliers, "multipliers", p)

    def resolvent(z: Array, step: float) -> Array:
        y = vector(prox(z[:n], step), "the value of penalty", n)
        return np.concatenate([y, np.maximum(z[n:], 0.0)])

    def coupling(z: Array) -> Array:
        return np.concatenate([pull_back(z[:n], z[n:]), limit - g(z[:n])])

    def project(z: Array) -> Array:
        return np.concatenate([onto(z[:n]), np.maximum(z[n:], 0.0)])

    smooth = gradient and Cocoercive(
        lambda z: np.concatenate([vector(gradient.apply(z[:n]), "the gradient", n), np.zeros(p)]),
        gradient.beta,
    )
    problem = PrimalDual(A=resolvent, C1=smooth, C2=Lipschitz(coupling, constant))
    stacked = Stacked(replace(method, project=project), lambda z: (z[:n], z[n:]))
    return solve(problem, np.concatenate([x0, u0]), stacked, **options)


def _constraints(
    constraints: Any, jacobian: Callable[[Array], Any] | None
) -> tuple[Callable[[Array], Array], Callable[[Array, Array], Array], float]:
    """g, the map (x, u) -> jacobian(x)^T u, and the Lipschitz constant of C2."""
    if is_matrix(constraints) or not callable(constraints):
        D = constraints if isinstance(constraints, Matrix) else Matrix(constraints)
        norm = operator_norm(D) if D.norm is None else D.norm
        return D.apply, lambda x, u: D.transposed @ u, norm
    if jacobian is None:
        raise ProblemError("constraints given as a function need their jacobian")

    def pull_back(x: Array, u: Array) -> Array:
        J = jacobian(x)
        J = J if hasattr(J, "shape") else np.asarray(J, dtype=float)
        if u.size == 1 and J.shape == x.shape:
            return u[0] * J
        if J.shape != (u.size, x.size):
            raise ProblemError(f"the jacobian has shape {J.shape}, not {(u.size, x.size)}")
        return np.ravel(J.T @ u)

    return lambda x: vector(np.atleast_1d(constraints(x)), "g(x)"), pull_back, math.inf
