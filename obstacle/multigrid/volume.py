"""The projection onto the functions that lie within the bounds and have a prescribed volume."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from obstacle.compiled import Flags, Reals, kernel
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.cycle import Multigrid
from obstacle.multigrid.krylov import LinearSolver
from obstacle.multigrid.projection import MOST_KRYLOV_STEPS, Projection

_MOST_TRIALS = 200
_WHOLE = 0.9  # a line search that takes this much of the correction takes all


@dataclass(frozen=True)
class Volume:
    """The constraint weights' u = target."""

    weights: Reals
    target: float


class VolumeProjection(Projection):
    """The sweeps take the pressure as a load. The linear correction is Newton's for heights and
    pressure together: it adds as much of the free nodes' response to pressure as meets the volume.

    That response is the volume's slope in the pressure, which falls towards zero as the contact set
    grows. No constant dual step could follow it.
    """

    def __init__(
        self,
        multigrid: Multigrid,
        bounds: Bounds,
        pinned: Flags,
        prolonged: bool,
        volume: Volume,
    ) -> None:
        super().__init__(multigrid, bounds, pinned, prolonged)
        self._volume, self._response = volume, np.zeros(pinned.size)

    def _presmooth_prolonged(self, x: Reals, rhs: Reals, c: Reals) -> None:
        super()._presmooth_prolonged(x, self._inflated(rhs), c)

    def _cycle(self, x: Reals, rhs: Reals, c: Reals) -> None:
        matrix, weights = self._level.matrix, self._volume.weights
        # The sweeps take the pressure at which a Jacobi step would meet the volume.
        rates = self._local_response
        step = (self._inflated(rhs) - matrix @ c) * self._inverse
        self.pressure += self._find_rise(x, c + step, rates, np.empty_like(c))[0]
        free = self._presmooth(x, self._inflated(rhs), c)
        self._multigrid.truncate(free)
        self._improve_response(free)

        # The linear correction takes the one that balances the free nodes best.
        residual, swept = self._inflated(rhs) - matrix @ c, self.pressure
        force, slope = matrix.layout.total(
            np.array([self._response @ residual, self._response @ weights])
        )
        self.pressure -= force / slope if slope > 0 else 0.0
        ahead = self._meet_volume(x, c + self._linear_correction(self._inflated(rhs), c), free)
        move = ahead - c
        length = self._best_length(self._inflated(rhs), c, move)
        if length > _WHOLE:
            c[:] = ahead
        else:
            c += length * move
            self.pressure = swept + length * (self.pressure - swept)

        self._postsmooth(x, self._inflated(rhs), c)
        free = free & ~self._bounds.map(lambda side: side - x).touched(c)
        c[:] = self._meet_volume(x, c, free)

    def _inflated(self, rhs: Reals) -> Reals:
        return rhs + self.pressure * self._volume.weights

    def _improve_response(self, free: Flags) -> None:
        """Start from the best multiple of the last one."""
        matrix, weights = self._level.matrix, self._volume.weights
        response = self._response * free
        image = matrix @ response
        slope, curvature = matrix.layout.total(np.array([response @ weights, response @ image]))
        scale = slope / curvature if curvature > 0 else 0.0
        solver, most = LinearSolver(matrix, self._multigrid), MOST_KRYLOV_STEPS
        change = solver.solve(weights - scale * image, self.reduction or 0.3, most)
        self._response = scale * response + change

    @property
    def _inverse(self) -> Reals:
        inverse = self._level.inverse
        return np.pad(inverse, (0, self._movable.size - inverse.size)) * self._movable

    @property
    def _local_response(self) -> Reals:
        return self._volume.weights * self._inverse

    def _meet_volume(self, x: Reals, c: Reals, free: Flags) -> Reals:
        """c within the bounds, plus as much of the response as meets the volume.

        Where the free nodes cannot meet it, all nodes rise together.
        """
        result = np.empty_like(c)
        rise, is_met = self._find_rise(x, c, self._response * free, result)
        if is_met:
            self.pressure += rise
        else:
            self._find_rise(x, c, self._local_response, result)
        self._level.layout.update_neighbours(result)
        return result

    def _find_rise(self, x: Reals, base: Reals, rates: Reals, result: Reals) -> tuple[float, bool]:
        """Newton's method on a piecewise linear function, within a bracket."""
        total, weights = self._level.layout.total, self._volume.weights
        sums = np.array([weights @ x, np.abs(weights) @ np.abs(x), weights @ rates])
        volume, magnitude, steepest = total(sums)
        rise, low, high = 0.0, -math.inf, math.inf
        for _ in range(_MOST_TRIALS):
            shares = _volume_at(rise, weights, base, rates, x, *self._bounds.arrays, result)
            added, slope, size = total(shares)
            excess = added - (self._volume.target - volume)
            if abs(excess) <= 1e-13 * size + (0.0 if slope > 0 else 1e-12 * magnitude):
                return rise, True
            low, high = (low, rise) if excess > 0 else (rise, high)
            following = rise - excess / slope if slope > 0 else math.nan
            if following == rise:
                return rise, True
            if not low < following < high:
                following = (low + high) / 2
            if math.isinf(following):
                if not steepest > 0:
                    break
                following = rise - math.copysign(abs(rise) + abs(excess) / steepest, excess)
            if not low < following < high:
                return rise, math.isfinite(excess)
            rise = following
        return 0.0, False


@kernel
def _volume_at(
    rise: float,
    weights: Reals,
    base: Reals,
    rates: Reals,
    x: Reals,
    lower: Reals,
    upper: Reals,
    c: Reals,
) -> tuple[float, float, float]:
    """Set c, and return the volume that it adds, its slope in `rise`, and its terms' size."""
    added = slope = size = 0.0
    for i in range(c.size):
        value = base[i] + rise * rates[i]
        if lower.size and value <= lower[i] - x[i]:
            value = lower[i] - x[i]
        elif upper.size and value >= upper[i] - x[i]:
            value = upper[i] - x[i]
        else:
            slope += weights[i] * rates[i]
            size += abs(weights[i] * base[i])
        c[i] = value
        added += weights[i] * value
        size += abs(weights[i] * value)
    return added, slope, size
