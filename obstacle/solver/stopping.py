"""When a level is solved: the verdict on the finest, and good enough on the coarser ones."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from obstacle.compiled import Reals
from obstacle.solver.defect import Defect
from obstacle.solver.norms import H1Norm, relative

_FAST = 0.3  # a step that leaves at most this share of the defect shows no slow mode
FIRST_CHECK = 50  # steps; a long run's residual is set right from time to time
_MOST_NOISE = 1e-9  # of a constant answer's height: a longer move is not taken for rounding
_NEAR_ZERO = 1e-3  # of the start's height: stands in for that of an answer near zero
_FLAT = 100.0  # times the rounding: an answer whose norm is less counts as constant
_NOISE_MARGIN = 3.0  # by which one sample of the rounding may exceed another

# From u, the pressure, the size that errors are relative to, and the tolerance.
type ErrorMeasure = Callable[[Reals, float, Reals, float], float]


class StoppingRule(Protocol):
    @property
    def tolerance(self) -> float: ...

    def __call__(self, u: Reals, pressure: float) -> float:
        """The residual of each answer in turn."""


class DefectRule:
    """Stops at a share of the start's defect. From a coarser mesh, that is the mesh's own error."""

    def __init__(self, defect: Defect, forces: Callable[[Reals], Reals], power: float) -> None:
        self._defect, self._forces, self._power = defect, forces, power
        self.tolerance, self.unit = 0.0, 1.0

    def of_start(self, start: Reals, forces: Reals) -> float:
        self._defect.fit_to(start)
        return self._defect(start, forces)

    def __call__(self, u: Reals, pressure: float) -> float:
        return self._defect(u, self._forces(u), self._power) / self.unit


class DiscretisationRule(DefectRule):
    """The defect relative to the solution, for a tolerance that is the mesh's own error."""

    def relative_to(self, size: Callable[[Reals], float], start: Reals) -> None:
        self._size, self.unit, self._is_size_known = size, size(start), False

    def __call__(self, u: Reals, pressure: float) -> float:
        if not self._is_size_known:
            self.unit = self._size(u)
        error = relative(
            np.array([self._defect(u, self._forces(u), self._power)]), np.array([self.unit])
        )
        self._is_size_known = error < 0.02
        return error


@dataclass(frozen=True)
class JudgedRule:
    """Stops by a measure that the caller knows, such as the true error."""

    judge: Callable[[Reals], float]
    tolerance: float

    def __call__(self, u: Reals, pressure: float) -> float:
        return self.judge(u)


class MoveRule:
    """Stops once the next move is likely to be a small share of the longest so far."""

    tolerance = 0.03

    def __init__(self, start: Reals, total: Callable[[float], float], owned: int) -> None:
        self._last, self._total, self._longest = start[:owned].copy(), total, 0.0
        self._length = 0.0
        self._rounding = 1e-13 * math.sqrt(total(float(self._last @ self._last)))

    def __call__(self, u: Reals, pressure: float) -> float:
        move = u[: self._last.size] - self._last
        self._last += move
        before, self._length = self._length, math.sqrt(self._total(float(move @ move)))
        self._longest = max(self._longest, self._length)
        if not math.isfinite(self._length):
            return math.nan
        if self._length <= self._rounding:
            return 0.0
        return _next_move(before, self._length) / self._longest


def _next_move(before: float, last: float) -> float:
    """If the moves go on shrinking as they did."""
    return last * (last / before if before > last else 1.0)


class Verdict:
    """The error against the discrete solution, relative to the norm of u less its mean.

    A forecast from the steps says when to look. What is reported as converged is Newton's
    correction, solved for.
    """

    def __init__(
        self,
        newton: ErrorMeasure,
        norm: H1Norm,
        size: Callable[[Reals, float], Reals],
        start: Reals,
        tolerance: float,
        max_steps: int,
    ) -> None:
        self.newton, self.tolerance = newton, tolerance
        self._norm, self._size_of, self._max_steps = norm, size, max_steps
        self._last, self._last_move = start, 0.0
        self._size, self._is_size_known = np.zeros(2), False
        self._step, self._next_check, self._scale = 0, FIRST_CHECK, 1.0

    def __call__(self, u: Reals, pressure: float) -> float:
        self._step += 1
        if not self._is_size_known:
            self._size = self._size_of(u, self.tolerance)
        forecast = self._forecast(u)
        error = self._scale * forecast
        self._is_size_known = error < 0.02
        if not math.isfinite(error):
            return math.nan
        if error > self.tolerance and self._step < min(self._next_check, self._max_steps):
            return error
        if error <= self.tolerance and self._is_proven(u):
            return error
        if self._is_size_known:
            self._size = self._size_of(u, self.tolerance)
        error = self.newton(u, pressure, self._size, self.tolerance)
        self._next_check = self._step + self._step // 2 + 2
        self._scale = error / forecast if forecast else 1.0
        return error

    def _forecast(self, u: Reals) -> float:
        before, self._last_move = self._last_move, relative(self._norm(u - self._last), self._size)
        self._last = u.copy()
        return _next_move(before, self._last_move)

    def _is_proven(self, u: Reals) -> bool:
        return False


class NoiseVerdict(Verdict):
    """For operators whose rounding is unknown, as that of 1 - u inside a form is.

    An answer that is constant but for rounding has no norm to be judged against. It shows as moves
    that no longer shrink, and are about as large as all of u less its mean. Such an answer is
    converged if Newton's correction is no larger than those moves.
    """

    _move = math.inf  # the last one, in the maximum norm

    def __call__(self, u: Reals, pressure: float) -> float:
        if not self._step:
            # In a form, a u near zero is rounded against constants such as 1, or against its start.
            self._least_height = _NEAR_ZERO * min(self._height(self._last), 1.0)
        before, self._move = self._move, self._height(u - self._last)
        height = max(self._height(u), self._least_height)
        is_noise = before <= self._move <= min(self.tolerance, _MOST_NOISE) * height
        noise = self._norm(u - self._last) if is_noise else None
        error = super().__call__(u, pressure)
        if noise is None or error <= self.tolerance or relative(self._norm.size(u), noise) > _FLAT:
            return error
        return self.newton(u, pressure, _NOISE_MARGIN * noise / self.tolerance, self.tolerance)

    def _height(self, v: Reals) -> float:
        return self._norm.laplacian.layout.greatest(np.abs(v).max(initial=0.0))


class EnergyVerdict(Verdict):
    """Where the operator is near the Laplacian and multigrid works, the defect is the error.

    If the steps bear that out, it spares the solve for Newton's correction.
    """

    def use(self, rule: DefectRule, defect: Defect, least_diffusion: float, reach: float) -> None:
        """`reach` is how many times a local force's effect can exceed its local norm."""
        self._rule, self._defect, self._reach = rule, defect, reach
        rule.unit = math.sqrt(least_diffusion)
        self._defects: list[float] = []

    def __call__(self, u: Reals, pressure: float) -> float:
        error, self._last = super().__call__(u, pressure), u  # each step makes a new array
        return error

    def _forecast(self, u: Reals) -> float:
        self._defects.append(self._rule(u, 0.0))
        return relative(np.array([self._defects[-1]]), self._size[:1])

    def _is_proven(self, u: Reals) -> bool:
        *earlier, defect = self._defects
        if not defect:
            return True
        if not earlier or defect > _FAST * earlier[-1] or self._scale != 1:
            return False
        smooth = self._norm.l2(u - self._last) * defect / earlier[-1]
        pull = self._reach * self._defect.pull / self._rule.unit
        return relative(np.array([pull, smooth]), self._size) <= 3 * self.tolerance
