"""The last word on an answer to a caller's form belongs to that form, as DOLFINx assembles it.

The iteration stops once Newton's correction for the solver's operator is within the tolerance.
That says something about the caller's problem only if the operator is the caller's F at the
answer, and if the iteration did what it claims. One assembly of F checks both.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from obstacle.compiled import Reals
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.norms import H1Norm, relative

_EPSILON = math.ulp(1.0)
# Of the sum of the magnitudes of a row's terms. Two ways to add them up differ by less.
_ROUNDING = 64 * _EPSILON
_PROMISE = 10  # tolerances: how far a converged answer may be from the discrete solution
_SHIFT = 3  # tolerances: how much of that a difference between the two operators may use


@dataclass(frozen=True, eq=False)
class FormVerdict:
    """On the answer u to `problem`, at which the caller's F has the value `forces`."""

    problem: DiscreteProblem
    u: Reals
    forces: Reals
    row_magnitudes: Reals  # the sum of the absolute values in each row of F's Jacobian
    norm: H1Norm
    size: Reals  # what errors are relative to
    tolerance: float

    def operator_error(self) -> Reals | None:
        """F less the solver's operator, at u. None if rounding explains it in every row.

        Then u solves the caller's problem as well as it does the solver's, but for changes in the
        last digits of the matrix and the load.
        """
        difference = np.where(
            self.problem.dirichlet, 0.0, self.forces - self.problem.operator(self.u)
        )
        is_rounding = np.abs(difference) <= self._rounding
        return difference if self.problem.layout.total(float(not is_rounding.all())) else None

    def is_near(self, corrected: Reals) -> bool:
        """Whether u can stand, given the answer with the `operator_error` taken off the load."""
        return relative(self.norm(corrected - self.u), self.size) <= _SHIFT * self.tolerance

    def is_solution(self) -> bool:
        """Whether u meets the bounds and the boundary values, and they balance F's forces."""
        problem = self.problem
        is_inadmissible = (problem.admissible(self.u) != self.u)[: problem.layout.owned]
        if problem.layout.total(float(is_inadmissible.any())):
            return False
        return self.residual <= _PROMISE * self.tolerance

    @cached_property
    def residual(self) -> float:
        """The projected residual of F, as a relative error: about the least that u can have.

        A force over the sum of the magnitudes in its row is a move that the node or one of its
        neighbours has to make, unless a bound is in the way.
        """
        forces = np.where(self.problem.dirichlet, 0.0, self.forces)
        if self.problem.layout.total(float(not np.isfinite(forces).all())):
            return math.inf
        excess = forces - np.clip(forces, -self._rounding, self._rounding)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            wanted = np.where(excess == 0, 0.0, -excess / self.row_magnitudes)
            moves = self.problem.bounds.map(lambda side: side - self.u).clip(wanted)
            residual = relative(self.norm(moves), self.size)
        return math.inf if math.isnan(residual) else residual

    @cached_property
    def _rounding(self) -> Reals:
        """The error that rounding can leave in each entry of F."""
        height = self.problem.layout.greatest(np.abs(self.u).max(initial=0.0))
        return _ROUNDING * (height * self.row_magnitudes + np.abs(self.problem.operator.load))


def answer_size(norm: H1Norm, u: Reals, start: Reals, cells: float, tolerance: float) -> Reals:
    """The norm of u less its mean, but no less than the rounding of its heights calls for.

    On a mesh that is so many `cells` across, the last digits of the heights make slopes of their
    own. An answer of zero is reached only to the last digits of the start. That counts up to a
    height of one, so that a start from far away excuses nothing.
    """
    start_height = min(np.abs(start).max(initial=0.0), 1.0)
    height = norm.laplacian.layout.greatest(np.abs(u).max(initial=start_height))
    return norm.size(u, _EPSILON * height * cells / tolerance)
