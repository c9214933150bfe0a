"""Refining a mesh so that it follows the curves and surfaces of its outline.

Refinement puts new nodes on the old cells' edges and faces. Those that belong on a curve or a
surface are then moved onto it. Where that would distort cells, the nodes nearby make room. A node
that cannot be moved without crushing a cell stays, and is tried again after the next refinement.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from obstacle.backend import MPI
from obstacle.compiled import Flags, Reals
from obstacle.mesh.charts import Chart, Flat
from obstacle.mesh.distortion import (
    LEAST_VOLUME,
    LITTLE_VOLUME,
    MUCH_STRAIN,
    Distortion,
    spread_moves,
)
from obstacle.mesh.domain import Domain
from obstacle.mesh.geometry import cell_count, entity_nodes, lagrange
from obstacle.mesh.layout import Layout
from obstacle.parallel import on_root, unlimited

_RINGS = (3, 9, 27)  # of cells around a distorted one, in which nodes make room: tried in turn
_LEFT_BEHIND = "nodes are not on the curves and surfaces that they belong to"


def follow_outline(domain: Domain) -> Domain:
    """Move a new or newly refined domain's nodes, in place. The result notes any that stay."""
    if domain.outline is None:
        return domain
    nodes = _Nodes(domain)
    moves = nodes.moves_onto_charts()
    moves = nodes.with_room_made(moves)
    stays = nodes.crushing(moves)
    moves[stays] = 0.0
    nodes.x += moves

    notes = tuple(note for note in domain.notes if _LEFT_BEHIND not in note)
    owned = slice(nodes.layout.owned)
    if count := nodes.comm.allreduce(np.count_nonzero((stays & nodes.is_on_chart)[owned])):
        notes += (
            f"{count} {_LEFT_BEHIND}, because moving them there would crush cells; "
            "let the script make a finer mesh",
        )
    return replace(domain, notes=notes)


class _Nodes:
    """The nodes of a mesh's geometry, with ghosts. All methods are collective."""

    def __init__(self, domain: Domain) -> None:
        assert domain.outline is not None
        mesh, geometry = domain.mesh, domain.mesh.geometry
        self.comm, self.layout = mesh.comm, Layout.of(mesh.comm, geometry.index_map())
        self.x, self._gdim = geometry.x, geometry.dim
        self._cell, self._order = mesh.topology.cell_name(), geometry.cmaps[0].degree
        self._cells = geometry.dofmaps[0][: cell_count(mesh)]
        self._parts, element = domain.outline.parts, lagrange(self._cell, self._order)
        self._members = [
            (dim, index, entity_nodes(self._cells, element, dim, entities))
            for dim, index, entities in domain.outline.members()
        ]
        self._part_of = self._lowest_parts()
        charts = [k for k, part in enumerate(self._parts) if isinstance(part, Chart)]
        self.is_on_chart = np.isin(self._part_of, charts)

    def _lowest_parts(self) -> Any:
        """For each node the part of least dimension that it is on, or -1. So corners stay."""
        count = len(self._parts)
        nowhere = 3 * count
        codes = np.full(self.layout.size, nowhere, np.int64)
        for dim, index, nodes in self._members:
            codes[nodes] = np.minimum(codes[nodes], dim * count + index)
        self.layout.agree(codes, MPI.MIN)
        return np.where(codes == nowhere, -1, codes % count)

    def moves_onto_charts(self) -> Reals:
        places = self._arc_middles()
        nodes = np.flatnonzero(self.is_on_chart[: self.layout.owned])
        for index in np.unique(self._part_of[nodes]):
            chart, on_it = self._parts[index], nodes[self._part_of[nodes] == index]
            assert isinstance(chart, Chart)
            places[on_it] = chart.nearest(places[on_it])[1]
        moves = np.zeros_like(self.x)
        moves[nodes, : self._gdim] = (places[nodes] - self.x[nodes])[:, : self._gdim]
        # A coordinate that is right but for rounding keeps every bit, as on a cylinder's flat end.
        moves[np.abs(moves) < 2e-15 * self.layout.greatest(np.abs(self.x).max(initial=0.0))] = 0.0
        return self._from_owners(moves)

    def _arc_middles(self) -> Reals:
        """The nodes' places, but with the middle of a chord at the middle of its arc.

        If a chord cuts off a sharp bend, the curve's nearest point is no good: it is near an end.
        """
        sums, counts = np.zeros((3, self.layout.size)), np.zeros(self.layout.size)
        for dim, index, edges in self._members:
            curve = self._parts[index]
            if dim != 1 or not isinstance(curve, Chart):
                continue
            # A chord's middle is either end of a refined edge, or a curved edge's third node.
            halves = [[0, 1], [1, 0]] if self._order == 1 else [[0, 2], [1, 2]]
            start, middle = edges[:, halves].reshape(-1, 2).T
            half = np.linalg.norm(self.x[middle] - self.x[start], axis=1)
            is_far = curve.distances(self.x[middle]) > 0.02 * half
            start, middle, half = start[is_far], middle[is_far], half[is_far]
            ends = self.x[start], 2 * self.x[middle] - self.x[start]
            is_chord = np.maximum(*map(curve.distances, ends)) < 1e-3 * half
            is_chord &= self._part_of[middle] == index
            if is_chord.any():
                places = curve.halfway(ends[0][is_chord], ends[1][is_chord])
                np.add.at(sums.T, middle[is_chord], places)
                np.add.at(counts, middle[is_chord], 1)
        for values in (*sums, counts):
            self.layout.agree(values, MPI.SUM)
        places, found = np.array(self.x), counts > 0
        places[found] = (sums[:, found] / counts[found]).T
        return places

    def with_room_made(self, moves: Reals) -> Reals:
        """The `moves`, and those of the nodes around the cells that they would strain much."""
        cells, strains, _ = self._distort(moves)
        cells = cells[strains > MUCH_STRAIN]
        is_near, rings_so_far = self._nodes_of(cells), 0
        if not self.comm.allreduce(len(cells)):
            return moves
        for rings in _RINGS:
            for _ in range(rings - rings_so_far):
                may_move, is_near = is_near, self._nodes_of(self._cells_at(is_near))
            rings_so_far, spread = rings, self._spread(moves, may_move)
            cells, strains, volumes = self._distort(spread)
            is_rim = is_near & ~may_move & (self._part_of < 0)
            is_strained = (strains > 2 * MUCH_STRAIN) | (volumes < LITTLE_VOLUME)
            is_cramped = is_rim[cells[is_strained]].any() or (volumes < LEAST_VOLUME).any()
            if not self.comm.allreduce(int(is_cramped)):
                break
        return spread

    def _spread(self, moves: Reals, may_move: Flags) -> Reals:
        """Rank 0 solves for the patch around the nodes that `may_move`, which is small."""
        cells, numbers = self._cells_at(may_move), self.layout.numbers()
        nodes, axes = np.unique(cells), slice(self._gdim)
        freedom = np.zeros((len(nodes), 3, 3))
        freedom[self._part_of[nodes] < 0] = np.eye(3)
        for index in np.unique(self._part_of[nodes]):
            if index >= 0 and isinstance(part := self._parts[index], Flat):
                freedom[self._part_of[nodes] == index, : len(part.directions)] = part.directions
        freedom[~may_move[nodes]] = 0.0
        columns = self.x[nodes, axes], moves[nodes, axes], freedom[:, :, axes]
        shares = unlimited(self.comm).gather((numbers[cells], numbers[nodes], *columns))

        def solve() -> tuple[Any, Reals]:
            assert shares is not None
            all_cells, listed, *tables = map(np.concatenate, zip(*shares, strict=True))
            patch, first = np.unique(listed, return_index=True)
            x, given, directions = (table[first] for table in tables)
            distortion = Distortion(self._cell, self._order, x, np.searchsorted(patch, all_cells))
            return patch, spread_moves(distortion, given, directions)

        patch, solved = on_root(self.comm, solve)
        spread = moves.copy()
        spread[nodes, axes] = solved[np.searchsorted(patch, numbers[nodes])]
        return spread

    def crushing(self, moves: Reals) -> Flags:
        """The nodes that must stay, so that the others' `moves` crush no cell."""
        stays = np.zeros(self.layout.size, np.bool_)
        while True:
            cells, _, volumes = self._distort(np.where(stays[:, None], 0.0, moves))
            crushed = cells[volumes < LEAST_VOLUME]
            if not self.comm.allreduce(len(crushed)):
                return stays & moves.any(axis=1)
            stays |= self._nodes_of(crushed)

    def _distort(self, moves: Reals) -> tuple[Any, Reals, Reals]:
        """This rank's cells that `moves` change, their strains, and the volumes that they keep."""
        cells, axes = self._cells_at(moves.any(axis=1)), slice(self._gdim)
        distortion = Distortion(self._cell, self._order, self.x[:, axes], cells)
        return cells, *distortion.of(moves[:, axes])

    def _cells_at(self, is_chosen: Flags) -> Any:
        return self._cells[is_chosen[self._cells].any(axis=1)]

    def _nodes_of(self, cells: Any) -> Flags:
        """The nodes of any rank's `cells`."""
        is_used = np.zeros(self.layout.size, np.bool_)
        is_used[cells] = True
        self.layout.agree(is_used, MPI.MAX)
        return is_used

    def _from_owners(self, vectors: Reals) -> Reals:
        columns = np.ascontiguousarray(vectors.T)
        for column in columns:
            self.layout.update(column)
        return np.ascontiguousarray(columns.T)
