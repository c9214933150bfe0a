"""Finding the cells in which a bound may matter, so that the others cost next to nothing."""

from __future__ import annotations

from typing import Any

import numpy as np

from obstacle.backend import MPI
from obstacle.compiled import Flags, Reals
from obstacle.estimation.enclosure.data import EnclosedData
from obstacle.estimation.neighbour import Constraints
from obstacle.estimation.setting import Setting
from obstacle.estimation.solved import Solved

# The Bernstein coefficients of a cubic are at most so many times its greatest value at the nodes.
_OVERSHOOT = 10.0


class Survey:
    """Outside the cells that are `is_near`, neither a bound nor its interpolant reaches u, and no
    pressure acts across a gap. Making it is collective."""

    def __init__(
        self, solved: Solved, setting: Setting, constraints: Constraints, pressure: Reals
    ) -> None:
        space, self._setting = solved.space, setting
        vertices = setting.cells.vertices(slice(None))
        self._columns = np.array(vertices.T, np.intp, order="C")
        self.is_near = constraints.valued.touch.copy()
        self.is_rough = np.zeros(space.layout.size, np.bool_)  # the nodes around a possible jump
        self.is_seam = np.zeros(len(vertices), np.bool_)  # the cells where two regions meet
        self.heights: list[Reals] = []  # of each bound over u, where it is not near
        # If so, only samples in all cells can say which are near.
        self.is_sampled = any(side.is_sampled for side in constraints.sides)
        if constraints.thin is not None:
            self.is_near |= constraints.thin.touch
            return
        for side in constraints.sides:
            heights = side.sign * (side.nodal - solved.u)
            self.is_near |= self._greatest(side.sign * pressure > 0) & self._greatest(heights < 0)
            heights = self._greatest(heights)
            if side.enclosed is not None:
                heights = self._between_nodes(side.enclosed, heights)
            self.heights.append(0 * heights if side.is_sampled else heights)
        space.layout.agree(self.is_rough, MPI.MAX)
        del self._columns  # they are large

    def _greatest(self, nodal: Any) -> Any:
        """At each cell's vertices."""
        found = nodal.take(self._columns[0])
        for column in self._columns[1:]:
            np.maximum(found, nodal.take(column), out=found)
        return found

    def _between_nodes(self, data: EnclosedData, at_nodes: Reals) -> Reals:
        """The bound's greatest height over u in each cell, from that at the cell's nodes."""
        cells, rounding = self._setting.cells, self._setting.rounding
        bulges = data.interpolation_errors(len(at_nodes))
        for pieces in cells.whole()[np.isinf(bulges)].chunks():
            found = data.enclose(pieces.owners, cells.corners(pieces))
            bulges[pieces.owners] = 2 * found.distance_from_affine()
            may_jump = np.isinf(found.slope_error)
            self.is_rough[self._columns[:, pieces.owners[may_jump]]] = True
        if data.regions is not None:
            self._mark_seams(data.regions)
        self.is_near |= ~(at_nodes + _OVERSHOOT * bulges <= rounding)
        return at_nodes + bulges

    def _mark_seams(self, regions: Any) -> None:
        layout, ends = self._setting.space.layout, []
        for sign in (1.0, -1.0):
            extreme = np.full(layout.size, -np.inf)
            for column in self._columns:
                np.maximum.at(extreme, column, sign * regions)
            layout.agree(extreme, MPI.MAX)
            ends.append(sign * extreme)
        is_on_seam: Flags = ends[0] > ends[1]
        self.is_rough |= is_on_seam
        self.is_seam |= self._greatest(is_on_seam)
        self.is_near |= self.is_seam
