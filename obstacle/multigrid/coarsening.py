"""Classical algebraic coarsening, for levels that no mesh provides.

Coarse nodes are fine nodes, so bounds carry over as they do between meshes. Interpolation is the
"extended+i" formula of De Sterck, Falgout, Nolting and Yang, extended only where it must be.
Two rules fit it to the task. Dirichlet nodes interpolate from their own kind alone, so that
coarse levels keep the boundary where it is. Nodes next to another rank stay, so that all the work
is local; they go once the level has moved onto fewer ranks.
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
    kernel,
)
from obstacle.mesh.layout import ranges_of
from obstacle.mesh.prolongation import Prolongation
from obstacle.multigrid.matrix import SparseMatrix

_STRONG = 0.3  # of the row's largest coupling; a stretched quadrilateral's diagonal has 0.25
_WIDTH = 4  # coarse nodes that a fine one interpolates from


def coarsen(matrix: SparseMatrix, dirichlet: Flags) -> Prolongation:
    layout, (starts, columns, values) = matrix.layout, matrix.csr
    strong, kept = np.zeros(columns.size, np.bool_), np.zeros(layout.owned, np.bool_)
    _find_strong(starts, columns, values, dirichlet, _STRONG, strong, kept)
    _select(starts, columns, strong, kept)
    if layout.ranks > 1 or not layout.comm.allreduce(int(kept.sum())):
        kept[:1] = True  # every level and every rank's table needs a node to point at
    parents = np.zeros((layout.owned, _WIDTH), np.uint32)
    weights = np.zeros(parents.shape)
    _interpolate(*matrix.csr, layout.size, strong, kept, parents, weights)
    ranges = ranges_of(layout.comm, int(kept.sum()))
    numbers = np.maximum(np.cumsum(kept) - 1, 0) + ranges[layout.comm.rank]
    return Prolongation(layout.ranges, ranges, numbers[parents], weights, kept)


@kernel
def _find_strong(
    starts: Indices,
    columns: Indices,
    values: Reals,
    dirichlet: Flags,
    threshold: float,
    strong: Flags,
    shared: Flags,
) -> None:
    """Mark the couplings that each node depends on, and the nodes next to another rank."""
    owned = starts.size - 1
    for i in range(owned):
        largest = 0.0
        for k in range(starts[i], starts[i + 1]):
            shared[i] |= columns[k] >= owned
            if dirichlet[columns[k]] or not dirichlet[i]:
                largest = max(largest, -values[k])
        if largest > 0.0 and not shared[i]:
            for k in range(starts[i], starts[i + 1]):
                allowed = dirichlet[columns[k]] or not dirichlet[i]
                strong[k] = allowed and -values[k] >= threshold * largest


@kernel
def _select(starts: Indices, columns: Indices, strong: Flags, kept: Flags) -> None:
    """Keep each node that depends on others, none of which is kept so far.

    Taken in the order of a front, the kept nodes pack as well as by Ruge and Stueben's priorities,
    in a tenth of the time.
    """
    for i in range(starts.size - 1):
        depends, served = False, False
        for k in range(starts[i], starts[i + 1]):
            depends |= strong[k]
            served |= strong[k] and kept[columns[k]]
        kept[i] |= depends and not served


@allocating_kernel
def _interpolate(
    starts: Indices,
    columns: Indices,
    values: Reals,
    size: int,
    strong: Flags,
    kept: Flags,
    parents: IndexTable,
    weights: RealTable,
) -> None:
    owned, width = starts.size - 1, parents.shape[1]
    member = np.full(size, owned, np.uint32)  # member[j] == i: i may interpolate from j
    sources, pull = np.empty(owned + 1, np.uint32), np.zeros(size)
    for i in range(owned):
        for m in range(width):
            parents[i, m] = i
        if kept[i]:
            weights[i, 0] = 1.0
            continue
        count, member[i], pull[i] = 0, i, 0.0
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            sources[count], pull[j] = j, -values[k]
            count += strong[k] & kept[j]
        for m in range(count):
            member[sources[m]] = i
        # With too few kept neighbours, reach past the fine ones that share none of them.
        for k in range(starts[i], starts[i + 1] if count < 3 else 0):
            j = columns[k]
            if strong[k] and not kept[j]:
                common = 0
                for q in range(starts[j], starts[j + 1]):
                    common += strong[q] & kept[columns[q]] & (member[columns[q]] == i)
                for q in range(starts[j], 0 if common else starts[j + 1]):
                    far = columns[q]
                    if strong[q] & kept[far] & (member[far] != i):
                        member[far], sources[count], pull[far] = i, far, 0.0
                        count += 1
        # A fine neighbour passes its coupling on to the sources, and back to i.
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            if strong[k] and not kept[j]:
                total = 0.0
                for q in range(starts[j], starts[j + 1]):
                    total += min(values[q], 0.0) * (member[columns[q]] == i)
                share = -values[k] / total if total < 0.0 else 0.0
                for q in range(starts[j], starts[j + 1]):
                    pull[columns[q]] += share * min(values[q], 0.0)
        # Take the largest weights, scaled to sum to one, so that constants are kept.
        total = 0.0
        for m in range(min(width, count)):
            best = m
            for q in range(m + 1, count):
                if pull[sources[q]] > pull[sources[best]]:
                    best = q
            sources[m], sources[best] = sources[best], sources[m]
            if pull[sources[m]] <= 0.1 * weights[i, 0]:
                break
            for q in range(m, width):
                parents[i, q] = sources[m]
            weights[i, m] = pull[sources[m]]
            total += weights[i, m]
        for m in range(width if total > 0.0 else 0):
            weights[i, m] /= total
