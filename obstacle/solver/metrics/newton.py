"""The metric of a nonlinear form: its derivative, damped as by Levenberg and Marquardt."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

import fbhf_core as core
from obstacle.compiled import Reals
from obstacle.fem.nonlinear import FormOperator
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.multigrid.projection import Projection
from obstacle.solver.defect import Defect
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.metrics.base import MultigridMetric, Resolvent
from obstacle.solver.metrics.line_search import Line

# Assembling a derivative costs many cycles, so a step repeats them until they gain little.
_CYCLES, _ACCURACY = 6, 0.03
_PLAIN_STEPS, _REDUCTION = 4, 0.1  # after so many steps, a Krylov method goes around each cycle
_FAINT = 1e-13  # of the mean stiffness: the least damping
_CONTRAST = 1e6  # by which that mean may exceed the softest row
_DEGENERATE = 1e-40  # of the mean: rows that are softer still count as having no stiffness
_RELEASE = 6.0  # by which a full step lowers the damping
_HALVINGS = 30


class NewtonMetric(MultigridMetric):
    """The derivative plus `_damping` times the H1 inner product, renewed at every step.

    The damping stands in where the derivative vanishes or is a poor guide, and dies away as steps
    succeed. The metric has the derivative's skew part, so K = 0.
    """

    delta = math.inf  # never needed
    _jacobian: SparseMatrix
    _point: Reals | None = None  # where it was taken
    _damping = 0.0

    def begin(self, problem: DiscreteProblem, u: Reals, is_near: bool) -> None:
        self.gram = h1_gram(_operator(problem))
        self._point, self._damping = None, 0.0
        self._renew(problem, u)

    def gradient(self, problem: DiscreteProblem, u: Reals) -> Reals:
        """A step's rounding may cross a bound, and the form may be undefined there."""
        return problem.operator(problem.bounds.clip(u))

    def primal_metric(
        self, problem: DiscreteProblem, projection: Projection, resolvent: Resolvent
    ) -> Callable[[int, Reals], core.PrimalMetric]:
        def damped(x: Reals, force: Reals) -> Reals:
            line = Line(problem, x, resolvent(x, force), force, projection.pressure)
            if line.descent > 0:
                length = line.search(extends=self.multigrid.top.is_symmetric)
            else:
                length = self._backtrack(problem, line)
            self._adapt_damping(line.direction, max(length, 2.0**-_HALVINGS))
            return line.point(length)

        metric = core.PrimalMetric(damped, K=0)

        def at(step: int, x: Reals) -> core.PrimalMetric:
            if step:
                self._renew(problem, problem.bounds.clip(x))
            projection.cycles, projection.accuracy = _CYCLES, _ACCURACY
            projection.reduction = _REDUCTION if step >= _PLAIN_STEPS else 0.0
            return metric

        return at

    def acceleration(self, problem: DiscreteProblem) -> None:
        return None

    def derivative(self, problem: DiscreteProblem, u: Reals) -> SparseMatrix:
        self._renew(problem, u)
        return self.with_floor(self._jacobian + self.gram.scaled(self._least_damping))

    def _renew(self, problem: DiscreteProblem, u: Reals) -> None:
        total = problem.layout.total
        if self._point is None or total(float(not np.allclose(u, self._point, 1e-15, 0))):
            self._point, self._jacobian = u.copy(), problem.operator.jacobian(u)
        diagonal = self._jacobian.diagonal
        self._least_damping = _FAINT * self._reference_stiffness(np.abs(diagonal)) or 1e-30
        matrix = self._jacobian + self.gram.scaled(max(self._damping, self._least_damping))
        if self.multigrid.top.is_symmetric:  # sweeps need a positive diagonal
            matrix = matrix.shifted(np.maximum(-2 * diagonal, 0.0))
        self.assign(matrix)

    def _reference_stiffness(self, diagonal: Reals) -> float:
        """The mean against the H1 product, unless some rows are far softer.

        A penalty term or a huge capacity would otherwise damp those so much that Newton's
        correction hid their error.
        """
        layout, unit = self.gram.layout, self.gram.diagonal
        mean = layout.total(diagonal.sum()) / layout.total(unit.sum())
        is_stiff = diagonal > 0
        least = layout.least((diagonal[is_stiff] / unit[is_stiff]).min(initial=np.inf))
        return float(min(mean, max(_CONTRAST * least, _DEGENERATE * mean)))

    def _adapt_damping(self, d: Reals, length: float) -> None:
        """After a step that was cut short, half of the stiffness that the metric lacked."""
        if length >= 0.5:
            self._damping /= _RELEASE * length
            return
        products = [d @ (matrix @ d) for matrix in (self.multigrid.top.matrix, self.gram)]
        stiffness, square = self.gram.layout.total(np.array(products))
        if square > 0:
            self._damping += 0.5 * abs(stiffness) / square * (1 / length - 1)

    def _backtrack(self, problem: DiscreteProblem, line: Line) -> float:
        """Where the operator is not monotone along a step, the unbalanced forces have to fall."""
        defect, length = Defect(problem, self.multigrid), 1.0
        first = defect(line.point(0.0), line.forces(0.0))
        for _ in range(_HALVINGS):
            forces = line.forces(length)
            is_defined = math.isfinite(problem.layout.total(forces.sum()))
            if is_defined and (length < 0.01 or defect(line.point(length), forces) <= first):
                return length
            length /= 2
        return 0.0


def h1_gram(operator: FormOperator) -> SparseMatrix:
    space = operator.form.space
    return space.laplacian.shifted(space.weights / space.length**2)


def _operator(problem: DiscreteProblem) -> FormOperator:
    assert isinstance(problem.operator, FormOperator)
    return problem.operator
