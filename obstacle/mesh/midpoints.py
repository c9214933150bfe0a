"""The vertices of a refined simplex mesh on one rank: the old ones, and each edge's midpoint."""

from __future__ import annotations

import numpy as np

from obstacle.compiled import IndexTable, Indices, RealTable, kernel


def with_midpoints(
    cells: IndexTable, vertices: int, edges: list[list[int]]
) -> tuple[IndexTable, IndexTable]:
    """Each cell's vertices and then its `edges`' midpoints, and the two ends of each such node.

    Both ends of an old vertex are itself.
    """
    table = np.empty((len(cells), cells.shape[1] + len(edges)), np.uint32)
    room = vertices + len(cells) * len(edges)  # pages that are not reached are never touched
    ends, chain = np.empty((room, 2), np.uint32), np.empty(room, np.uint32)
    ends[:vertices] = np.arange(vertices)[:, None]
    chain[:vertices] = 0
    count = _number_edges(cells, np.array(edges, np.uint32), vertices, chain, table, ends)
    return table, ends[:count]


@kernel
def average(x: RealTable, ends: IndexTable, middles: RealTable) -> None:
    for node in range(len(ends)):
        for axis in range(middles.shape[1]):
            middles[node, axis] = 0.5 * x[ends[node, 0], axis] + 0.5 * x[ends[node, 1], axis]


@kernel
def _number_edges(
    cells: IndexTable,
    edges: IndexTable,
    count: int,
    chain: Indices,
    table: IndexTable,
    ends: IndexTable,
) -> int:
    """From each vertex, `chain` leads through its edges to higher vertices, and ends with zero."""
    width = cells.shape[1]
    for cell in range(len(cells)):
        for k in range(width):
            table[cell, k] = cells[cell, k]
        for k in range(len(edges)):
            one, other = cells[cell, edges[k, 0]], cells[cell, edges[k, 1]]
            low, high = min(one, other), max(one, other)
            node = chain[low]
            while node and ends[node, 1] != high:
                node = chain[node]
            if not node:
                node, count = np.uint32(count), count + 1
                ends[node, 0], ends[node, 1], chain[node], chain[low] = low, high, chain[low], node
            table[cell, width + k] = node
    return count
