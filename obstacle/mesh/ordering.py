"""An order of the cells under which the solver's sweeps run at the speed of memory.

DOLFINx numbers nodes as the cells first meet them. If the cells advance as a front, a matrix row
reads its vector in a few steady streams, which the processor fetches ahead. In the order that
refinement leaves, parent by parent, a sweep takes twice as long.
"""

from __future__ import annotations

import numpy as np

from obstacle.compiled import IndexTable, Indices, allocating_kernel


@allocating_kernel
def front_order(cells: IndexTable, vertices: int) -> Indices:
    """The cells as a breadth-first search over the vertices meets them, from a corner."""
    first = np.zeros(vertices + 2, np.uint32)
    for vertex in cells.ravel():
        first[vertex + 2] += 1
    corner = np.argmin(first[2:]) if vertices else 0
    for k in range(vertices):
        first[k + 2] += first[k + 1]
    around = np.empty(cells.size, np.uint32)
    for cell in range(len(cells)):
        for vertex in cells[cell]:
            around[first[vertex + 1]] = cell
            first[vertex + 1] += 1

    order, placed = np.empty(len(cells), np.uint32), np.zeros(len(cells), np.bool_)
    queue, queued = np.empty(vertices, np.uint32), np.zeros(vertices, np.bool_)
    done = head = tail = 0
    for offset in range(vertices):  # each connected part needs its own start
        start = corner + offset - vertices * (corner + offset >= vertices)
        if not queued[start]:
            queue[tail], queued[start] = start, True
            tail += 1
        while head < tail:
            for k in range(first[queue[head]], first[queue[head] + 1]):
                cell = around[k]
                if placed[cell]:
                    continue
                order[done], placed[cell] = cell, True
                done += 1
                for m in range(cells.shape[1]):
                    if not queued[cells[cell, m]]:
                        queue[tail], queued[cells[cell, m]] = cells[cell, m], True
                        tail += 1
            head += 1
    return order
