"""Which rank owns which entries of a vector, and the exchange of ghosts through PETSc."""

from __future__ import annotations

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from obstacle.backend import MPI, PETSc, receiving_by_name
from obstacle.mesh.heap import make_room

type Numbers = NDArray[np.int64]

_UNITS = {"d": MPI.DOUBLE, "l": MPI.LONG, "q": MPI.LONG, "?": MPI.UNSIGNED_CHAR}


@dataclass
class Traffic:
    """Counts of the messages that a rank took part in."""

    reductions: int = 0
    exchanges: int = 0


class Forest:
    """A fixed pattern of messages: leaf k mirrors entry `indices[k]` of rank `ranks[k]`."""

    def __init__(self, comm: MPI.Comm, roots: int, ranks: Numbers, indices: Numbers) -> None:
        self._forest = PETSc.SF().create(comm)
        remote = np.column_stack([ranks, indices]).astype(PETSc.IntType)
        self._forest.setGraph(roots, None, remote.ravel())
        with receiving_by_name(comm):
            self._forest.setUp()
        # Left to petsc4py, it would stay, with its communicator, until all ranks collect garbage.
        weakref.finalize(self, self._forest.destroy).atexit = False

    def pull(self, roots: NDArray[Any], leaves: NDArray[Any]) -> None:
        arguments = _UNITS[roots.dtype.char], roots, leaves, MPI.REPLACE
        self._forest.bcastBegin(*arguments)
        self._forest.bcastEnd(*arguments)

    def push(self, leaves: NDArray[Any], roots: NDArray[Any], op: MPI.Op = MPI.SUM) -> None:
        arguments = _UNITS[roots.dtype.char], leaves, roots, op
        self._forest.reduceBegin(*arguments)
        self._forest.reduceEnd(*arguments)


def ranges_of(comm: MPI.Comm, count: int) -> Numbers:
    """The first global number of each rank, and the total, when this rank owns `count`."""
    return np.cumsum([0, *comm.allgather(count)], dtype=np.int64)


def global_numbers(index_map: Any) -> Numbers:
    """Of the local entries of a DOLFINx index map."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def owners(ranges: Numbers, numbers: Numbers) -> Numbers:
    return np.searchsorted(ranges, numbers, side="right") - 1


def _forest_to(comm: MPI.Comm, ranges: Numbers, numbers: Numbers) -> Forest:
    ranks = owners(ranges, numbers)
    roots = int(ranges[comm.rank + 1] - ranges[comm.rank])
    return Forest(comm, roots, ranks, numbers - ranges[ranks])


def fetch_rows(
    comm: MPI.Comm, ranges: Numbers, numbers: Numbers, *tables: NDArray[Any]
) -> list[NDArray[Any]]:
    """The rows with the given global numbers, from tables whose rows are spread as in `ranges`."""
    if comm.size == 1:
        return [table[numbers] for table in tables]
    forest = _forest_to(comm, ranges, numbers)
    fetched = []
    for table in tables:
        columns = np.empty((table.shape[1], numbers.size), table.dtype)
        for k, column in enumerate(columns):
            forest.pull(np.ascontiguousarray(table[:, k]), column)
        fetched.append(np.ascontiguousarray(columns.T))
    return fetched


class Layout:
    """A rank's array holds the entries that it owns, then ghosts of other ranks' entries.

    A vector's ghosts mirror their owners after `update`. A functional is zero on its ghosts, so
    that dot products of whole arrays, summed over ranks, count every entry once.
    """

    def __init__(self, comm: MPI.Comm, ranges: Numbers, ghosts: Numbers, traffic: Traffic) -> None:
        self.comm, self.ranges, self.ghosts, self.traffic = comm, ranges, ghosts, traffic
        self.owned = int(ranges[comm.rank + 1] - ranges[comm.rank])
        self.size = self.owned + ghosts.size
        make_room(self.size)  # local refinement reaches sizes that nobody announced
        self.unknowns = int(ranges[-1])
        self.ranks = int(np.count_nonzero(np.diff(ranges)))  # those that own anything
        self._forest = _forest_to(comm, ranges, ghosts) if comm.allreduce(ghosts.size) else None

    @classmethod
    def of(cls, comm: MPI.Comm, index_map: Any) -> Layout:
        """The layout of a DOLFINx index map."""
        ghosts = np.array(index_map.ghosts, dtype=np.int64)
        return cls(comm, ranges_of(comm, index_map.size_local), ghosts, Traffic())

    def numbers(self) -> Numbers:
        """The global number of each local entry."""
        first = self.ranges[self.comm.rank]
        return np.concatenate([np.arange(first, first + self.owned), self.ghosts])

    def update(self, x: NDArray[Any]) -> None:
        """Copy the owners' values to the ghosts."""
        if self._forest is not None:
            self.traffic.exchanges += 1
            self._forest.pull(x[: self.owned], x[self.owned :])

    def update_neighbours(self, x: NDArray[Any]) -> None:
        """`update` for the sake of matrix rows, which need none once one rank owns them all."""
        if self.ranks > 1:
            self.update(x)

    def accumulate(self, f: NDArray[Any], op: MPI.Op = MPI.SUM) -> None:
        """Move the ghosts' contributions to their owners."""
        if self._forest is not None:
            self.traffic.exchanges += 1
            self._forest.push(f[self.owned :], f[: self.owned], op)
            f[self.owned :] = 0

    def agree(self, x: NDArray[Any], op: MPI.Op) -> None:
        """Give all copies of each entry the result of `op` over them."""
        self.accumulate(x, op)
        self.update(x)

    def total(self, values: Any, op: MPI.Op = MPI.SUM) -> Any:
        """The sum of a number or an array over the ranks."""
        if self.comm.size == 1:
            return values
        self.traffic.reductions += 1
        sums = np.array(values, dtype=np.float64)
        self.comm.Allreduce(MPI.IN_PLACE, sums, op)
        return sums[()]

    def greatest(self, value: float) -> float:
        return float(self.total(value, MPI.MAX))

    def least(self, value: float) -> float:
        return float(self.total(value, MPI.MIN))


def localised(
    numbers: Numbers, begin: int, end: int, ghosts: Numbers
) -> tuple[NDArray[np.uint32], Numbers]:
    """Local indices for global numbers, and `ghosts` followed by those that it lacked."""
    indices = numbers.astype(np.uint32)
    indices -= np.uint32(begin % 2**32)
    outside = np.flatnonzero((numbers < begin) | (numbers >= end))
    foreign = numbers.ravel()[outside]
    ghosts = np.concatenate([ghosts, np.setdiff1d(foreign, ghosts)])
    order = np.argsort(ghosts)
    indices.ravel()[outside] = end - begin + order[np.searchsorted(ghosts, foreign, sorter=order)]
    return indices, ghosts
