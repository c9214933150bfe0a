"""Hilbert spaces over NumPy arrays.

A *vector* is a point of the space. A *functional* is an array of the same shape that acts on
vectors by the plain dot product: an assembled load vector, or the usual array of partial
derivatives. Operators return functionals. In a Euclidean space the two are the same thing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .errors import Array, ProblemError, finite


class Space:
    """A real Hilbert space: Euclidean, or with the inner product x . (metric y).

    `metric` is a vector of positive weights or a symmetric positive definite matrix. A sparse
    matrix or LinearOperator also needs `solve`, which applies its inverse. With an mpi4py `comm`,
    arrays are each rank's own part. For anything else, override `gram`, `riesz` and `total`.

    Args:
        metric: The weights, or the Gram matrix.
        solve: Applies the Gram matrix's inverse.
        comm: The ranks that share each vector.

    Raises:
        ProblemError: An argument is of the wrong kind, or out of range.
    """

    # Class-level defaults, so that a subclass need not call __init__.
    _metric: Any = None
    _solve: Callable[[Array], Array] | None = None
    _comm: Any = None

    def __init__(
        self,
        metric: Any = None,
        *,
        solve: Callable[[Array], Array] | None = None,
        comm: Any = None,
    ) -> None:
        self._comm, self._solve = comm, solve
        if isinstance(metric, np.ndarray | Sequence):
            metric = finite(metric, "the metric").copy()
            if metric.ndim != 1:
                self._solve = solve or _inverse(metric).dot
            elif (metric <= 0).any():
                raise ProblemError("the weights of a space must be positive")
        elif metric is not None and (solve is None or not hasattr(metric, "shape")):
            raise ProblemError(
                "a metric is a vector of weights, a dense matrix, or a sparse matrix with "
                "solve= (such as scipy.sparse.linalg.factorized(metric))"
            )
        self._metric = metric

    def gram(self, x: Array) -> Array:
        """The functional <x, .>. It may be `x` itself."""
        if self._metric is None:
            return x
        return self._metric * x if self._solve is None else self._metric @ x

    def riesz(self, f: Array) -> Array:
        """The vector that represents the functional `f`. It may be `f` itself.

        It may be inexact if the resolvent is a `Resolvent` of your own: the methods then apply
        it only to quantities that vanish at the solution.
        """
        if self._metric is None:
            return f
        return f / self._metric if self._solve is None else self._solve(f)

    def total(self, values: Array) -> Array:
        """The sum of `values` over all processes."""
        if self._comm is None:
            return values
        summed = np.empty_like(values)
        self._comm.Allreduce(np.ascontiguousarray(values), summed)
        return summed

    def products(self, rows: Array, x: Array) -> Array:
        """The inner product of `x` with each row, from one `gram` and one `total`."""
        return self.total(rows @ self.gram(x))

    def inner(self, x: Array, y: Array) -> float:
        """The inner product of two vectors."""
        return float(self.total(x[None].dot(self.gram(y)))[0])

    def norm(self, x: Array) -> float:
        """The norm of a vector."""
        return math.sqrt(abs(self.inner(x, x)))


class ProductSpace(Space):
    """The product of `spaces`; a point is one flat array whose blocks have the given `sizes`."""

    def __init__(self, spaces: Sequence[Space], sizes: Sequence[int]) -> None:
        if len(spaces) != len(sizes):
            raise ProblemError(f"{len(spaces)} spaces were given with {len(sizes)} sizes")
        self.spaces = tuple(spaces)
        self._slices = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    def split(self, z: Array) -> list[Array]:
        """Views of the blocks of `z`."""
        return [z[block] for block in self._slices]

    def gram(self, x: Array) -> Array:
        return np.concatenate([s.gram(b) for s, b in zip(self.spaces, self.split(x), strict=True)])

    def riesz(self, f: Array) -> Array:
        return np.concatenate([s.riesz(b) for s, b in zip(self.spaces, self.split(f), strict=True)])

    def total(self, values: Array) -> Array:
        return self.spaces[0].total(values)

    def products(self, rows: Array, x: Array) -> Array:
        # Each block is summed by its own space: one may be distributed and another replicated.
        summed = np.zeros(len(rows))
        for space, block in zip(self.spaces, self._slices, strict=True):
            summed += space.products(rows[:, block], x[block])
        return summed

    def inner(self, x: Array, y: Array) -> float:
        return sum([s.inner(x[b], y[b]) for s, b in zip(self.spaces, self._slices, strict=True)])


def diagonal_weights(space: Space) -> Array | float | None:
    """The weights of a space whose metric is known to be diagonal, else None."""
    if type(space).gram is not Space.gram or space._solve is not None:
        return None
    return 1.0 if space._metric is None else space._metric


def is_distributed(space: Space) -> bool:
    """Whether a vector may be spread over several processes."""
    if space._comm is not None:
        return bool(space._comm.size > 1)
    return type(space).total is not Space.total


def check_size(space: Space, size: int, name: str) -> None:
    """Refuse a vector that does not fit the metric which `space` was built from."""
    if space._metric is not None and space._metric.shape[0] != size:
        raise ProblemError(f"{name} has {size} entries, but its space has {space._metric.shape[0]}")


def all_finite(space: Space, x: Array) -> bool:
    """Whether `x` is finite on every process; all of them get the same answer."""
    return not space.total(np.array([0.0 if np.isfinite(x).all() else 1.0]))[0]


def _inverse(matrix: Array) -> Array:
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not square or np.abs(matrix - matrix.T).max() > 1e-10 * np.abs(matrix).max():
        raise ProblemError("the metric must be a symmetric square matrix")
    try:
        root = np.linalg.inv(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        raise ProblemError("the metric must be positive definite") from None
    return root.T @ root
