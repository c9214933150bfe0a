"""Boxes that each hold many cells. Where data are smooth, one enclosure serves them all."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from obstacle.backend import MPI
from obstacle.compiled import IndexTable, Indices, Reals, RealTable, kernel
from obstacle.fem.space import Lagrange
from obstacle.mesh.geometry import cell_count

_FEWEST_CELLS = 5_000  # on a smaller mesh the boxes are too large to say much
# In mean cell widths: the spacing of the boxes, and how far each reaches into its neighbours.
_SPACING, _OVERLAP = 5.0, 0.75
_CELLS_A_BOX = 16  # at least, were the boxes all occupied


@dataclass(frozen=True)
class Boxes:
    """They lie on a grid that does not depend on how the cells are dealt out to the ranks."""

    corners: Reals  # (box, corner, axis)
    homes: Any  # each owned cell's box
    # The factor by which a box shrinks to just hold a copy of the cell; infinite if it holds none.
    scales: Reals

    @classmethod
    def around(cls, space: Lagrange) -> Boxes | None:
        """None for a small mesh of simplices. It is collective."""
        topology, layout = space.mesh.topology, space.layout
        count = topology.index_map(topology.dim).size_global
        if count < _FEWEST_CELLS:
            return None
        x = np.require(space.x, requirements=["C", "W"])
        cells = space.V.dofmap.list[: cell_count(space.mesh), : topology.dim + 1]
        cells = np.array(cells, np.uint32, order="C")
        low = layout.total(np.array([axis.min(initial=np.inf) for axis in x.T]), MPI.MIN)
        high = layout.total(np.array([axis.max(initial=-np.inf) for axis in x.T]), MPI.MAX)
        widths = np.zeros(3)
        _add_widths(x, cells, widths)
        widths = layout.total(widths) / count

        wanted = np.ones(3)
        is_extended = high > low
        wanted[is_extended] = (high - low)[is_extended] / (_SPACING * widths[is_extended])
        if (surplus := wanted.prod() * _CELLS_A_BOX / count) > 1:  # on a graded mesh, or a surface
            wanted /= surplus ** (1 / is_extended.sum())
        counts = np.ceil(wanted - 0.01).clip(1).astype(np.uint32)
        spacing = (high - low) / counts
        overlap = spacing * _OVERLAP / _SPACING

        homes, scales = np.empty(len(cells), np.uint32), np.empty(len(cells))
        _place(x, cells, np.array([low, spacing, overlap]), counts, homes, scales)
        is_occupied = np.zeros(math.prod(counts.tolist()), np.bool_)
        is_occupied[homes] = True
        starts = low + spacing * np.transpose(
            np.unravel_index(np.flatnonzero(is_occupied), counts.tolist())
        )
        sides = np.unique(np.indices((2, 2, 2)).reshape(3, -1).T * is_extended, axis=0)
        corners = starts[:, None] - overlap + sides * (spacing + 2 * overlap)
        return cls(corners, (np.cumsum(is_occupied, dtype=np.int32) - 1).take(homes), scales)


@kernel
def _add_widths(x: RealTable, cells: IndexTable, widths: Reals) -> None:
    for cell in range(len(cells)):
        for axis in range(3):
            low = high = x[cells[cell, 0], axis]
            for k in range(1, cells.shape[1]):
                low, high = min(low, x[cells[cell, k], axis]), max(high, x[cells[cell, k], axis])
            widths[axis] += high - low


@kernel
def _place(
    x: RealTable, cells: IndexTable, grid: RealTable, counts: Indices, homes: Indices, scales: Reals
) -> None:
    """`grid` has the origin, the spacing and the overlap along each axis."""
    for cell in range(len(cells)):
        home, scale = 0, 0.0
        for axis in range(3):
            origin, spacing, overlap = grid[0, axis], grid[1, axis], grid[2, axis]
            if spacing == 0:
                continue
            low = high = x[cells[cell, 0], axis]
            for k in range(1, cells.shape[1]):
                low, high = min(low, x[cells[cell, k], axis]), max(high, x[cells[cell, k], axis])
            place = min(int(((low + high) / 2 - origin) / spacing), counts[axis] - 1)
            home = home * counts[axis] + place
            start = origin + place * spacing
            fits = start - overlap <= low and high <= start + spacing + overlap
            scale = max(scale, (high - low) / (spacing + 2 * overlap) if fits else math.inf)
        homes[cell], scales[cell] = home, scale
