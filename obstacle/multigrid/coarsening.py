"""Classical algebraic coarsening, for levels that no mesh provides.

Coarse nodes are fine nodes, so bounds carry over as they do between meshes. Selection is Ruge and
Stueben's first pass; interpolation is the "extended+i" formula of De Sterck, Falgout, Nolting and
Yang. Two rules fit it to the task. Dirichlet nodes interpolate from their own kind alone, so that
coarse levels keep the boundary where it is. Nodes next to another rank stay, so that all the work
is local; they go once the level has moved onto fewer ranks.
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
)
from obstacle.mesh.layout import ranges_of
from obstacle.mesh.prolongation import Prolongation
from obstacle.multigrid.matrix import Matrix

_STRONG = 0.3  # of the row's largest coupling; a stretched quadrilateral's diagonal has 0.25
_WIDTH = 4  # coarse nodes that a fine one interpolates from


def coarsen(matrix: Matrix, dirichlet: Flags) -> Prolongation:
    layout, (starts, columns, values) = matrix.layout, matrix.csr
    strong, kept = np.zeros(columns.size, np.bool_), np.zeros(layout.owned, np.bool_)
    _find_strong(starts, columns, values, dirichlet, _STRONG, strong, kept)
    _select(starts, columns, strong, kept)
    if layout.ranks > 1 or not layout.comm.allreduce(int(kept.sum())):
        kept[:1] = True  # every level and every rank's table needs a node to point at
    parents = np.zeros((layout.owned, _WIDTH), np.uint32)
    weights = np.zeros(parents.shape)
    _interpolate(*matrix.csr, matrix.diagonal, dirichlet, strong, kept, parents, weights)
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


@allocating_kernel
def _select(starts: Indices, columns: Indices, strong: Flags, kept: Flags) -> None:
    """Keep, again and again, the node that most others need; those then become fine nodes."""
    owned = starts.size - 1
    first = np.zeros(owned + 2, np.int32)
    for k in range(starts[owned]):
        if strong[k]:
            first[columns[k] + 2] += 1
    need = first[2:].copy()
    for i in range(owned):
        first[i + 2] += first[i + 1]
    dependants = np.empty(first[-1], np.uint32)
    for i in range(owned):
        for k in range(starts[i], starts[i + 1]):
            if strong[k]:
                dependants[first[columns[k] + 1]] = i
                first[columns[k] + 1] += 1

    # One queue of nodes for each value of need. A node whose need has grown is queued again,
    # and its old entry is passed over.
    top = 2 * (need.max() if owned else 0) + 1
    head, tail = np.full(top + 1, -1, np.int32), np.full(top + 1, -1, np.int32)
    node = np.empty(owned + dependants.size, np.uint32)
    following = np.full(node.size, -1, np.int32)
    entries = 0

    def enqueue(j: Any, queue: Any, entry: int) -> None:
        node[entry] = j
        if head[queue] < 0:
            head[queue] = entry
        else:
            following[tail[queue]] = entry
        tail[queue] = entry

    for i in range(owned):
        enqueue(i, top if kept[i] else need[i], entries)
        entries += 1
    decided = np.zeros(owned, np.bool_)
    queue = top
    while queue >= 0:
        if head[queue] < 0:
            queue -= 1
            continue
        i = node[head[queue]]
        head[queue] = following[head[queue]]
        if decided[i]:
            continue
        decided[i] = True
        kept[i] |= need[i] > 0 or strong[starts[i] : starts[i + 1]].any()
        for q in range(first[i], first[i + 1]):
            j = dependants[q]
            if decided[j]:
                continue
            decided[j] = True
            for k in range(starts[j], starts[j + 1]):
                m = columns[k]
                if strong[k] and not decided[m]:
                    need[m] += 1
                    enqueue(m, need[m], entries)
                    entries += 1
                    queue = max(queue, need[m])


@allocating_kernel
def _interpolate(
    starts: Indices,
    columns: Indices,
    values: Reals,
    diagonal: Reals,
    dirichlet: Flags,
    strong: Flags,
    kept: Flags,
    parents: IndexTable,
    weights: RealTable,
) -> None:
    owned, width = starts.size - 1, parents.shape[1]
    member = np.full(owned, owned, np.uint32)  # member[j] == i: i may interpolate from j
    sources, pull = np.empty(owned, np.uint32), np.zeros(owned)
    for i in range(owned):
        parents[i, :] = i
        if kept[i]:
            weights[i, 0] = 1.0
            continue
        count, member[i], pull[i] = 0, i, 0.0
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            if not strong[k]:
                continue
            for q in range(starts[j], starts[j] + 1 if kept[j] else starts[j + 1]):
                m = j if kept[j] else columns[q]
                if (kept[j] or strong[q]) and kept[m] and member[m] != i:
                    member[m], sources[count], pull[m] = i, m, 0.0
                    count += 1
        row_sum = diagonal[i]
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            row_sum += values[k]
            if member[j] == i:
                pull[j] -= values[k]
            elif strong[k]:  # a fine neighbour passes its coupling on to i and the sources
                total = 0.0
                for q in range(starts[j], starts[j + 1]):
                    if member[columns[q]] == i and values[q] < 0.0:
                        total += values[q]
                for q in range(starts[j], starts[j + 1]):
                    if member[columns[q]] == i and values[q] < 0.0:
                        pull[columns[q]] -= values[k] * values[q] / total
        # Take the largest weights, scaled to the sum that a constant needs.
        total = 0.0
        for m in range(min(width, count)):
            best = m
            for q in range(m + 1, count):
                if pull[sources[q]] > pull[sources[best]]:
                    best = q
            sources[m], sources[best] = sources[best], sources[m]
            if pull[sources[m]] <= 0.1 * weights[i, 0]:
                break
            parents[i, m:] = sources[m]
            weights[i, m] = pull[sources[m]]
            total += weights[i, m]
        if total > 0.0:
            weights[i, :] /= total
