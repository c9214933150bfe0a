"""The edge of the contact set, as points, a curve or a surface."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from obstacle.backend import MPI
from obstacle.compiled import Flags, Reals
from obstacle.mesh.geometry import cell_count, kuhn_simplices, node_coordinates, reference_nodes
from obstacle.mesh.layout import Layout
from obstacle.parallel import unlimited

# By a simplex's nodes and how many of them touch, which come first: the edges that each piece cuts.
_CUTS = {
    (2, 1): [[(0, 1)]],
    (3, 1): [[(0, 1), (0, 2)]],
    (3, 2): [[(0, 2), (1, 2)]],
    (4, 1): [[(0, 1), (0, 2), (0, 3)]],
    (4, 2): [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    (4, 3): [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True)
class Pieces:
    """Simplices of one dimension under that of the contact set."""

    points: Reals  # (points, 3)
    cells: list[NDArray[np.integer]]  # two tables, if the bounds' contact sets differ in dimension
    fields: Mapping[str, Reals]  # `u`, and `side`: -1 on the lower bound, 1 on the upper


class FreeBoundary:
    """It cuts the edges between the nodes that touch a bound and those that do not.

    A node's contact force is the full pressure on the part of its cells that touches, so the
    force says where along the edge the cut lies. Nodes that are `idle` do not count as touching.
    """

    def __init__(self, V: Any, x: Reals | None = None) -> None:
        mesh, self._degree = V.mesh, V.ufl_element().degree
        self._x = node_coordinates(V) if x is None else x
        self._layout = Layout.of(mesh.comm, V.dofmap.index_map)
        self._cells = V.dofmap.list[: cell_count(mesh)]
        self._simplices = _subdivision(mesh.topology.cell_name(), self._degree)

    def on_root(self, arrays: Mapping[str, Reals]) -> Pieces | None:
        """From the arrays of a solution file. Collective."""
        rows = unlimited(self._layout.comm).gather(self._rows(arrays))
        if rows is None:
            return None
        tables = [table for of_rank in rows for table in of_rank]
        cuts = np.concatenate([np.empty((0, 7)), *(table.reshape(-1, 7) for table in tables)])
        _, first, points = np.unique(cuts[:, 4:], axis=0, return_index=True, return_inverse=True)
        widths = np.repeat(
            [table.shape[1] for table in tables], [table[..., 0].size for table in tables]
        )
        cells = []
        for width in np.unique(widths):
            pieces = points[widths == width].reshape(-1, width)
            cells.append(pieces[np.unique(np.sort(pieces, axis=1), axis=0, return_index=True)[1]])
        return Pieces(cuts[first, :3], cells, {"u": cuts[first, 3], "side": cuts[first, 4]})

    def everywhere(self, arrays: Mapping[str, Reals]) -> Reals:
        """The points alone, on every rank. It is meant for the few of an interval."""
        parts = [part[:, :, :3].reshape(-1, 3) for part in self._rows(arrays)]
        return np.concatenate(self._layout.comm.allgather(np.vstack([np.empty((0, 3)), *parts])))

    def _rows(self, arrays: Mapping[str, Reals]) -> list[Reals]:
        """Tables (piece, cut, 7): a cut's point, u, side, and the numbers of its edge's nodes."""
        arrays = {name: array[: self._layout.size].copy() for name, array in arrays.items()}
        for array in arrays.values():
            self._layout.update(array)
        sides = [(sign, arrays[n]) for sign, n in ((-1, "lower"), (1, "upper")) if n in arrays]
        return [table for side in sides for table in self._cut(arrays, *side)]

    def _cut(self, arrays: Mapping[str, Reals], side: int, bound: Reals) -> list[Reals]:
        u, pressure = arrays["u"], np.maximum(-side * arrays["pressure"], 0.0)
        # Nodes with a boundary value count where the set reaches them, and next to those.
        lying = np.abs(u - bound) <= 1e-12 * self._layout.greatest(np.abs(u).max(initial=0.0))
        if "idle" in arrays:
            is_active = arrays["idle"] == 0
            lying, pressure = lying & is_active, pressure * is_active
        on = ((arrays["contact"] > 0) & lying) | (pressure > 0)
        if self._layout.total(float((lying & ~on).any())):
            cells = self._cells[(lying & ~on)[self._cells].any(axis=1)]
            for _ in range(2):
                on |= lying & self._nodes_of(cells[on[cells].any(axis=1)])
        near = self._cells[on[self._cells].any(axis=1)]
        simplices = near[~on[near].all(axis=1)][:, self._simplices].reshape(
            -1, len(self._simplices[0])
        )
        applies = np.isfinite(bound)
        if self._is_thin(applies):
            faces = simplices[applies[simplices].sum(axis=1) == simplices.shape[1] - 1]
            simplices = faces[applies[faces]].reshape(-1, simplices.shape[1] - 1)
        counts, width = on[simplices].sum(axis=1), simplices.shape[1]
        rim = on & self._nodes_of(simplices[counts < width])
        shares = self._shares(
            near[rim[near].any(axis=1)], pressure, rim, -0.5 if width == 2 else 0.02
        )

        simplices = np.take_along_axis(simplices, np.argsort(~on[simplices], axis=1), axis=1)
        tables, numbers = [], self._layout.numbers()
        for count in range(1, width):
            edges = simplices[counts == count][:, _CUTS[width, count]].reshape(-1, width - 1, 2)
            a, b = edges[..., 0], edges[..., 1]
            points = self._x[a] + shares[a][..., None] * (self._x[b] - self._x[a])
            rest = u[a] + shares[a] * (u[b] - u[a]), np.full(a.shape, side), numbers[a], numbers[b]
            tables.append(np.dstack([points, *rest]))
        return tables

    def _is_thin(self, applies: Flags) -> bool:
        """Whether a bound applies on a boundary alone, as in Signorini's problem."""
        total, owned = self._layout.total, self._layout.owned
        if not total(float(not applies.all())):
            return False
        solid = self._nodes_of(self._cells[applies[self._cells].all(axis=1)])
        return bool(2 * total(solid[:owned].sum()) < total(applies[:owned].sum()))

    def _shares(self, cells: Any, pressure: Reals, rim: Flags, least: float) -> Reals:
        """How far along its edges the set reaches from each node of its rim."""
        if self._degree > 1:  # its pressure has been averaged
            return np.full(rim.size, 0.25)
        full = np.zeros(rim.size)
        np.maximum.at(full, cells, np.where(rim[cells], 0.0, pressure[cells]).max(axis=1)[:, None])
        self._layout.agree(full, MPI.MAX)
        return np.clip(
            np.divide(pressure, full, out=np.ones(rim.size), where=full > 0) - 0.5, least, 0.5
        )

    def _nodes_of(self, cells: Any) -> Flags:
        marked = np.zeros(self._layout.size, np.bool_)
        marked[cells] = True
        self._layout.agree(marked, MPI.MAX)
        return marked


def _subdivision(cell: str, degree: int) -> NDArray[np.integer]:
    lattice = np.rint(degree * reference_nodes(cell, degree)).astype(int)
    return kuhn_simplices(lattice, cell in ("triangle", "tetrahedron"))
