"""Kernels of the cycles: Gauss-Seidel sweeps and the transfers between levels.

`inverse` holds the inverted diagonal, and zero for a row that the sweeps leave alone. Where
`damping` is not empty, it is part of that diagonal but not of the matrix.
"""

from __future__ import annotations

import numpy as np

from obstacle.compiled import (
    Flags,
    IndexTable,
    Indices,
    Reals,
    RealTable,
    allocating_kernel,
    interpolate,
    kernel,
    piece,
    restrict_row,
    row_product,
)

_BLOCK = 2048


@piece
def turns(size: int, sweeps: int) -> int:
    return (size // _BLOCK + sweeps) * sweeps


@piece
def block(size: int, sweeps: int, turn: int) -> tuple[int, int]:
    """The rows of a turn. Each sweep follows one block behind the last, and finds it in cache."""
    first = (turn // sweeps - turn % sweeps) * _BLOCK
    return max(first, 0), min(first + _BLOCK, size)


@piece
def interleaved(first: int, end: int, count: int) -> np.uint64:
    """A block's rows from its two halves in turn. A row has to wait for the value of the one
    before it, and meanwhile the processor can work on the other half."""
    return np.uint64(first + (count >> 1) + (count & 1) * ((end - first + 1) >> 1))


@kernel
def invert_diagonal(diagonal: Reals, rows: Flags, inverse: Reals) -> None:
    for i in range(inverse.size):
        if rows[i]:
            inverse[i] = 1.0 / diagonal[i] if diagonal[i] > 0.0 else 0.0


@kernel
def relax(
    starts: Indices,
    columns: Indices,
    values: Reals,
    inverse: Reals,
    damping: Reals,
    rhs: Reals,
    x: Reals,
    rows: Indices,
    sweeps: int,
    omega: float,
) -> None:
    """Sweep over `rows`, or over all if that is empty."""
    size, keep = rows.size or starts.size - 1, 1 - omega
    for turn in range(turns(size, sweeps)):
        first, end = block(size, sweeps, turn)
        if rows.size or damping.size:
            for count in range(first, end):
                i = np.uint64(rows[count] if rows.size else count)
                if inverse[i] != 0.0:
                    total = rhs[i] - row_product(starts, columns, values, i, x)
                    if damping.size:
                        total += damping[i] * x[i]
                    x[i] += omega * (total * inverse[i] - x[i])
            continue
        for count in range(end - first):
            i = interleaved(first, end, count)
            if inverse[i] != 0.0:
                ease, others = omega * inverse[i], row_product(starts, columns, values, i, x)
                x[i] = ease * rhs[i] + keep * x[i] - ease * others


@kernel
def restrict_residual(
    starts: Indices,
    columns: Indices,
    values: Reals,
    diagonal: Reals,
    free: Flags,
    rhs: Reals,
    x: Reals,
    parents: IndexTable,
    weights: RealTable,
    coarse: Reals,
) -> None:
    coarse[:] = 0.0
    for i in range(starts.size - 1):
        if free[i] and diagonal[i] != 0.0:
            total = rhs[i] - diagonal[i] * x[i] - row_product(starts, columns, values, i, x)
            restrict_row(parents, weights, i, total, coarse)


@kernel
def restrict(parents: IndexTable, weights: RealTable, f: Reals, coarse: Reals) -> None:
    coarse[:] = 0.0
    for i in range(f.size):
        if f[i] != 0.0:
            restrict_row(parents, weights, i, f[i], coarse)


@kernel
def prolong(parents: IndexTable, weights: RealTable, free: Flags, coarse: Reals, x: Reals) -> None:
    for i in range(x.size):
        if free[i]:
            x[i] += interpolate(parents, weights, i, coarse)


@kernel
def prolong_into(
    parents: IndexTable, weights: RealTable, free: Flags, coarse: Reals, x: Reals
) -> None:
    for i in range(x.size):
        x[i] = interpolate(parents, weights, i, coarse) if free[i] else 0.0


@kernel
def truncated_row_sums(
    starts: Indices, columns: Indices, values: Reals, sums: Reals, free: Flags, result: Reals
) -> None:
    """The row sums of the block of the `free` nodes, without cancellation."""
    for i in range(starts.size - 1):
        if free[i]:
            result[i] = sums[i]
            for k in range(starts[i], starts[i + 1]):
                if not free[columns[k]]:
                    result[i] -= values[k]


@kernel
def inject(parents: IndexTable, kept: Flags, x: Reals, coarse: Reals) -> None:
    for i in range(kept.size):
        if kept[i]:
            coarse[parents[i, 0]] = x[i]


@allocating_kernel
def unmarked(marks: Flags) -> Indices:
    found, end = np.empty(marks.size, np.uint32), 0
    for i in range(marks.size):
        found[end] = i
        end += not marks[i]
    return found[:end]


@kernel
def weighted_square(weights: Reals, f: Reals) -> float:
    total = 0.0
    for i in range(weights.size):
        total += weights[i] * f[i] * f[i]
    return total
