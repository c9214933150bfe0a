"""The projection onto the bounds in the norm of a matrix, by truncated nonsmooth Newton multigrid.

The cycle is that of Graeser and Kornhuber, "Multigrid methods for obstacle problems". It works on
the correction c = v - x, whose size falls with the error, so rounding does too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from obstacle.compiled import (
    Flags,
    IndexTable,
    Indices,
    Reals,
    RealTable,
    interpolate,
    kernel,
    row_product,
)
from obstacle.multigrid.cycle import SWEEPS, TOP_OMEGA, Multigrid

_BLOCKED = 0.2  # a line search that takes less than this of the correction
_RETRIES = 3
_ABSENT = np.empty(0)


@dataclass(frozen=True)
class Bounds:
    """Nodal bounds; a side that bounds nothing is None."""

    lower: Reals | None = None
    upper: Reals | None = None

    @property
    def sides(self) -> list[Reals]:
        return [side for side in (self.lower, self.upper) if side is not None]

    @property
    def arrays(self) -> tuple[Reals, Reals]:
        """For the kernels, where an empty array stands for None and saves them reading it."""
        lower, upper = (_ABSENT if side is None else side for side in (self.lower, self.upper))
        return lower, upper

    def map(self, change: Callable[[Reals, float], Reals]) -> Bounds:
        """Apply change(side, the infinity on that side) to the sides that are there."""
        return Bounds(
            None if self.lower is None else change(self.lower, -np.inf),
            None if self.upper is None else change(self.upper, np.inf),
        )

    def clip(self, x: Reals) -> Reals:
        return np.clip(x, self.lower, self.upper)

    def touched(self, x: Reals) -> Flags:
        touching = np.zeros(x.size, np.bool_)
        for side in self.sides:
            touching |= x == side
        return touching


class Projection:
    """Minimises (v - x)' S (v - x) / 2 - rhs' (v - x) over the bounds, on one level.

    The `pinned` nodes take no coarse correction: they are fixed, or held by a heavy weight.
    """

    def __init__(self, multigrid: Multigrid, top: int, bounds: Bounds, pinned: Flags) -> None:
        self._multigrid, self._top, self._bounds, self._movable = multigrid, top, bounds, ~pinned
        self._level = multigrid.levels[top]
        self._direction = np.empty(self._level.layout.size)

    def __call__(self, x: Reals, rhs: Reals, cycles: int = 1, accuracy: float = 0.0) -> Reals:
        """Run `cycles` cycles from x, or until one moves v by `accuracy` times the whole way."""
        level, bounds = self._level, self._bounds.arrays
        level.layout.update_neighbours(x)
        c = np.zeros_like(x)
        for _ in range(cycles):
            before = c.copy() if accuracy else c
            self._cycle(x, rhs, c)
            if accuracy:
                move = c - before
                squares = [move @ (level.matrix @ move), c @ (level.matrix @ c)]
                moved, whole = level.layout.total(np.array(squares))
                if moved <= accuracy**2 * whole:
                    break
        _add_exactly(x, *bounds, c)
        return c

    def _cycle(self, x: Reals, rhs: Reals, c: Reals) -> None:
        level, multigrid, top = self._level, self._multigrid, self._top
        free, bounds = np.zeros(level.layout.size, np.bool_), self._bounds.arrays
        level.smooth(
            c,
            SWEEPS,
            TOP_OMEGA,
            partial(_relax, *level.matrix.csr, level.inverse, rhs, x, *bounds, c, free),
        )
        free &= self._movable
        level.layout.update_neighbours(free)
        for attempt in range(_RETRIES + 1):
            multigrid.truncate(top, free)
            coarse = multigrid.coarse_correction(top, rhs, c)
            length = self._search(x, rhs, c, free, coarse)
            if length > _BLOCKED or attempt == _RETRIES:
                _advance(length, self._direction, c)
                break
            free = self._land(x, c, free, coarse, length)

        free = np.empty_like(free)  # the hierarchy keeps the other one
        level.smooth(
            c,
            SWEEPS,
            TOP_OMEGA,
            partial(_relax, *level.matrix.csr, level.inverse, rhs, x, *bounds, c, free),
        )

    def _search(self, x: Reals, rhs: Reals, c: Reals, free: Flags, coarse: Reals) -> float:
        """Clip the prolonged correction to the bounds, and find how much of it is best."""
        level, transfer, d = self._level, self._multigrid.transfers[self._top], self._direction
        bounds, matrix = self._bounds.arrays, level.matrix
        clips = _clip(transfer.parents, transfer.weights, free, coarse, x, *bounds, c, d)
        if not level.layout.total(float(clips)):
            return 1.0  # a Galerkin correction lowers the energy as it is
        slope, curvature = level.layout.total(_line(*matrix.csr, matrix.diagonal, rhs, c, d))
        return min(1.0, max(slope, 0.0) / curvature) if curvature > 0.0 else 0.0

    def _land(self, x: Reals, c: Reals, free: Flags, coarse: Reals, length: float) -> Flags:
        """Follow the unclipped correction until it meets a bound, and hold the nodes that do.

        A stiff region falls like a rigid body. Clipping would dent it at great cost, and the
        line search would then stop the whole membrane.
        """
        d = self._multigrid.transfers[self._top].prolong(coarse) * free
        gaps = self._bounds.map(lambda side, _: side - x - c)
        reach = np.divide(gaps.clip(d), d, out=np.ones_like(d), where=d != 0)
        first = self._level.layout.least(reach.min(initial=1.0))
        _advance(first, d, c)
        return free & (reach > min(max(2 * first, length), 0.9))


@kernel
def _relax(
    starts: Indices,
    columns: Indices,
    values: Reals,
    inverse: Reals,
    rhs: Reals,
    x: Reals,
    lower: Reals,
    upper: Reals,
    c: Reals,
    free: Flags,
    rows: Indices,
    omega: float,
) -> None:
    """A projected Gauss-Seidel sweep, which notes the nodes that it leaves off their bounds."""
    for count in range(rows.size or starts.size - 1):
        i = np.uint64(rows[count] if rows.size else count)
        total = rhs[i] - row_product(starts, columns, values, i, c)
        total = c[i] + omega * (total * inverse[i] - c[i])
        if lower.size and total <= lower[i] - x[i]:
            c[i], free[i] = lower[i] - x[i], False
        elif upper.size and total >= upper[i] - x[i]:
            c[i], free[i] = upper[i] - x[i], False
        else:
            c[i], free[i] = total, True


@kernel
def _clip(
    parents: IndexTable,
    weights: RealTable,
    free: Flags,
    coarse: Reals,
    x: Reals,
    lower: Reals,
    upper: Reals,
    c: Reals,
    direction: Reals,
) -> int:
    clips = 0
    for i in range(c.size):
        total = 0.0
        if free[i]:
            wanted = total = interpolate(parents, weights, i, coarse)
            if lower.size:
                total = max(total, lower[i] - x[i] - c[i])
            if upper.size:
                total = min(total, upper[i] - x[i] - c[i])
            clips += total != wanted
        direction[i] = total
    return clips


@kernel
def _line(
    starts: Indices,
    columns: Indices,
    values: Reals,
    diagonal: Reals,
    rhs: Reals,
    c: Reals,
    direction: Reals,
) -> tuple[float, float]:
    """The energy's downward slope and its curvature along `direction`."""
    slope = curvature = 0.0
    for i in range(starts.size - 1):
        total = diagonal[i] * direction[i] + row_product(starts, columns, values, i, direction)
        slope += rhs[i] * direction[i] - c[i] * total
        curvature += direction[i] * total
    return slope, curvature


@kernel
def _advance(length: float, direction: Reals, c: Reals) -> None:
    for i in range(c.size):
        c[i] += length * direction[i]


@kernel
def _add_exactly(x: Reals, lower: Reals, upper: Reals, c: Reals) -> None:
    """Turn c into x + c, which is the bound itself, free of rounding, where c reaches it."""
    for i in range(c.size):
        total = x[i] + c[i]
        if lower.size and (c[i] <= lower[i] - x[i] or total < lower[i]):
            total = lower[i]
        elif upper.size and (c[i] >= upper[i] - x[i] or total > upper[i]):
            total = upper[i]
        c[i] = total
