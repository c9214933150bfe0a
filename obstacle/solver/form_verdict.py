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
from obstacle.fem.operators import Operator
from obstacle.fem.user_form import UserForm
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.norms import H1Norm, relative

_EPSILON = math.ulp(1.0)
# Of the sum of the magnitudes of a row's terms. Two ways to add them up differ by less.
_ROUNDING = 64 * _EPSILON
_MATRIX_ERROR = 1e-6  # of a row: a matrix that is this near can measure the rest of its error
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
        last digits of the matrix and the load. Against a flow even those can matter, so there the
        difference must be small beside the load too.
        """
        problem, total = self.problem, self.problem.layout.total
        difference = np.where(problem.dirichlet, 0.0, self.forces - problem.operator(self.u))
        if total(float(not (np.abs(difference) <= self._rounding).all())):
            return difference
        if problem.operator.is_symmetric:
            return None
        load = total(np.abs(problem.operator.load).sum())
        return difference if total(np.abs(difference).sum()) > self.tolerance * load else None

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


def has_matrix_of(form: UserForm, operator: Operator) -> bool:
    """Whether a linear `operator` acts on rough values as the form does.

    The answer cannot show that: a region that is wrongly taken for rigid hardly deforms, and then
    hides any force that would deform it.
    """
    layout, load = form.space.layout, operator.load
    rough = np.random.default_rng(layout.comm.rank).random(layout.size)
    magnitudes = form.row_magnitudes(rough)
    deflections = np.divide(np.abs(load), magnitudes, out=np.zeros_like(load), where=magnitudes > 0)
    height = layout.greatest(deflections.max(initial=0.0)) or 1.0  # the load must not drown it
    rough *= height
    difference = form.forces(rough) - (operator.jacobian(rough) @ rough - load)
    is_close = np.abs(difference) <= _MATRIX_ERROR * (height * magnitudes + np.abs(load))
    return not layout.total(float(not is_close.all()))


def answer_size(norm: H1Norm, u: Reals, start: Reals, cells: float, tolerance: float) -> Reals:
    """The norm of u less its mean, but no less than the rounding of its heights calls for.

    On a mesh that is so many `cells` across, the last digits of the heights make slopes of their
    own. An answer of zero is reached only to the last digits of the start. That counts up to a
    height of one, so that a start from far away excuses nothing.
    """
    start_height = min(np.abs(start).max(initial=0.0), 1.0)
    height = norm.laplacian.layout.greatest(np.abs(u).max(initial=start_height))
    return norm.size(u, _EPSILON * height * cells / tolerance)
