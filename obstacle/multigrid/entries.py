"""Finding a matrix's entries by row and column, on this rank or on others."""

from __future__ import annotations

import numpy as np

from obstacle.compiled import Flags, IndexTable, Indices, Reals, kernel, piece
from obstacle.mesh.layout import Forest, owners
from obstacle.multigrid.matrix import SparseMatrix

ABSENT = np.uint32(2**32 - 1)


@piece
def place_of(starts: Indices, columns: Indices, row: int, column: int) -> np.uint32:
    """Where an entry's value is stored; `ABSENT` if it is not, or the row is another rank's."""
    if row < starts.size - 1:
        for k in range(starts[row], starts[row + 1]):
            if columns[k] == column:
                return np.uint32(k)
    return ABSENT


class Mirrors:
    """For each entry (i, j) of a pattern's owned rows, the `places` of (j, i): in the values, or
    after them in what `fetch` returns."""

    def __init__(self, matrix: SparseMatrix) -> None:
        layout, (starts, columns, _) = matrix.layout, matrix.csr
        self.places = np.empty(starts[-1], np.uint32)
        _find_mirrors(starts, columns, self.places)
        self._forest, self._remote = None, np.zeros(0)
        if layout.ranks > 1:
            shared = np.flatnonzero(columns[: starts[-1]] >= layout.owned)
            self._forest, found = remote_entries(matrix, columns[shared], matrix.rows()[shared])
            self._remote = np.zeros(found.sum())
            self.places[shared[found]] = matrix.values.size + np.arange(self._remote.size)

    def fetch(self, matrix: SparseMatrix) -> Reals:
        """The mirror images that other ranks hold."""
        if self._forest is not None:
            matrix.layout.traffic.exchanges += 1
            self._forest.pull(matrix.values, self._remote)
        return self._remote

    def values(self, matrix: SparseMatrix) -> Reals:
        """Those of the transpose."""
        return np.concatenate([matrix.values, self.fetch(matrix), [0.0]]).take(
            self.places, mode="clip"
        )


def remote_entries(matrix: SparseMatrix, rows: Indices, columns: Indices) -> tuple[Forest, Flags]:
    """Which of these entries of ghost rows exist, and a forest from their values to those."""
    layout, numbers = matrix.layout, matrix.layout.numbers()
    comm, ranks = layout.comm, owners(layout.ranges, numbers[rows])
    order = np.argsort(ranks, kind="stable")
    wanted = np.column_stack([numbers[rows], numbers[columns]])[order]
    questions = comm.alltoall(np.split(wanted, np.searchsorted(ranks[order], range(1, comm.size))))

    by_number, answers = np.argsort(numbers), []
    for asked in questions:
        nearest = np.minimum(np.searchsorted(numbers, asked, sorter=by_number), numbers.size - 1)
        local = np.where(numbers[by_number[nearest]] == asked, by_number[nearest], ABSENT)
        answers.append(np.empty(len(asked), np.uint32))
        pairs = np.ascontiguousarray(local.T, np.uint32)
        _find(matrix.csr[0], matrix.columns, pairs[0], pairs[1], answers[-1])
    places = np.empty(rows.size, np.int64)
    places[order] = np.concatenate(comm.alltoall(answers))
    found = places != ABSENT
    return Forest(comm, matrix.values.size, ranks[found], places[found]), found


@kernel
def _find(starts: Indices, stored: Indices, rows: Indices, columns: Indices, out: Indices) -> None:
    for k in range(rows.size):
        out[k] = place_of(starts, stored, rows[k], columns[k])


@kernel
def _find_mirrors(starts: Indices, columns: Indices, mirrors: Indices) -> None:
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            mirrors[k] = place_of(starts, columns, columns[k], i)


@kernel
def add_blocks(
    starts: Indices, columns: Indices, values: Reals, nodes: IndexTable, blocks: Reals
) -> None:
    """Add a dense block for each row of `nodes` to a CSR matrix that stores its diagonal too."""
    width = nodes.shape[1]
    for k in range(blocks.size):
        row, column = nodes[k // width**2, k // width % width], nodes[k // width**2, k % width]
        values[place_of(starts, columns, row, column)] += blocks[k]
