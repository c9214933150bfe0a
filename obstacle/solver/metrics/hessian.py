"""The metric of a nonlinear energy: its Hessian, renewed while that matters."""

from __future__ import annotations

import math
from collections.abc import Callable

import fbhf_core as core
from obstacle.compiled import Reals
from obstacle.fem.operators import EnergyOperator
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.multigrid.projection import Projection
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.metrics.base import MultigridMetric, Resolvent
from obstacle.solver.metrics.line_search import Line

_STALE = 0.05  # a Hessian that is off by more than this share is renewed
_QUADRATIC = 0.1  # a step that changes it by less needs no line search
# Slopes over two make the Hessian too anisotropic for one cycle. On those, and in a long run, a
# Krylov method reduces each step's residual tenfold.
_STEEP_FLUX, _CYCLES, _REDUCTION = 0.9, 7, 0.1


class HessianMetric(MultigridMetric):
    """Chan, Golub and Mulet's primal-dual Hessian, which takes long steps on steep slopes.

    With convection it has the operator's skew part too, so K = 0.
    """

    delta = math.inf  # never needed
    _hessian: SparseMatrix
    _point: Reals  # where it was taken
    _fluxes: Reals
    _error = 0.0  # of the fluxes, against the point's own
    _travelled = 0.0  # since then, by `GradientEnergy.distance`
    _is_steep = True

    def primal_metric(
        self, problem: DiscreteProblem, projection: Projection, resolvent: Resolvent
    ) -> Callable[[int, Reals], core.PrimalMetric]:
        operator = _nonlinear(problem)

        def damped(x: Reals, force: Reals) -> Reals:
            y = resolvent(x, force)
            self._travelled += (distance := operator.gradient_energy.distance(x, y))
            if distance <= _QUADRATIC:
                return y
            line = Line(problem, x, y, force, projection.pressure)
            return line.point(line.search(extends=operator.gradient_energy.law.p > 2))

        metric = core.PrimalMetric(damped, K=0)

        def at(step: int, x: Reals) -> core.PrimalMetric:
            if step and max(self._travelled, self._error) > _STALE:
                operator.gradient_energy.update_fluxes(self._fluxes, self._point, x)
                self._renew(operator, x, self._travelled**2)
            projection.reduction = _REDUCTION if self._is_steep or step >= _CYCLES else 0.0
            return metric

        return at

    def begin(self, problem: DiscreteProblem, u: Reals, is_near: bool) -> None:
        """Far from the solution, the first step is that of lagged diffusion."""
        operator = _nonlinear(problem)
        self._fluxes = operator.gradient_energy.no_fluxes()
        if is_near:
            operator.gradient_energy.update_fluxes(self._fluxes, u, u)
        blur = 0.0 if is_near else operator.gradient_energy.law.slope
        self._renew(operator, u, 0.0 if is_near else 1.0, blur)

    def acceleration(self, problem: DiscreteProblem) -> None:
        return None

    def derivative(self, problem: DiscreteProblem, u: Reals) -> SparseMatrix:
        operator = _nonlinear(problem)
        if not max(operator.gradient_energy.distance(self._point, u), self._error) <= _STALE:
            operator.gradient_energy.update_fluxes(self._fluxes, u, u)
            self._renew(operator, u, 0.0)
        return self.with_floor(self._hessian)

    def _renew(self, operator: EnergyOperator, u: Reals, error: float, blur: float = 0.0) -> None:
        self._point, self._error, self._travelled = u.copy(), error, 0.0
        flux = max(self._fluxes.max(initial=0.0), -self._fluxes.min(initial=0.0))
        self._is_steep = error >= 1 or self.multigrid.top.layout.greatest(flux) > _STEEP_FLUX
        self._hessian = operator.derivative(u, self._fluxes, blur)
        self.assign(self._hessian)


def _nonlinear(problem: DiscreteProblem) -> EnergyOperator:
    assert isinstance(problem.operator, EnergyOperator)
    return problem.operator
