"""Estimates of operator norms, and an operator whose constant comes from one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .errors import Array, ProblemError, finite, vector
from .operators import Cocoercive, Matrix, adjoint, as_linear_map
from .spaces import Space, check_size


def operator_norm(
    L: Any,
    H: Space | None = None,
    G: Space | None = None,
    *,
    size: int | None = None,
    tolerance: float = 1e-6,
) -> float:
    """The norm of a matrix or `LinearMap` from H to G (Euclidean by default), rounded up.

    Args:
        L: The map.
        H: The space that it maps from.
        G: The space that it maps into.
        size: The length of a vector of H. It is needed where L has no `shape`.
        tolerance: The relative accuracy of Lanczos's estimate.

    Returns:
        The norm.

    Raises:
        ProblemError: The size is unknown or wrong, or L returns NaN.
    """
    linear, domain, target = as_linear_map(L), H or Space(), G or Space()
    if size is None:
        if not hasattr(linear, "shape"):
            raise ProblemError(
                "this LinearMap has no shape: give size=, the length of its argument"
            )
        size = int(linear.shape[1])
    check_size(domain, size, "the argument of L")
    return map_norm(
        linear.apply, lambda g: adjoint(linear, g, size, domain, target), size, domain, tolerance
    )


def least_squares(A: Any, b: Any, space: Space | None = None) -> Cocoercive:
    """The gradient of |A x - b|^2 / 2 for x in `space`, with its constant 1 / |A|^2.

    Args:
        A: A matrix, or a `Matrix` with its norm.
        b: A value for each of its rows.
        space: That of x; Euclidean by default.

    Returns:
        The operator, for use as C1.

    Raises:
        ProblemError: b has the wrong length, or is not finite.
    """
    matrix = A if isinstance(A, Matrix) else Matrix(A)
    target = finite(vector(b, "b", matrix.shape[0]), "b")
    norm = operator_norm(matrix, space) if matrix.norm is None else matrix.norm
    return Cocoercive(
        lambda x: matrix.transposed @ (matrix.apply(x) - target), norm**-2 if norm else math.inf
    )


def map_norm(
    forward: Callable[[Array], Array],
    back: Callable[[Array], Array],
    size: int,
    space: Space,
    tolerance: float = 1e-6,
) -> float:
    """The norm of a linear map on `space`, given with its adjoint as functions of vectors."""
    return math.sqrt(largest_eigenvalue(lambda x: back(forward(x)), size, space, tolerance))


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
