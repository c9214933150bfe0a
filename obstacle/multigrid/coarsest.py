"""The direct solve on the coarsest level, whose matrix may be singular or nearly so."""

from __future__ import annotations

import numpy as np

from obstacle.compiled import Indices, Reals, RealTable, allocating_kernel, kernel
from obstacle.multigrid.matrix import SparseMatrix

_NO_SUMS = np.empty(0)


class DenseSolver:
    """LU without pivoting. Truncation makes rows dependent, and their unknowns get zero.

    Where a constant costs almost nothing, the last pivot of its block would be lost to rounding. It
    is taken from the exact row sums if the matrix has them, as by Grassmann, Taksar and Heyman.
    """

    def __init__(self, size: int) -> None:
        self._factors = np.zeros((size, size))
        self.has_negative_pivot = False

    def factorise(self, matrix: SparseMatrix) -> None:
        sums = _NO_SUMS if matrix.sums is None else matrix.sums
        self.has_negative_pivot = _factorise(*matrix.csr, matrix.diagonal, sums, self._factors)

    def solve(self, rhs: Reals, x: Reals) -> None:
        _substitute(self._factors, rhs, x)


@allocating_kernel
def _factorise(
    starts: Indices,
    columns: Indices,
    values: Reals,
    diagonal: Reals,
    sums: Reals,
    factors: RealTable,
) -> bool:
    size, negative = starts.size - 1, False
    ends = np.zeros(size, np.int64)  # each row of U is zero from here on
    remaining, magnitudes = np.zeros(size), np.zeros(size)  # U's row sums, and what went into them
    factors[:] = 0.0
    for i in range(size):
        row, end = factors[i], i + 1
        row[i] = diagonal[i]
        for k in range(starts[i], starts[i + 1]):
            if values[k] != 0.0:
                row[columns[k]], end = values[k], max(end, columns[k] + 1)
        total = sums[i] if sums.size else 0.0
        magnitude = abs(total)
        for j in range(i):
            if row[j] == 0.0:
                continue
            if factors[j, j] == 0.0:
                total, magnitude, row[j] = total - row[j], magnitude + abs(row[j]), 0.0
                continue
            row[j] = multiple = row[j] * factors[j, j]  # the diagonal is stored inverted
            for m in range(np.uint64(j + 1), np.uint64(ends[j])):
                row[m] -= multiple * factors[j, m]
            end = max(end, ends[j])
            total -= multiple * remaining[j]
            magnitude += abs(multiple) * magnitudes[j]
        ends[i], remaining[i], magnitudes[i] = end, total, magnitude
        pivot, scale = row[i], abs(diagonal[i])
        if sums.size and end == i + 1:
            pivot, scale = total, magnitude
        negative |= pivot < -1e-6 * scale
        row[i] = 1.0 / pivot if pivot > 1e-11 * scale else 0.0
    return negative


@kernel
def _substitute(factors: RealTable, rhs: Reals, x: Reals) -> None:
    size = factors.shape[0]
    for i in range(size):
        total = rhs[i]
        for j in range(i):
            total -= factors[i, j] * x[j]
        x[i] = total
    for i in range(size - 1, -1, -1):
        total = x[i]
        for j in range(i + 1, size):
            total -= factors[i, j] * x[j]
        x[i] = total * factors[i, i]
