"""The compiled sweeps over the samples. Importing this module needs Numba.

`rows` is (data, indices, indptr, scales): a CSR matrix, or a dense one if `indices` is empty, whose
row i is divided by scales[i] on the fly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from ..errors import Array
from ..kernel_cache import enable_caching

Rows = tuple[Array, NDArray[np.integer], NDArray[np.integer], Array]

HINGE, ABSOLUTE, SQUARED, LOGISTIC = range(4)


def _compiled(**options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        compiled = njit(**options)(function)
        with suppress(RuntimeError):  # there is no folder to keep the cache in
            enable_caching(compiled)
        return compiled

    return decorate


@_compiled(fastmath={"reassoc", "contract"})
def _dot(rows: Rows, i: int, x: Array) -> float:
    data, indices, indptr, scales = rows
    row, total = data[indptr[i] : indptr[i + 1]], 0.0
    if indices.size:
        for k in range(row.size):
            total += row[k] * x[indices[indptr[i] + k]]
    else:
        for k in range(row.size):
            total += row[k] * x[k]
    return total / scales[i]


@_compiled()
def _add(rows: Rows, i: int, amount: float, out: Array) -> None:
    data, indices, indptr, scales = rows
    row, amount = data[indptr[i] : indptr[i + 1]], amount / scales[i]
    if indices.size:
        for k in range(row.size):
            out[indices[indptr[i] + k]] += amount * row[k]
    else:
        for k in range(row.size):
            out[k] += amount * row[k]


@_compiled()
def conjugate_prox(loss: int, p: float, tau: float, target: float) -> float:
    """The proximal map of tau times the conjugate of one sample's loss."""
    if loss == HINGE:
        return target * min(max(target * p - tau, -1.0), 0.0)
    if loss == ABSOLUTE:
        return min(max(p - tau * target, -1.0), 1.0)
    if loss == SQUARED:
        return (p - tau * target) / (1 + tau)
    # Solve sigmoid(r) + tau r = -target p. The left side bends away from r = 0 on both sides,
    # so Newton's method from there moves monotonically to the root.
    r, q = 0.0, 0.5
    for _ in range(200):
        change = (q + tau * r + target * p) / (q * (1 - q) + tau)
        r -= change
        q = 1 / (1 + math.exp(min(-r, 700.0)))
        if not abs(change) > 1e-9 * (1 + abs(r)):
            break
    return -target * q


@_compiled()
def sweep(
    rows: Rows, loss: int, targets: Array, weight: float, y: Array, u: Array, s0: float, s1: float
) -> tuple[Array, Array, Array]:
    """One pass: v, the dual move over lambda, and sum a_i (v_i - u_i), carried along the way.

    The losses are multiplied by `weight`, so u_i is weight scales[i] times the slope of loss i.
    """
    v, du, carried = np.empty_like(u), np.empty_like(u), np.zeros_like(y)
    for i in range(u.size):
        scale, earlier = weight * rows[3][i], s0 * _dot(rows, i, carried)
        p = u[i] + s1 * (_dot(rows, i, y) - earlier)
        v[i] = scale * conjugate_prox(loss, p / scale, s1 * weight / scale**2, targets[i])
        du[i] = (v[i] - u[i]) / s1 + earlier
        _add(rows, i, v[i] - u[i], carried)
    return v, du, carried


@_compiled()
def skew_product(rows: Rows, u: Array, columns: int) -> Array:
    """The product of u with the lower triangle of A A^T minus its upper triangle."""
    out, before, after = np.zeros_like(u), np.zeros(columns), np.zeros(columns)
    for i in range(u.size):
        j = u.size - 1 - i
        out[i] += _dot(rows, i, before)
        out[j] -= _dot(rows, j, after)
        _add(rows, i, u[i], before)
        _add(rows, j, u[j], after)
    return out
