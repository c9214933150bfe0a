"""Telling from the iterates that a problem has no solution, where its data do not show it."""

from __future__ import annotations

import numpy as np

from obstacle.compiled import Reals
from obstacle.fem.operators import EnergyOperator
from obstacle.solver.discrete import DiscreteProblem

UNBOUNDED = "the iterates grow without bound, so the problem may have no solution"
_RISES = 25  # so many steps that go ever higher, and are no nearer the solution
_ADRIFT = 3  # so many steps with a part further off than its own relief can explain


class Runaway:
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
        return UNBOUNDED if is_hopeless and operator.absorption is None else None

    def _is_adrift(self, u: Reals) -> bool:
        operator, bounds = self._problem.operator, self._problem.bounds
        if (parts := operator.floating) is None:
            return False
        low, high = -parts.greatest(-u), parts.greatest(u)
        has_floor, has_lid = np.isfinite(parts.floors_and_lids(bounds))
        is_far = (np.abs(low) > 1e9 * (high - low)) & ~np.where(low > 0, has_lid, has_floor)
        return bool((is_far & ~parts.have_reaction(operator.absorption)).any())
