"""Kernels for the coarse matrix P' T A T P, where T zeroes the nodes that are not `free`.

P is a table: node i takes `weights[i, m]` of coarse node `parents[i, m]`, and unused places at
the end of a row have weight zero. P' is in CSR form (`first`, `children`, `shares`). Each rank
sums over the fine rows that it owns.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from obstacle.compiled import (
    Flags,
    IndexTable,
    Indices,
    Reals,
    RealTable,
    allocating_kernel,
    kernel,
    piece,
    restrict_row,
)


@allocating_kernel
def transpose(parents: IndexTable, weights: RealTable, size: int) -> tuple[Indices, Indices, Reals]:
    first = np.zeros(size + 2, np.uint32)
    for i in range(parents.shape[0]):
        for m in range(parents.shape[1]):
            first[parents[i, m] + 2] += weights[i, m] != 0.0
    for c in range(size):
        first[c + 2] += first[c + 1]
    children, shares = np.empty(first[-1], np.uint32), np.empty(first[-1])
    for i in range(parents.shape[0]):
        for m in range(parents.shape[1]):
            if weights[i, m] != 0.0:
                k = first[parents[i, m] + 1]
                children[k], shares[k] = i, weights[i, m]
                first[parents[i, m] + 1] = k + 1
    return first[:-1], children, shares


@piece
def _spread(
    parents: IndexTable,
    weights: RealTable,
    j: int,
    entry: float,
    row: int,
    seen: Indices,
    sums: Reals,
    columns: Indices,
    end: Any,
) -> Any:
    """Add `entry` times row j of P to `sums`. Columns that are new to `row` go to `end`."""
    m, one = np.uint64(0), np.uint64(1)
    while m < np.uint64(parents.shape[1]) and weights[j, m] != 0.0:
        d = parents[j, m]
        sums[d] += entry * weights[j, m]
        if seen[d] != row:
            seen[d], columns[end] = row, d
            end += one
        m += one
    return end


@allocating_kernel
def product(
    starts: Indices,
    columns: Indices,
    values: Reals,
    diagonal: Reals,
    parents: IndexTable,
    weights: RealTable,
    first: Indices,
    children: Indices,
    shares: Reals,
    coarse_starts: Indices,
    coarse_columns: Indices,
    coarse_values: Reals,
    coarse_diagonal: Reals,
) -> bool:
    """Find the pattern and values of P' A P; False if the output arrays are too short."""
    size, one = first.size - 1, np.uint64(1)
    seen, sums, end = np.full(size, size, np.uint32), np.zeros(size), np.uint64(0)
    # With more than two parents a node, it pays to sum a row of P' A before going on.
    fine = len(parents) if parents.shape[1] > 2 else 0
    met, row = np.full(fine, size, np.uint32), np.zeros(fine)
    reached = np.empty(fine + 1, np.uint32)
    for c in range(size):
        if end + size > coarse_columns.size:
            return False
        begin, count, seen[c] = end, np.uint64(0), c
        for q in range(first[c], first[c + 1]):
            i, share = children[q], shares[q]
            j, entry, k = i, share * diagonal[i], np.uint64(starts[i])
            while True:  # the diagonal, then the rest of row i
                if fine:
                    row[j] += entry
                    reached[count] = j
                    count += np.uint64(met[j] != c)
                    met[j] = c
                else:
                    end = _spread(parents, weights, j, entry, c, seen, sums, coarse_columns, end)
                if k == starts[i + 1]:
                    break
                j, entry = columns[k], share * values[k]
                k += one
        for n in range(count):
            j = reached[n]
            end = _spread(parents, weights, j, row[j], c, seen, sums, coarse_columns, end)
            row[j] = 0.0
        for n in range(begin, end):
            coarse_values[n], sums[coarse_columns[n]] = sums[coarse_columns[n]], 0.0
        coarse_diagonal[c], sums[c] = sums[c], 0.0
        coarse_starts[c + 1] = end
    return True


@kernel
def refresh(
    starts: Indices,
    columns: Indices,
    values: Reals,
    diagonal: Reals,
    free: Flags,
    parents: IndexTable,
    weights: RealTable,
    first: Indices,
    children: Indices,
    shares: Reals,
    stale: Flags,
    coarse_starts: Indices,
    coarse_columns: Indices,
    coarse_values: Reals,
    coarse_diagonal: Reals,
    sums: Reals,
) -> None:
    """Compute the `stale` rows anew. `sums` is work space, zero before and after."""
    for c in range(first.size - 1):
        if not stale[c]:
            continue
        for q in range(first[c], first[c + 1]):
            i, share = children[q], shares[q]
            if not free[i]:
                continue
            restrict_row(parents, weights, i, share * diagonal[i], sums)
            for k in range(starts[i], starts[i + 1]):
                if free[columns[k]]:
                    restrict_row(parents, weights, columns[k], share * values[k], sums)
        for k in range(coarse_starts[c], coarse_starts[c + 1]):
            coarse_values[k], sums[coarse_columns[k]] = sums[coarse_columns[k]], 0.0
        coarse_diagonal[c], sums[c] = sums[c], 0.0


@kernel
def mark_stale(
    starts: Indices,
    columns: Indices,
    parents: IndexTable,
    switched: Indices,
    changed: Indices,
    stale: Flags,
) -> None:
    """Mark the coarse rows that depend on `changed` fine rows, or nodes that `switched` sides."""
    for i in changed:
        for m in range(parents.shape[1]):
            stale[parents[i, m]] = True
    for i in switched:
        for k in range(starts[i], starts[i + 1] + 1):
            j = i if k == starts[i + 1] else columns[k]
            for m in range(parents.shape[1]):
                stale[parents[j, m]] = True
