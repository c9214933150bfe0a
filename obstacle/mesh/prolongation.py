"""How the nodes of one level take their values from those of the level below."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from obstacle.backend import MPI
from obstacle.compiled import Reals
from obstacle.mesh.geometry import lagrange, reference_nodes, tabulate
from obstacle.mesh.layout import Numbers, fetch_rows, global_numbers, ranges_of


@dataclass(frozen=True)
class Prolongation:
    """A row for each owned fine node: the global numbers of its parents, and their weights.

    Unused places come last in a row, have weight zero and repeat a parent.
    """

    ranges: Numbers  # who owns the rows
    coarse_ranges: Numbers
    parents: Numbers
    weights: Reals
    kept: NDArray[np.bool_]  # the node is its one parent

    def renumbered(self, comm: MPI.Comm, numbers: Numbers) -> Prolongation:
        """For a level whose owned nodes are the rows with these global numbers."""
        tables = self.parents, self.weights, self.kept[:, None]
        parents, weights, kept = fetch_rows(comm, self.ranges, numbers, *tables)
        ranges = ranges_of(comm, numbers.size)
        return replace(self, ranges=ranges, parents=parents, weights=weights, kept=kept[:, 0])


def embedding(
    linear: Any, dofs: NDArray[np.int32], owned: int, nodes: Reals | None = None
) -> Prolongation:
    """From a degree-1 space to the reference `nodes` of its cells, which `dofs` numbers.

    By default they are those of degree 2, which are also the vertices of the refined mesh.
    """
    cell, comm = linear.mesh.topology.cell_name(), linear.mesh.comm
    table = tabulate(lagrange(cell, 1), reference_nodes(cell, 2) if nodes is None else nodes)
    width = int(np.count_nonzero(table, axis=1).max())
    order = np.argsort(-table, axis=1, kind="stable")[:, :width]
    weights = np.take_along_axis(table, order, axis=1)
    order = np.where(weights > 0, order, order[:, :1])

    seat = np.zeros(max(owned, int(dofs.max(initial=0)) + 1), np.int64)
    seat[dofs.ravel()] = np.arange(dofs.size)  # any one of the cells around a node will do
    cells, local = np.divmod(seat[:owned], dofs.shape[1])
    index_map = linear.dofmap.index_map
    numbers = global_numbers(index_map)
    return Prolongation(
        ranges_of(comm, owned),
        ranges_of(comm, index_map.size_local),
        numbers[linear.dofmap.list[cells[:, None], order[local]]],
        weights[local],
        local < table.shape[1],
    )
