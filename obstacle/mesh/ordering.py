"""An order of the cells and vertices under which the solver's sweeps run at the speed of memory.

If the cells advance as a front, and vertices are numbered as the cells first meet them, a matrix
row reads its vector in a few steady streams, which the processor fetches ahead. In the order that
refinement leaves, parent by parent, a sweep takes twice as long.
"""

from __future__ import annotations

import numpy as np

from obstacle.compiled import Flags, IndexTable, Indices, kernel

_NONE = np.uint32(2**32 - 1)


def seats_of(cells: IndexTable, vertices: int) -> tuple[Indices, Indices]:
    """Where each of the first vertices stands in the flat table of cells, as starts and places."""
    first, seats = np.zeros(vertices + 2, np.uint32), np.empty(cells.size, np.uint32)
    _find_seats(cells.ravel(), first, seats)
    return first[:-1], seats


def front_order(cells: IndexTable, vertices: int) -> Indices:
    """The cells as a breadth-first search over the vertices meets them, from a corner."""
    first, seats = seats_of(cells, vertices)
    order, placed = np.empty(len(cells), np.uint32), np.zeros(len(cells), np.bool_)
    queue, queued = np.empty(vertices, np.uint32), np.zeros(vertices, np.bool_)
    if vertices:  # a number that no cell has wraps round, and is no corner
        _search(
            cells,
            first,
            seats,
            int((np.diff(first) - np.uint32(1)).argmin()),
            placed,
            queue,
            queued,
            order,
        )
    return order


def order_of_meeting(cells: IndexTable, owned: int, size: int) -> Indices:
    """A new number for each vertex. The ghosts, which follow the `owned`, keep theirs."""
    numbers = np.full(size, _NONE)
    numbers[owned:] = np.arange(owned, size)
    _number(cells.ravel(), numbers)
    return numbers


@kernel
def _find_seats(flat: Indices, first: Indices, seats: Indices) -> None:
    vertices = first.size - 2
    for vertex in flat:
        if vertex < vertices:
            first[vertex + 2] += 1
    for k in range(vertices):
        first[k + 2] += first[k + 1]
    for place in range(flat.size):
        if flat[place] < vertices:
            seats[first[flat[place] + 1]] = place
            first[flat[place] + 1] += 1


@kernel
def _search(
    cells: IndexTable,
    first: Indices,
    seats: Indices,
    corner: int,
    placed: Flags,
    queue: Indices,
    queued: Flags,
    order: Indices,
) -> None:
    done = head = tail = 0
    vertices, width = queue.size, np.uint32(cells.shape[1])
    for offset in range(vertices):  # each connected part needs its own start
        start = corner + offset - vertices * (corner + offset >= vertices)
        if not queued[start]:
            queue[tail], queued[start] = start, True
            tail += 1
        while head < tail:
            for k in range(first[queue[head]], first[queue[head] + 1]):
                cell = np.uint32(seats[k] // width)
                if placed[cell]:
                    continue
                order[done], placed[cell] = cell, True
                done += 1
                for m in range(width):
                    if not queued[cells[cell, m]]:
                        queue[tail], queued[cells[cell, m]] = cells[cell, m], True
                        tail += 1
            head += 1


@kernel
def _number(flat: Indices, numbers: Indices) -> None:
    count = 0
    for vertex in flat:
        if numbers[vertex] == _NONE:
            numbers[vertex] = count
            count += 1
