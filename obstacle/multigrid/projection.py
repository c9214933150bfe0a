"""The projection onto the bounds in the norm of a matrix, by truncated nonsmooth Newton multigrid.

The cycle is that of Graeser and Kornhuber, "Multigrid methods for obstacle problems". It works on
the correction c = v - x, whose size falls with the error, so rounding does too.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.multigrid import bounded, interior
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.cycle import SWEEPS, TOP_OMEGA, Multigrid
from obstacle.multigrid.direct import DirectSolver
from obstacle.multigrid.krylov import LinearSolver
from obstacle.multigrid.level import Relax

_BLOCKED = 0.2  # a line search that takes less than this of the correction
_RETRIES = 3
# Around the free boundary the coarse levels fit worst, and extra sweeps cost little.
_BAND_LAYERS, _BAND_SWEEPS, _BAND_OMEGA = 5, 12, 1.3
_SINGULAR = 0.15  # of the longest move
_TRIAL, _SLOW = 10, 0.08  # calls, over whose last half the moves have to fall so far
MOST_KRYLOV_STEPS = 40


class Projection:
    """Finds the v within the bounds at which they balance rhs - P (v - x), for the top matrix P.

    If P is symmetric, v minimises (v - x)' P (v - x) / 2 - rhs' (v - x). The `pinned` nodes take no
    coarse correction: they are fixed, or held by a heavy weight. If the first x is `prolonged` from
    the level below, the first call has some local work to do.
    """

    def __init__(
        self, multigrid: Multigrid, bounds: Bounds, pinned: Flags, prolonged: bool = False
    ) -> None:
        self._multigrid, self._bounds, self._movable = multigrid, bounds, ~pinned
        self._level = multigrid.top
        self._prolonged, self._band = prolonged, np.empty(0, np.uint32)
        self._direction = np.empty(self._level.layout.size)
        self._moves: list[float] = []
        self.cycles = 1  # at most so many, and fewer once one moves v by `accuracy` of the way
        self.accuracy = 0.0
        # If set, a Krylov method reduces the free nodes' residual so far, not one V-cycle.
        self.reduction = 0.0
        self.pressure = 0.0  # the multiplier of a prescribed volume

    def __call__(self, x: Reals, rhs: Reals) -> Reals:
        level = self._level
        level.layout.update_neighbours(x)
        c = np.zeros_like(x)
        if self._prolonged:
            self._prolonged = False
            self._presmooth_prolonged(x, rhs, c)
        for _ in range(self.cycles):
            before = c.copy() if self.accuracy else c
            self._cycle(x, rhs, c)
            if self.accuracy:
                move = c - before
                squares = [move @ (level.matrix @ move), c @ (level.matrix @ c)]
                moved, whole = level.layout.total(np.array(squares))
                if moved <= self.accuracy**2 * whole:
                    break
        if self._multigrid.may_factorise and self._multigrid.direct is None:
            self._factorise_if_slow(x, c)
        bounded.add_exactly(x, *self._bounds.arrays, c)
        return c

    def _factorise_if_slow(self, x: Reals, c: Reals) -> None:
        move, size = (self._level.layout.greatest(np.abs(v).max(initial=0.0)) for v in (c, x))
        self._moves.append(move)
        if len(self._moves) >= _TRIAL and move > max(
            _SLOW * self._moves[-1 - _TRIAL // 2], 1e-11 * size
        ):
            self._multigrid.direct = DirectSolver(self._level.matrix)

    def _cycle(self, x: Reals, rhs: Reals, c: Reals) -> None:
        free = self._presmooth(x, rhs, c)
        for attempt in range(_RETRIES + 1):
            self._multigrid.truncate(free)
            direction = self._linear_correction(rhs, c)
            clipped, length = self._line_search(x, rhs, c, direction)
            if length > _BLOCKED or attempt == _RETRIES:
                bounded.advance(length, clipped, c)
                break
            if self._take_interior_steps(x, rhs, c):
                break
            free = free & ~self._step_to_first_bound(x, c, direction, length)
        self._postsmooth(x, rhs, c)

    def _take_interior_steps(self, x: Reals, rhs: Reals, c: Reals) -> bool:
        """Where cycles have given way to a factorisation. Returns whether they gained."""
        if (solver := self._multigrid.direct) is None:
            return False
        room = self._bounds.map(lambda side: side - x)
        direction = interior.minimise(solver, self._level.matrix, rhs, room, self._movable, c) - c
        if not (length := self._best_length(rhs, c, direction)) > _BLOCKED:
            return False
        bounded.advance(length, direction, c)
        return True

    def _sweeper(self, x: Reals, rhs: Reals, c: Reals, free: Flags) -> Relax:
        level = self._level
        return partial(bounded.relax, *level.sweep_arrays, rhs, x, *self._bounds.arrays, c, free)

    def _presmooth_prolonged(self, x: Reals, rhs: Reals, c: Reals) -> None:
        """Relax where a prolonged function is worst: at its new nodes, near its free boundary,
        and near singular points, which show as the few new nodes that move far."""
        level, touched = self._level, self._bounds.touched(x)
        relax = self._sweeper(x, rhs, c, np.empty(c.size, np.bool_))
        if (new := self._multigrid.transfers[0].new_nodes).size:
            relax(new, 2, 1.0)
        level.layout.update_neighbours(c)
        far = _SINGULAR * level.layout.greatest(max(c.max(initial=0.0), -c.min(initial=0.0)))
        self._band = bounded.band(*level.matrix.csr[:2], touched, c, far, _BAND_LAYERS)
        if self._band.size:
            relax(self._band, _BAND_SWEEPS, self._band_omega)
        level.layout.update_neighbours(c)

    def _presmooth(self, x: Reals, rhs: Reals, c: Reals) -> Flags:
        """Sweep, and return the nodes that may take a coarse correction."""
        free = np.zeros(c.size, np.bool_)
        self._level.smooth(c, SWEEPS, TOP_OMEGA, self._sweeper(x, rhs, c, free))
        free &= self._movable
        self._level.layout.update_neighbours(free)
        return free

    def _postsmooth(self, x: Reals, rhs: Reals, c: Reals) -> None:
        relax = self._sweeper(x, rhs, c, np.empty(c.size, np.bool_))
        if self._band.size:
            relax(self._band, _BAND_SWEEPS // 3, self._band_omega)
        self._level.smooth(c, SWEEPS, TOP_OMEGA, relax)

    @property
    def _band_omega(self) -> float:
        return 1.0 if self._level.is_convective else _BAND_OMEGA

    def _linear_correction(self, rhs: Reals, c: Reals) -> Reals:
        """On the free nodes, without regard to the bounds."""
        if not self.reduction:
            self._multigrid.coarse_correction(rhs, c, self._direction)
            return self._direction
        matrix = self._level.matrix
        solver = LinearSolver(matrix, self._multigrid)
        direction = solver.solve(rhs - matrix @ c, self.reduction, MOST_KRYLOV_STEPS)
        matrix.layout.update_neighbours(direction)
        return direction

    def _line_search(self, x: Reals, rhs: Reals, c: Reals, direction: Reals) -> tuple[Reals, float]:
        """The direction clipped to the bounds, and how much of that is best."""
        level, bounds = self._level, self._bounds.arrays
        if not level.layout.total(float(bounded.count_crossings(x, *bounds, c, direction))):
            return direction, 1.0  # a Galerkin correction lowers the energy as it is
        bounded.clip(x, *bounds, c, direction, self._clipped)
        return self._clipped, self._best_length(rhs, c, self._clipped)

    def _best_length(self, rhs: Reals, c: Reals, d: Reals) -> float:
        level, matrix = self._level, self._level.matrix
        if level.is_convective and not self._multigrid.nearly_singular:
            return 1.0  # there is no energy to go by
        if level.is_symmetric:
            shares = bounded.line(*matrix.csr, matrix.row_sums(), rhs, c, d)
        else:
            shares = float((rhs - matrix @ c) @ d), float(d @ (matrix @ d))
        slope, curvature = level.layout.total(shares)
        return min(1.0, max(slope, 0.0) / curvature) if curvature > 0.0 else 0.0

    def _step_to_first_bound(self, x: Reals, c: Reals, d: Reals, length: float) -> Flags:
        """Follow the unclipped correction until it meets a bound, and return the nodes that do.

        A stiff region falls like a rigid body. Clipping would dent it at great cost, and the
        line search would then stop the whole membrane.
        """
        reach = np.divide(self._clipped, d, out=np.ones_like(d), where=d != 0)
        first = self._level.layout.least(reach.min(initial=1.0))
        bounded.advance(first, d, c)
        return reach <= min(max(2 * first, length), 0.9)

    @cached_property
    def _clipped(self) -> Reals:
        return np.empty(self._level.layout.size)
