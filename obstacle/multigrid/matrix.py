"""A rank's rows of a sparse matrix, with the diagonal apart, as the kernels want them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from obstacle.compiled import Flags, Indices, Reals, kernel, row_product
from obstacle.mesh.layout import Layout

# Entries this far under their row's diagonal are rounding errors of zero, as on a right angle.
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class SparseMatrix:
    """Off-diagonal entries in CSR form; the pattern is symmetric.

    With `sums`, the exact row sums, products are taken in differences. Their rounding then follows
    the slope of a vector. Otherwise it follows the vector itself, and swamps the residual in a very
    stiff region, or where little but a constant's own weight holds it.
    """

    layout: Layout
    starts: Indices
    columns: Indices
    values: Reals
    diagonal: Reals  # a functional: one entry for each local node, zero on ghosts
    sums: Reals | None = None

    @property
    def csr(self) -> tuple[Indices, Indices, Reals]:
        """The owned rows."""
        return self.starts[: self.layout.owned + 1], self.columns, self.values

    def __matmul__(self, x: Reals) -> Reals:
        self.layout.update_neighbours(x)
        product = np.empty_like(x)
        if self.sums is None:
            _multiply(*self.csr, self.diagonal, x, product)
        else:
            _multiply_differences(*self.csr, self.sums, x, product)
        return product

    def __add__(self, other: SparseMatrix) -> SparseMatrix:
        """The sum with a matrix of the same pattern."""
        values, diagonal = self.values + other.values, self.diagonal + other.diagonal
        sums = None if self.sums is None or other.sums is None else self.sums + other.sums
        return replace(self, values=values, diagonal=diagonal, sums=sums)

    def has_pattern_of(self, other: SparseMatrix) -> bool:
        pairs = (self.starts, other.starts), (self.columns, other.columns)
        return not self.layout.total(float(not all(np.array_equal(*pair) for pair in pairs)))

    def scaled(self, factor: float) -> SparseMatrix:
        sums = None if self.sums is None else factor * self.sums
        return replace(
            self, values=factor * self.values, diagonal=factor * self.diagonal, sums=sums
        )

    def shifted(self, diagonal: Reals) -> SparseMatrix:
        sums = None if self.sums is None else self.sums + diagonal
        return replace(self, diagonal=self.diagonal + diagonal, sums=sums)

    def zeros_like(self) -> SparseMatrix:
        values, diagonal = np.zeros_like(self.values), np.zeros_like(self.diagonal)
        return replace(self, values=values, diagonal=diagonal, sums=None)

    def rows(self) -> Indices:
        """The row of each stored value."""
        return np.repeat(np.arange(self.starts.size - 1, dtype=np.uint32), np.diff(self.starts))

    def borders(self) -> tuple[Indices, Indices]:
        """The owned rows with an entry that a lower rank owns, and those with one of a higher."""
        layout, (starts, columns, _) = self.layout, self.csr
        columns = columns[: starts[-1] if layout.ranks > 1 else 0]
        places = np.flatnonzero(columns >= layout.owned).astype(np.uint32)
        rows = (np.searchsorted(starts, places, side="right") - 1).astype(np.uint32)
        lower = layout.ghosts[columns[places] - layout.owned] < layout.ranges[layout.comm.rank]
        return np.unique(rows[lower]), np.unique(rows[~lower])

    def row_sizes(self) -> Reals:
        """Half the sum of each row's absolute values. For a Laplacian, that is its diagonal."""
        count = self.csr[0][-1]
        others = np.bincount(self.rows()[:count], np.abs(self.values[:count]), self.layout.size)
        return np.asarray(np.abs(self.diagonal) + others) / 2

    def row_sums(self) -> Reals:
        return self @ np.ones(self.layout.size) if self.sums is None else self.sums


def from_dolfinx(
    layout: Layout, assembled: Sequence[Any], prune: bool = True
) -> list[SparseMatrix]:
    """Convert DOLFINx matrices of one pattern. With `prune`, as by `pruned`."""
    starts = assembled[0].indptr[: layout.owned + 1].astype(np.uint32)
    columns = assembled[0].indices.astype(np.uint32)
    matrices = [
        SparseMatrix(layout, starts, columns, matrix.data, np.zeros(layout.size))
        for matrix in assembled
    ]
    for matrix in matrices:
        _read_diagonal(starts, columns, matrix.values, matrix.diagonal)
    return pruned(matrices, prune)


def pruned(matrices: Sequence[SparseMatrix], drops_zeros: bool = True) -> list[SparseMatrix]:
    """Without the entries that are zero in all. The first matrix's diagonal sets the scale."""
    layout, (starts, columns, _) = matrices[0].layout, matrices[0].csr
    scale = np.full(layout.size, -1.0)
    if drops_zeros:
        layout.update(scale := NEGLIGIBLE * np.abs(matrices[0].diagonal))
    keep = np.zeros(starts[-1], dtype=np.bool_)
    counts = np.zeros(layout.owned + 1, dtype=np.uint32)
    for matrix in matrices:
        _mark_entries(starts, columns, matrix.values, scale, keep, counts)
    starts, columns = np.cumsum(counts, dtype=np.uint32), columns[: keep.size][keep]
    return [
        replace(matrix, starts=starts, columns=columns, values=matrix.values[: keep.size][keep])
        for matrix in matrices
    ]


@kernel
def _read_diagonal(starts: Indices, columns: Indices, values: Reals, diagonal: Reals) -> None:
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            if columns[k] == i:
                diagonal[i] = values[k]


@kernel
def _mark_entries(
    starts: Indices, columns: Indices, values: Reals, scale: Reals, keep: Flags, counts: Indices
) -> None:
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            if j != i and not keep[k] and not abs(values[k]) <= min(scale[i], scale[j]):
                keep[k] = True
                counts[i + 1] += 1


@kernel
def _multiply(
    starts: Indices, columns: Indices, values: Reals, diagonal: Reals, x: Reals, product: Reals
) -> None:
    owned = starts.size - 1
    for i in range(owned):
        product[i] = diagonal[i] * x[i] + row_product(starts, columns, values, i, x)
    product[owned:] = 0.0


@kernel
def _multiply_differences(
    starts: Indices, columns: Indices, values: Reals, sums: Reals, x: Reals, product: Reals
) -> None:
    owned = starts.size - 1
    for i in range(owned):
        product[i] = sums[i] * x[i] + row_product(starts, columns, values, i, x, x[i])
    product[owned:] = 0.0
