"""How far to go along a Newton step."""

from __future__ import annotations

import math

import numpy as np

from obstacle.compiled import Reals
from obstacle.solver.discrete import DiscreteProblem

_MOST_TRIALS = 50
_LEVEL = 0.3  # of the first slope: a smaller one is as good as none
_LONGEST = 64.0


class Line:
    """The points from x through y, held within the bounds. `force` is the operator's value at x."""

    def __init__(
        self, problem: DiscreteProblem, x: Reals, y: Reals, force: Reals, pressure: float
    ) -> None:
        self._problem, self._x, self._y, self._pressure = problem, x, y, pressure
        self.direction = np.where(problem.dirichlet, 0.0, y - x)
        volume = problem.volume
        inflation = 0.0 if volume is None else pressure * (volume.weights @ self.direction)
        self.descent = -float(problem.layout.total(force @ self.direction - inflation))

    def point(self, length: float) -> Reals:
        if length == 1:
            return self._y
        if length == 0:  # the direction need not be finite
            return np.where(self._problem.dirichlet, self._y, self._problem.bounds.clip(self._x))
        moved = self._problem.bounds.clip(self._x + length * self.direction)
        return np.where(self._problem.dirichlet, self._y, moved)

    def forces(self, length: float) -> Reals:
        return self._problem.forces(self.point(length), self._pressure)

    def search(self, extends: bool) -> float:
        """A length near the energy's least value on the line. Only if it `extends`, beyond y.

        It goes by slopes, which keep their digits near the solution and exist without an energy.
        """
        low, high, length = 0.0, math.inf, 1.0
        longest = _LONGEST if extends and self._problem.volume is None else 1.0
        if not self.descent > 0:
            return length
        for _ in range(_MOST_TRIALS):
            slope = self._slope(length) / self.descent
            if -_LEVEL <= slope <= _LEVEL or (slope < 0 and length == longest):
                return length
            low, high = (length, high) if slope < 0 else (low, length)
            if math.isinf(high):
                length *= 2
            elif not low:  # a degenerate derivative can overshoot by many orders
                length /= 2 if slope <= 1e4 else 16
            elif high < 1.01 * low:  # the slope jumps, or the operator ends
                return low
            else:
                length = math.sqrt(low * high) if high > 3 * low else (low + high) / 2
        return low

    def _slope(self, length: float) -> float:
        direction = self.direction
        if length > 1:
            direction = direction * ~self._problem.bounds.touched(self.point(length))
        return float(self._problem.layout.total(self.forces(length) @ direction))
