"""Assembly on straight simplices, where closed formulas are far quicker than a general form."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from obstacle.compiled import IndexTable, Indices, Reals, RealTable, kernel, piece
from obstacle.mesh.geometry import cell_count
from obstacle.mesh.layout import Layout
from obstacle.mesh.ordering import seats_of
from obstacle.multigrid.matrix import NEGLIGIBLE, SparseMatrix


class Simplices:
    """The owned cells of a Lagrange space. Results are this rank's shares."""

    def __init__(self, V: Any) -> None:
        self._geometry, count = V.mesh.geometry, cell_count(V.mesh)
        self._corners = self._geometry.dofmaps[0][:count].view(np.uint32)
        self._nodes = np.array(V.dofmap.list[:count]).view(np.uint32)
        self._size = V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts

    @classmethod
    def of(cls, V: Any) -> Simplices | None:
        geometry = V.mesh.geometry
        return cls(V) if geometry.cmaps[0].dim == V.mesh.topology.dim + 1 else None

    @cached_property
    def measures(self) -> Reals:
        """Over the reference cell's."""
        measures = np.empty(len(self._corners))
        _couple(self._geometry.x, self._corners, np.ones(1), measures, np.empty((0, 0)))
        return measures

    def functional(self, moments: Reals) -> Reals:
        """From the integrals over the reference cell (cell, node), or one row for all cells."""
        total = np.zeros(self._size)
        _scatter(self._nodes, self.measures, np.ascontiguousarray(moments), total)
        return total

    def stiffness(self, layout: Layout, diffusion: Reals) -> SparseMatrix:
        """At degree 1 and on one rank, without its zeros. `diffusion` has each cell's, or one."""
        count, width = self._nodes.shape
        couplings, measures = np.empty((count, width * (width - 1) // 2)), np.empty(count)
        _couple(self._geometry.x, self._corners, diffusion, measures, couplings)
        self.__dict__["measures"] = measures
        diagonal, starts = np.zeros(layout.size), np.zeros(layout.size + 1, np.uint32)
        # Pages that the rows do not reach are never touched.
        columns, values = np.empty(2 * couplings.size, np.uint32), np.empty(2 * couplings.size)
        places = np.zeros(layout.size, np.uint32)
        _rows(
            self._nodes,
            *seats_of(self._nodes, layout.size),
            couplings,
            places,
            starts,
            columns,
            values,
            diagonal,
        )
        columns.resize(starts[-1], refcheck=False)
        values.resize(starts[-1], refcheck=False)
        return SparseMatrix(layout, starts, columns, values, diagonal)


@piece
def _span(x: RealTable, p: int, q: int) -> tuple[float, float, float]:
    return x[q, 0] - x[p, 0], x[q, 1] - x[p, 1], x[q, 2] - x[p, 2]


@piece
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@piece
def _cross(a: Any, b: Any) -> Any:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@piece
def edge_number(p: int, q: int) -> int:
    """Of the edge between two vertices of a simplex: 01, 02, 12, 03, 13, 23."""
    return max(p, q) * (max(p, q) - 1) // 2 + min(p, q)


@kernel
def _couple(
    x: RealTable, cells: IndexTable, diffusion: Reals, measures: Reals, couplings: RealTable
) -> None:
    """The entries of each cell's stiffness matrix, by `edge_number`, if there is room for them."""
    for c in range(len(cells)):
        a, factor = _span(x, cells[c, 0], cells[c, 1]), diffusion[min(c, diffusion.size - 1)]
        if cells.shape[1] == 2:
            measures[c] = np.sqrt(_dot(a, a))
            if couplings.size:
                couplings[c, 0] = -factor / measures[c]
            continue
        b, far = _span(x, cells[c, 0], cells[c, 2]), _span(x, cells[c, 1], cells[c, 2])
        n3 = _cross(a, b)
        if cells.shape[1] == 3:
            measures[c] = np.sqrt(_dot(n3, n3))
            if couplings.size:
                factor /= 2 * measures[c]
                couplings[c, 0], couplings[c, 1] = -factor * _dot(b, far), factor * _dot(a, far)
                couplings[c, 2] = -factor * _dot(a, b)
            continue
        top = _span(x, cells[c, 0], cells[c, 3])
        measures[c] = abs(_dot(n3, top))
        if couplings.size:
            n0 = _cross(_span(x, cells[c, 1], cells[c, 3]), far)
            n1 = _cross(b, top)
            n2 = _cross(top, a)
            factor /= 6 * measures[c]
            couplings[c, 0], couplings[c, 1] = factor * _dot(n0, n1), factor * _dot(n0, n2)
            couplings[c, 2], couplings[c, 3] = factor * _dot(n1, n2), factor * _dot(n0, n3)
            couplings[c, 4], couplings[c, 5] = factor * _dot(n1, n3), factor * _dot(n2, n3)


@kernel
def _scatter(nodes: IndexTable, measures: Reals, moments: RealTable, total: Reals) -> None:
    for c in range(len(nodes)):
        row = min(c, len(moments) - 1)
        for k in range(nodes.shape[1]):
            total[nodes[c, k]] += measures[c] * moments[row, k]


@kernel
def _rows(
    nodes: IndexTable,
    first: Indices,
    seats: Indices,
    couplings: RealTable,
    places: Indices,
    starts: Indices,
    columns: Indices,
    values: Reals,
    diagonal: Reals,
) -> None:
    """Both halves of the matrix sum the same numbers in the same order, so they agree exactly."""
    width, end = nodes.shape[1], 0
    for c in range(len(nodes)):
        for q in range(width):
            for p in range(q):
                diagonal[nodes[c, p]] -= couplings[c, edge_number(p, q)]
                diagonal[nodes[c, q]] -= couplings[c, edge_number(p, q)]
    for i in range(diagonal.size):
        start = end
        for k in range(first[i], first[i + 1]):
            cell = np.uint32(seats[k] // np.uint32(width))
            p = np.int64(seats[k]) - np.int64(cell) * width
            for q in range(width):
                if q != p:
                    j, coupling = nodes[cell, q], couplings[cell, edge_number(p, q)]
                    if start <= places[j] < end and columns[places[j]] == j:
                        values[places[j]] += coupling
                    else:
                        places[j], columns[end], values[end] = end, j, coupling
                        end += 1
        reached, end = end, start
        for k in range(start, reached):  # sorted by column, as DOLFINx would leave them
            j, value, place = columns[k], values[k], end
            if not abs(value) <= NEGLIGIBLE * min(diagonal[i], diagonal[j]):
                while place > start and columns[place - 1] > j:
                    columns[place], values[place] = columns[place - 1], values[place - 1]
                    place -= 1
                columns[place], values[place] = j, value
                end += 1
        starts[i + 1] = end
