"""The projection onto the bounds in the norm of a matrix, by truncated nonsmooth Newton multigrid.

The cycle is that of Graeser and Kornhuber, "Multigrid methods for obstacle problems". It works on
the correction c = v - x, whose size falls with the error, so rounding does too.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from obstacle.compiled import (
    Flags,
    Reals,
)
from obstacle.multigrid import bounded
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.cycle import SWEEPS, TOP_OMEGA, Multigrid, Relax

_BLOCKED = 0.2  # a line search that takes less than this of the correction
_RETRIES = 3
# Around the free boundary the coarse levels fit worst, and extra sweeps cost little.
_BAND_LAYERS, _BAND_SWEEPS, _BAND_OMEGA = 5, 12, 1.3


class Projection:
    """Minimises (v - x)' S (v - x) / 2 - rhs' (v - x) over the bounds, on one level.

    The `pinned` nodes take no coarse correction: they are fixed, or held by a heavy weight.
    If the first x is `prolonged` from the level below, the first call has some local work to do.
    """

    def __init__(
        self, multigrid: Multigrid, top: int, bounds: Bounds, pinned: Flags, prolonged: bool = False
    ) -> None:
        self._multigrid, self._top, self._bounds, self._movable = multigrid, top, bounds, ~pinned
        self._level = multigrid.levels[top]
        self._prolonged, self._band = prolonged, np.empty(0, np.uint32)
        self._direction = np.empty(self._level.layout.size)

    def __call__(self, x: Reals, rhs: Reals, cycles: int = 1, accuracy: float = 0.0) -> Reals:
        """Run `cycles` cycles from x, or until one moves v by `accuracy` times the whole way."""
        level = self._level
        level.layout.update_neighbours(x)
        c = np.zeros_like(x)
        if self._prolonged:
            self._prolonged = False
            self._settle(x, rhs, c)
        for _ in range(cycles):
            before = c.copy() if accuracy else c
            self._cycle(x, rhs, c)
            if accuracy:
                move = c - before
                squares = [move @ (level.matrix @ move), c @ (level.matrix @ c)]
                moved, whole = level.layout.total(np.array(squares))
                if moved <= accuracy**2 * whole:
                    break
        bounded.add_exactly(x, *self._bounds.arrays, c)
        return c

    def _sweeper(self, x: Reals, rhs: Reals, c: Reals, free: Flags) -> Relax:
        level = self._level
        return partial(
            bounded.relax, *level.matrix.csr, level.inverse, rhs, x, *self._bounds.arrays, c, free
        )

    def _settle(self, x: Reals, rhs: Reals, c: Reals) -> None:
        """Relax where a prolonged function is worst: its new nodes, and near its free boundary."""
        level, touched = self._level, self._bounds.touched(x)
        self._band = bounded.free_boundary_band(*level.matrix.csr[:2], touched, _BAND_LAYERS)
        relax = self._sweeper(x, rhs, c, touched)
        new = self._multigrid.transfers[self._top].new_nodes
        for rows, sweeps, omega in ((new, 2, 1.0), (self._band, _BAND_SWEEPS, _BAND_OMEGA)):
            if rows.size:
                relax(rows, sweeps, omega)
            level.layout.update_neighbours(c)

    def _cycle(self, x: Reals, rhs: Reals, c: Reals) -> None:
        level, multigrid, top = self._level, self._multigrid, self._top
        free = np.zeros(level.layout.size, np.bool_)
        level.smooth(c, SWEEPS, TOP_OMEGA, self._sweeper(x, rhs, c, free))
        free &= self._movable
        level.layout.update_neighbours(free)
        for attempt in range(_RETRIES + 1):
            multigrid.truncate(top, free)
            coarse = multigrid.coarse_correction(top, rhs, c)
            length = self._search(x, rhs, c, free, coarse)
            if length > _BLOCKED or attempt == _RETRIES:
                bounded.advance(length, self._direction, c)
                break
            free = self._land(x, c, free, coarse, length)

        relax = self._sweeper(x, rhs, c, np.empty_like(free))  # the hierarchy keeps `free`
        if self._band.size:
            relax(self._band, _BAND_SWEEPS // 3, _BAND_OMEGA)
        level.smooth(c, SWEEPS, TOP_OMEGA, relax)

    def _search(self, x: Reals, rhs: Reals, c: Reals, free: Flags, coarse: Reals) -> float:
        """Clip the prolonged correction to the bounds, and find how much of it is best."""
        level, transfer, d = self._level, self._multigrid.transfers[self._top], self._direction
        bounds, matrix = self._bounds.arrays, level.matrix
        clips = bounded.clip(transfer.parents, transfer.weights, free, coarse, x, *bounds, c, d)
        if not level.layout.total(float(clips)):
            return 1.0  # a Galerkin correction lowers the energy as it is
        slope, curvature = level.layout.total(bounded.line(*matrix.csr, matrix.diagonal, rhs, c, d))
        return min(1.0, max(slope, 0.0) / curvature) if curvature > 0.0 else 0.0

    def _land(self, x: Reals, c: Reals, free: Flags, coarse: Reals, length: float) -> Flags:
        """Follow the unclipped correction until it meets a bound, and hold the nodes that do.

        A stiff region falls like a rigid body. Clipping would dent it at great cost, and the
        line search would then stop the whole membrane.
        """
        d = self._multigrid.transfers[self._top].prolong(coarse) * free
        gaps = self._bounds.map(lambda side: side - x - c)
        reach = np.divide(gaps.clip(d), d, out=np.ones_like(d), where=d != 0)
        first = self._level.layout.least(reach.min(initial=1.0))
        bounded.advance(first, d, c)
        return free & (reach > min(max(2 * first, length), 0.9))
