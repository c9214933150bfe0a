"""The backward differentiation formulas of order one and two, on steps that may differ."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.problem.model import Time
from obstacle.solver.assembly import TimeStep

# BDF2 cuts its first step at these shares, and takes the first two parts by Euler's method. Rough
# initial data is then smoothed before any step extrapolates from it.
_START = (0.25, 0.5, 1.0)
_JUMP = 10.0  # a bound that moves so much faster than anything did a step before has jumped


class Stepper:
    """Holds the last two states. `largest` is the maximum of an array over all ranks."""

    def __init__(self, time: Time, initial: Reals, largest: Callable[[Reals], float]) -> None:
        self._time, self._largest = time, largest
        self.u, self._change = initial, np.zeros_like(initial)
        self._position = self._last_length = 0.0  # in time steps, which keeps them exact
        self._euler_steps = 2

    def positions(self, number: int) -> tuple[float, ...]:
        """Where the solves of a time step end. They count from 1."""
        return _START if number == 1 and self._time.scheme == "bdf2" else (number,)

    def time_at(self, position: float) -> float:
        end, steps = float(self._time.end), self._time.steps
        return end if position == steps else end * position / steps

    def step_to(self, position: float) -> TimeStep:
        length = position - self._position
        rate = self._time.steps / (self._time.end * length)
        is_euler = self._euler_steps > 0 or self._time.scheme == "euler"
        ratio = 0.0 if is_euler else length / self._last_length
        inertia = rate * (1 + 2 * ratio) / (1 + ratio)
        history = inertia * self.u + rate * ratio**2 / (1 + ratio) * self._change
        return TimeStep(self.time_at(position), inertia, history, self.u)

    def guess(self, position: float) -> Reals:
        if self._euler_steps > 0:
            return self.u
        return self.u + (position - self._position) / self._last_length * self._change

    def accept(self, position: float, u: Reals, contact: Flags) -> None:
        change, self._euler_steps = u - self.u, self._euler_steps - 1
        # BDF2 would carry on half of a bound's jump, however short the steps.
        pushed = self._largest(np.abs(change[contact]))
        relief = self._largest(u) + self._largest(-u)
        if pushed > max(_JUMP * self._largest(np.abs(self._change)), relief / self._time.steps):
            self._euler_steps = 1
        self.u, self._change = u, change
        self._position, self._last_length = position, position - self._position
