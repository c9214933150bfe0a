"""Telling that the iterates run away, and where that shows that there is no solution."""

from __future__ import annotations

import numpy as np

from obstacle.compiled import Reals
from obstacle.fem.nonlinear import FormOperator
from obstacle.fem.operators import EnergyOperator
from obstacle.solver.discrete import DiscreteProblem

RAN_AWAY = (
    "the iterates run away: they grow without bound. If there is a solution, a start nearer to it "
    "may find it"
)
_UNBOUNDED = "the iterates run away as the surface steepens, so the problem may have no solution"
_GROWTH = 1e15  # of the heights or the forces, after which the first ones are lost in rounding
_EARLY_STEPS = 40  # in which a tiny start may grow to its natural size
_LATE_GROWTH = 1e3  # of the heights after those
_RISES = 25  # so many steps that go ever higher, and are no nearer the solution
_ADRIFT = 3  # so many steps with a part further off than its own relief can explain


class Growth:
    """Watches the heights, and the forces too, since exp(u) overflows at modest heights."""

    def __init__(self, problem: DiscreteProblem, start: Reals) -> None:
        self._problem, self._start = problem, start
        self._first_height = self._early_height = self._first_force = self._highest = 0.0
        self._steps = self._records = 0

    def has_run_away(self, u: Reals) -> bool:
        """Call it after each step."""
        problem = self._problem
        height = self._largest(u * ~problem.confined())
        if not self._first_height:
            self._first_height = max(self._largest(u), self._largest(self._start))
        self._steps += 1
        if self._steps <= _EARLY_STEPS:
            self._early_height = max(self._early_height, self._first_height, self._largest(u))
        elif isinstance(problem.operator, FormOperator) and (
            height > _LATE_GROWTH * self._early_height > 0
        ):
            return True  # the other operators are known to grow with u, and may just be slow
        if height <= self._highest:
            return False
        self._highest, self._records = height, self._records + 1
        if not height <= _GROWTH * self._first_height:
            return True
        if self._records % 10:  # the forces are dearer to look at
            return False
        force = self._largest(problem.operator(problem.admissible(u)))
        self._first_force = self._first_force or force
        return force > _GROWTH * self._first_force

    def has_drifted_off(self, u: Reals) -> bool:
        """Whether a part without boundary values has gone far off as a whole. Rounding then stops
        the steps long before the heights overflow."""
        if (parts := self._problem.operator.floating) is None:
            return False
        low, high = -parts.greatest(-u), parts.greatest(u)
        return bool((np.abs(low) > _LATE_GROWTH * (high - low + self._largest(self._start))).any())

    def _largest(self, values: Reals) -> float:
        return self._problem.layout.greatest(np.abs(values).max(initial=0.0))


class Runaway:
    """For the two kinds of problem whose iterates can show that there is no solution."""

    def __init__(self, problem: DiscreteProblem, start: Reals) -> None:
        self._problem, self._last = problem, start
        self._height, self._rises, self._adrift = 0.0, 0, 0

    def __call__(self, u: Reals, step: int, is_stalled: bool) -> str | None:
        """The reason to give up, if there is one."""
        problem, operator = self._problem, self._problem.operator
        if operator.skew is not None and problem.volume is None:
            self._adrift = self._adrift + 1 if self._is_adrift(u) else 0
            if self._adrift >= _ADRIFT:
                return (
                    "the problem has no solution: the load, as the flow weighs it, pushes the "
                    "membrane towards a side on which nothing holds it"
                )
        if not (isinstance(operator, EnergyOperator) and operator.gradient_energy.law.is_area):
            return None
        height = problem.layout.greatest(np.abs(u).max(initial=0.0))
        self._rises = self._rises + 1 if height > (1 + 0.3 / step) * self._height else 0
        last, self._last, self._height = self._last, u, height
        direction = problem.recession(u - last) if self._rises else None
        if direction is not None and operator.sinks_along(direction):
            return (
                "the problem has no solution: the load and the fluxes are more than a minimal "
                "surface can carry, which is the diffusion times the length of any cut"
            )
        is_hopeless = self._rises >= _RISES and is_stalled
        return _UNBOUNDED if is_hopeless and operator.absorption is None else None

    def _is_adrift(self, u: Reals) -> bool:
        operator, bounds = self._problem.operator, self._problem.bounds
        if (parts := operator.floating) is None:
            return False
        low, high = -parts.greatest(-u), parts.greatest(u)
        has_floor, has_lid = np.isfinite(parts.floors_and_lids(bounds))
        is_far = (np.abs(low) > 1e9 * (high - low)) & ~np.where(low > 0, has_lid, has_floor)
        is_far &= parts.sums(np.abs(operator.load)) > 0  # else it may just be constant
        return bool((is_far & ~parts.have_reaction(operator.absorption)).any())
