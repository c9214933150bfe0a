"""Estimates of operator norms."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .errors import Array, ProblemError
from .operators import LinearMap, as_linear_map
from .spaces import Space


def operator_norm(
    L: Any,
    H: Space | None = None,
    G: Space | None = None,
    *,
    size: int | None = None,
    tolerance: float = 1e-6,
) -> float:
    """The norm of a matrix or `LinearMap` from H to G (Euclidean by default), rounded up.

    `size`, the length of a vector of H, is needed where L has no `shape`.
    """
    linear, domain, target = as_linear_map(L), H or Space(), G or Space()

    def normal(x: Array) -> Array:
        out = np.zeros_like(x)
        linear.add_transpose(target.gram(linear.apply(x)), out)
        return domain.riesz(out)

    return math.sqrt(largest_eigenvalue(normal, domain_size(linear, size), domain, tolerance))


def domain_size(linear: LinearMap, size: int | None) -> int:
    """`size` if it is given, else the number of columns."""
    if size is not None:
        return size
    if not hasattr(linear, "shape"):
        raise ProblemError("this LinearMap has no shape: give size=, the length of its argument")
    return int(linear.shape[1])


def largest_eigenvalue(
    apply: Callable[[Array], Array], size: int, space: Space, tolerance: float = 1e-6
) -> float:
    """The top of the spectrum of a self-adjoint, positive semidefinite map, by Lanczos.

    Ritz values approach it from below, which is the unsafe side for a step size, so the Ritz
    residual is added: an eigenvalue lies within that distance.
    """
    q = np.random.default_rng(0).standard_normal(size)
    q /= space.norm(q) or 1.0
    previous, off = np.zeros(size), 0.0
    diagonal: list[float] = []
    beside: list[float] = []
    for count in range(1, 301):
        w = apply(q) - off * previous
        diagonal.append(space.inner(w, q))
        w -= diagonal[-1] * q
        off = space.norm(w)
        if not math.isfinite(off):
            raise ProblemError("the operator returned NaN or infinity while its norm was estimated")
        if count % 5 == 0 or off <= tolerance * max(diagonal):
            values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
            top, residual = abs(values[-1]), off * abs(vectors[-1, -1])
            if residual <= tolerance * top:
                break
        beside.append(off)
        previous, q = q, w / off
    return float(top + residual) * (1 + 1e-14)
