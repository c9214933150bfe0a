"""The link between two levels: prolongation, restriction and the Galerkin coarse matrix."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from obstacle.compiled import Flags, Indices, Reals
from obstacle.mesh.layout import Forest, Layout, Numbers, fetch_rows, localised
from obstacle.mesh.prolongation import Prolongation
from obstacle.multigrid import galerkin, smoothing
from obstacle.multigrid.matrix import SparseMatrix


class Transfer:
    """Built from a fine matrix, it holds that matrix's Galerkin product as `coarse`.

    `ranges` says who owns the coarse nodes. They need not lie with the ranks that own the fine
    ones: that is all it takes to move a level onto fewer ranks.
    """

    def __init__(self, matrix: SparseMatrix, prolongation: Prolongation, ranges: Numbers) -> None:
        self.fine = fine = matrix.layout
        comm = fine.comm
        numbers, self.weights, self._kept = _local_rows(fine, prolongation)
        begin, end = ranges[comm.rank : comm.rank + 2]
        self.parents, ghosts = localised(numbers, begin, end, np.empty(0, np.int64))
        size = int(end - begin) + ghosts.size
        owned = slice(fine.owned)
        self._transpose = galerkin.transpose(self.parents[owned], self.weights[owned], size)
        pattern = self._first_product(matrix, size)
        self._inbox: tuple[Forest, Numbers] | None = None
        if comm.size > 1:
            ghosts, pattern = self._make_room_for_neighbours(ranges, ghosts, pattern)
        self.coarse = SparseMatrix(Layout(comm, ranges, ghosts, fine.traffic), *pattern)
        self._sums = np.zeros(self.coarse.layout.size)
        self._collect(self.coarse)
        self._shared = self._rows_with_other_ranks(matrix)

    @property
    def new_nodes(self) -> Indices:
        """The owned fine nodes that the coarse level lacks."""
        return smoothing.unmarked(self._kept)

    def prolong(self, coarse: Reals) -> Reals:
        x = np.zeros(self.fine.size)
        self.coarse.layout.update(coarse)
        smoothing.prolong(self.parents, self.weights, np.ones(x.size, np.bool_), coarse, x)
        return x

    def restrict(self, f: Reals) -> Reals:
        coarse = np.zeros(self.coarse.layout.size)
        smoothing.restrict(self.parents, self.weights, f[: self.fine.owned], coarse)
        self.coarse.layout.accumulate(coarse)
        return coarse

    def inject(self, x: Reals) -> Reals:
        """The values at the fine nodes that the coarse level keeps."""
        coarse = np.zeros(self.coarse.layout.size)
        smoothing.inject(self.parents, self._kept, x, coarse)
        self.coarse.layout.accumulate(coarse)
        self.coarse.layout.update(coarse)
        return coarse

    def project(self, matrix: SparseMatrix) -> SparseMatrix:
        """The coarse matrix of another matrix with the fine pattern."""
        coarse = self.coarse.zeros_like()
        self.compute(matrix, np.ones(self.fine.size, np.bool_), coarse)
        return replace(coarse, sums=self.restrict(matrix.row_sums()))

    def compute(self, matrix: SparseMatrix, free: Flags, coarse: SparseMatrix) -> Flags:
        """Write to `coarse` the Galerkin product on the `free` nodes; all its rows have moved."""
        stale = np.ones(coarse.layout.size, np.bool_)
        self._refresh(matrix, free, stale, coarse)
        return stale

    def update(
        self,
        matrix: SparseMatrix,
        was_free: Flags,
        free: Flags,
        changed: Flags,
        coarse: SparseMatrix,
    ) -> Flags:
        """Follow a change of `free` and of the `changed` fine rows; return the rows that moved."""
        stale = self._shared.copy()
        switched, rows = (
            np.flatnonzero(marks[: self.fine.owned]).astype(np.uint32)
            for marks in (was_free != free, changed)
        )
        starts, columns, _ = matrix.csr
        galerkin.mark_stale(starts, columns, self.parents, switched, rows, stale)
        self._refresh(matrix, free, stale, coarse)
        return stale

    def _refresh(
        self, matrix: SparseMatrix, free: Flags, stale: Flags, coarse: SparseMatrix
    ) -> None:
        galerkin.refresh(
            *(*matrix.csr, matrix.diagonal, free, self.parents, self.weights, *self._transpose),
            *(stale, coarse.starts, coarse.columns, coarse.values, coarse.diagonal, self._sums),
        )
        self._collect(coarse)

    def _collect(self, coarse: SparseMatrix) -> None:
        """Add what other ranks computed for this rank's coarse rows."""
        if self._inbox is not None:
            forest, places = self._inbox
            received = np.empty(places.size)
            forest.pull(coarse.values, received)
            self.fine.traffic.exchanges += 1
            np.add.at(coarse.values, places, received)
        coarse.layout.accumulate(coarse.diagonal)

    def _rows_with_other_ranks(self, matrix: SparseMatrix) -> Flags:
        """Coarse rows that a change on another rank can reach. They are always recomputed."""
        layout = self.coarse.layout
        shared = np.zeros(layout.size, np.bool_)
        if layout.comm.size > 1:
            shared[self.parents[np.concatenate(matrix.borders())]] = True
            copies = np.zeros(layout.size)
            copies[layout.owned :] = 1
            layout.accumulate(copies)
            shared |= copies > 0
            shared[layout.owned :] = True
        return shared

    def _first_product(
        self, matrix: SparseMatrix, size: int
    ) -> tuple[Indices, Indices, Reals, Reals]:
        room = 3 * matrix.columns.size // 2 + 2 * size + 1
        starts, diagonal = np.zeros(size + 1, np.uint32), np.empty(size)
        operands = *matrix.csr, matrix.diagonal, self.parents, self.weights, *self._transpose
        while True:
            columns, values = np.empty(room, np.uint32), np.empty(room)
            if galerkin.product(*operands, starts, columns, values, diagonal):
                columns.resize(starts[-1], refcheck=False)
                values.resize(starts[-1], refcheck=False)
                return starts, columns, values, diagonal
            room *= 2

    def _make_room_for_neighbours(
        self, ranges: Numbers, ghosts: Numbers, pattern: tuple[Indices, Indices, Reals, Reals]
    ) -> tuple[Numbers, tuple[Indices, Indices, Reals, Reals]]:
        """Widen the owned rows by the entries that other ranks hold in their ghost rows."""
        comm = self.fine.comm
        starts, columns, values, diagonal = pattern
        begin, end = ranges[comm.rank : comm.rank + 2]
        owned = int(end - begin)
        rows = np.repeat(ghosts, np.diff(starts[owned:]))
        # An entry is named by its place among the ghost rows, which widening leaves as it is.
        reached = columns[starts[owned] :].astype(np.int64)
        reached = np.where(reached < owned, reached + begin, ghosts[np.maximum(reached - owned, 0)])
        entries = np.column_stack([rows, reached, np.arange(rows.size)])
        parts = comm.alltoall(np.split(entries, np.searchsorted(rows, ranges[1:-1])))
        senders = np.repeat(np.arange(comm.size), [len(part) for part in parts])
        rows, wanted, sources = np.concatenate(parts).T.copy()
        known = ghosts.size
        wanted, ghosts = localised(wanted, begin, end, ghosts)
        size, new = owned + ghosts.size, ghosts.size - known
        keys = (rows - begin) * size + wanted

        def locate() -> tuple[Numbers, Flags]:
            touched = np.unique(rows - begin)
            lengths = starts[touched + 1].astype(np.int64) - starts[touched]
            offsets = starts[touched] - np.cumsum(lengths) + lengths
            places = np.arange(lengths.sum()) + np.repeat(offsets, lengths)
            held = np.append(np.repeat(touched, lengths) * size + columns[places], size * size)
            order = np.argsort(held)
            found = order[np.searchsorted(held, keys, sorter=order)]
            return np.append(places, 0)[found], held[found] == keys

        added_rows, added_columns = np.divmod(np.unique(keys[~locate()[1]]), max(size, 1))
        ends = starts[added_rows + 1].astype(np.int64)
        columns, values = np.insert(columns, ends, added_columns), np.insert(values, ends, 0.0)
        starts = np.pad(starts, (0, new), mode="edge")
        runs = np.diff(added_rows + 1, prepend=0, append=size + 1)
        starts += np.repeat(np.arange(runs.size, dtype=np.uint32), runs)
        sources = sources + np.array(comm.allgather(int(starts[owned])))[senders]
        if comm.allreduce(keys.size):
            self._inbox = Forest(comm, values.size, senders, sources), locate()[0]
        return ghosts, (starts, columns, values, np.pad(diagonal, (0, new)))


def _local_rows(fine: Layout, prolongation: Prolongation) -> tuple[Numbers, Reals, Flags]:
    """The prolongation's rows for all local nodes, and the owned nodes that stay coarse nodes."""
    tables: list[Any] = [prolongation.parents, prolongation.weights, prolongation.kept[:, None]]
    if not np.array_equal(prolongation.ranges, fine.ranges):
        tables = fetch_rows(fine.comm, prolongation.ranges, fine.numbers(), *tables)
    elif fine.comm.size > 1:
        ghost_rows = fetch_rows(fine.comm, fine.ranges, fine.ghosts, *tables)
        tables = [np.concatenate(pair) for pair in zip(tables, ghost_rows, strict=True)]
    return tables[0], tables[1], np.ascontiguousarray(tables[2][: fine.owned, 0])
