"""The metrics that are a linear operator's own matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Self

import fbhf_core as core
from obstacle.compiled import Reals
from obstacle.fem.operators import LinearOperator
from obstacle.fem.sobolev import LumpedSpace
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.multigrid.projection import Projection
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.metrics.base import DirichletNodes, MultigridMetric, Resolvent

# A run that needs more steps goes on with W-cycles, and then with a Krylov method around those.
_V_CYCLES, _CYCLES, _REDUCTION = 10, 25, 0.01


class LinearMetric(MultigridMetric):
    def below(self) -> Self:
        """For corrections on the next level. It is valid until this level is solved."""
        multigrid = self.multigrid.below()
        multigrid.top.set_row_sums(multigrid.top.matrix.row_sums())
        return type(self)(multigrid, DirichletNodes.fixed(multigrid.top.layout))

    def derivative(self, problem: DiscreteProblem, u: Reals) -> SparseMatrix:
        assert isinstance(problem.operator, LinearOperator)
        return self.with_floor(problem.operator.derivative)


class EnergyMetric(LinearMetric):
    """A symmetric operator's energy inner product. The plain Corollary runs in it."""

    def acceleration(self, problem: DiscreteProblem) -> core.Anderson:
        # Where the cycle alone gains most of a digit a step, a long memory does not pay.
        return core.Anderson(memory=3, wait=0.1)


class ConvectionMetric(LinearMetric):
    """The operator itself, with upwinding on the coarse levels. It has C2 in it, so K = 0."""

    delta = math.inf  # never needed

    def space(self) -> core.Space:
        """With K = 0, only Anderson acceleration takes inner products, and the diagonal will do."""
        top = self.multigrid.top
        return LumpedSpace(top.layout, top.diagonal)

    def primal_metric(
        self, problem: DiscreteProblem, projection: Projection, resolvent: Resolvent
    ) -> Callable[[int, Reals], core.PrimalMetric]:
        metric = core.PrimalMetric(resolvent, K=0)

        def at(step: int, x: Reals) -> core.PrimalMetric:
            self.multigrid.top.revisits = step >= _V_CYCLES
            projection.reduction = _REDUCTION if step >= _CYCLES else 0.0
            return metric

        return at

    def acceleration(self, problem: DiscreteProblem) -> core.Anderson:
        return core.Anderson(memory=12, wait=0.1)
