"""Nested iteration: each level starts from the answer of the one below."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from obstacle.compiled import Flags, IndexTable, Reals, RealTable, interpolate, kernel, piece
from obstacle.fem.nonlinear import FormOperator
from obstacle.fem.operators import EnergyOperator, LinearOperator
from obstacle.fem.solvability import reachable
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.transfer import Transfer
from obstacle.multigrid.volume import Volume
from obstacle.solver.defect import Defect
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.inclusion import Inclusion, corollary
from obstacle.solver.iteration import Observer, Row, iterate
from obstacle.solver.metrics.base import DirichletNodes, MultigridMetric
from obstacle.solver.metrics.hessian import HessianMetric
from obstacle.solver.metrics.linear import ConvectionMetric, EnergyMetric, LinearMetric
from obstacle.solver.metrics.newton import h1_gram
from obstacle.solver.stopping import DefectRule, MoveRule, StoppingRule

_MOST_STEPS = 30  # a coarse level only supplies a start, and may have no solution of its own
_TUNINGS = 3
_SHARE = 0.3  # of its own discretisation error, at which a coarse level stops


@dataclass(frozen=True)
class Start:
    u: Reals
    pressure: float = 0.0
    is_prolonged: bool = False
    is_near: bool = False  # whether it comes from the same equation, not from its linearisation


@dataclass
class NestedIteration:
    observer: Observer
    dimension: int
    levels: list[Row] = field(default_factory=list)  # the counts of those solved, coarsest first

    def start(
        self, problem: DiscreteProblem, metric: MultigridMetric, origin: Reals | float, meshes: int
    ) -> Start:
        """The first `meshes` levels below are meshes.

        `origin` gets the boundary data, but is not clipped: no coarse level could undo the kinks.
        """
        base = problem.with_boundary_data(origin)
        if len(metric.multigrid.transfers) < 2:
            start = None
        elif isinstance(metric, LinearMetric):
            start = self._from_correction(problem, metric, base)
        elif isinstance(problem.operator, FormOperator):
            start = self._projected(problem, metric, origin, base)
        elif meshes:
            start = self._from_mesh(problem, metric, base, meshes)
        else:
            start = self._flattened(problem, metric, base)
        return start or Start(problem.bounds.clip(base))

    def _projected(
        self, problem: DiscreteProblem, metric: MultigridMetric, origin: Reals | float, base: Reals
    ) -> Start | None:
        """The nearest function in H1 that meets the constraints, which has no needless kinks."""
        assert isinstance(problem.operator, FormOperator)
        if not problem.layout.total(float((problem.bounds.clip(base) != origin).any())):
            return None
        gram = problem.operator.form.space.laplacian
        if problem.operator.floating is not None:
            gram = h1_gram(problem.operator)
        load = gram @ np.broadcast_to(origin, base.shape).copy()
        return self._from_linear(problem, metric, LinearOperator(matrix=gram, load=load), base)

    def _flattened(
        self, problem: DiscreteProblem, metric: MultigridMetric, base: Reals
    ) -> Start | None:
        """With plain diffusion in place of a nonlinear energy, which algebraic levels take.

        For a p-Laplacian, the diffusion is tuned to the slopes that it leads to.
        """
        operator = problem.operator
        assert isinstance(operator, EnergyOperator)
        energy = operator.gradient_energy
        slope, p, flat = energy.law.slope, energy.law.p, np.zeros(base.size)
        for _ in range(1 if energy.law.is_area else _TUNINGS):
            matrix = operator.derivative(flat, energy.no_fluxes(), slope)
            linear = LinearOperator(matrix=matrix, load=operator.load)
            start = self._from_linear(problem, metric, linear, base)
            if start is None or energy.law.is_area or not (found := energy.mean_slope(start.u)):
                break
            slope *= (found / slope) ** min(1 / (p - 1), 1.0)
        return start

    def _from_linear(
        self, problem: DiscreteProblem, like: MultigridMetric, operator: LinearOperator, base: Reals
    ) -> Start | None:
        kind = EnergyMetric if like.multigrid.top.is_symmetric else ConvectionMetric
        metric = kind(like.multigrid, like.boundary, like.floor)
        metric.assign(operator.matrix)
        start = self._from_correction(replace(problem, operator=operator), metric, base)
        return start and replace(start, is_near=False)

    def _from_correction(
        self, problem: DiscreteProblem, metric: LinearMetric, base: Reals
    ) -> Start | None:
        """The coarse problem is the Galerkin problem for a correction to `base`, with the bounds
        at the nodes that it keeps. So it needs no mesh, and `base` can be an earlier answer."""
        transfer, inside = metric.multigrid.transfers[0], ~problem.dirichlet
        metric.multigrid.truncate(inside)
        below, forces = metric.below(), problem.operator(base)
        forces *= inside
        operator = LinearOperator(
            matrix=below.multigrid.top.matrix, load=-transfer.restrict(forces)
        )
        bounds = problem.bounds.map(lambda side: transfer.inject(side - base))
        volume = problem.volume
        if volume is not None:
            target = volume.target - problem.layout.total(volume.weights @ base)
            volume = _reachable(transfer.restrict(volume.weights), target, bounds, transfer)
        zero = np.zeros(transfer.coarse.layout.size)
        coarse = DiscreteProblem(
            transfer.coarse.layout, operator, bounds, below.pinned, zero, volume
        )
        return self._solve(coarse, below, 0, transfer, problem, base)

    def _from_mesh(
        self, problem: DiscreteProblem, metric: MultigridMetric, base: Reals, meshes: int
    ) -> Start | None:
        """The coarse problem is the same equation on the coarser mesh."""
        assert isinstance(problem.operator, EnergyOperator)
        transfer, layout = metric.multigrid.transfers[0], metric.multigrid.levels[1].layout
        dirichlet = transfer.inject(problem.dirichlet.astype(np.float64)) > 0
        bounds, values = problem.bounds.map(transfer.inject), transfer.inject(base)
        volume = problem.volume
        if volume is not None:
            weights = transfer.restrict(volume.weights)
            target = volume.target - layout.total(weights @ (values * dirichlet))
            volume = _reachable(weights * ~dirichlet, target, bounds, transfer)
        operator = problem.operator.coarsened(transfer)
        coarse = DiscreteProblem(layout, operator, bounds, dirichlet, values, volume)
        floor = None if metric.floor is None else transfer.restrict(metric.floor)
        below = HessianMetric(
            metric.multigrid.below(), DirichletNodes.fixed(layout, dirichlet), floor
        )
        data = np.where(problem.dirichlet, base, 0.0)
        return self._solve(coarse, below, meshes - 1, transfer, problem, data)

    def _solve(
        self,
        coarse: DiscreteProblem,
        metric: MultigridMetric,
        meshes: int,
        transfer: Transfer,
        fine: DiscreteProblem,
        base: Reals,
    ) -> Start | None:
        """`base` plus the prolonged answer of `coarse`; None if that has none."""
        start = self.start(coarse, metric, coarse.values, meshes)
        metric.begin(coarse, start.u, start.is_near)
        rule = self._rule(coarse, metric, start.u)
        inclusion = Inclusion(coarse, metric, start.is_prolonged, start.pressure)
        observer = Observer(interrupted=self.observer.interrupted)
        result = iterate(
            inclusion, corollary(inclusion), start.u, None, rule, _MOST_STEPS, observer
        )
        self.levels.append(result.counts)
        gained = result.history[-1]["residual"] <= max(
            rule.tolerance, 0.5 * result.history[0]["residual"]
        )
        if result.has_no_solution or not gained:
            return None
        u = prolong_solution(transfer, coarse.bounds, result.u, fine, base)
        return Start(u, result.pressure, True, True)

    def _rule(
        self, problem: DiscreteProblem, metric: MultigridMetric, start: Reals
    ) -> StoppingRule:
        if (
            not isinstance(metric, EnergyMetric)
            or problem.volume
            or metric.multigrid.nearly_singular
        ):
            return MoveRule(start, problem.layout.total, problem.layout.owned)
        rule = DefectRule(Defect(problem, metric.multigrid), problem.operator, 2 / self.dimension)
        rule.tolerance = _SHARE * rule.of_start(start, problem.operator(start))
        return rule


def prolong_solution(
    transfer: Transfer, coarse_bounds: Bounds, answer: Reals, fine: DiscreteProblem, base: Reals
) -> Reals:
    """base + the prolonged answer. A node starts on a bound that all its parents touch, unless
    that bound lies further off than the answer's whole relief, as in a hole."""
    layout = transfer.coarse.layout
    layout.update(answer)
    relief = layout.greatest(answer.max(initial=-np.inf)) - layout.least(answer.min(initial=np.inf))
    x = np.empty_like(base)
    _prolong(
        *(transfer.parents, transfer.weights, answer, *coarse_bounds.arrays, relief),
        *(fine.dirichlet, base, *fine.bounds.arrays, x),
    )
    return x


def _reachable(weights: Reals, target: float, bounds: Bounds, transfer: Transfer) -> Volume | None:
    """A coarse level may hold less than the fine one."""
    total = transfer.coarse.layout.total
    if not total(np.abs(weights).sum()):
        return None
    return Volume(weights, float(np.clip(target, *total(reachable(weights, bounds)))))


@piece
def _all_touch(parents: IndexTable, i: int, answer: Reals, bound: Reals) -> bool:
    for m in range(parents.shape[1]):  # noqa: SIM110  (Numba has no generators)
        if answer[parents[i, m]] != bound[parents[i, m]]:
            return False
    return True


@kernel
def _prolong(
    parents: IndexTable,
    weights: RealTable,
    answer: Reals,
    coarse_lower: Reals,
    coarse_upper: Reals,
    relief: float,
    fixed: Flags,
    base: Reals,
    lower: Reals,
    upper: Reals,
    x: Reals,
) -> None:
    for i in range(x.size):
        value = base[i] if fixed[i] else base[i] + interpolate(parents, weights, i, answer)
        if lower.size and value - lower[i] <= relief * _all_touch(parents, i, answer, coarse_lower):
            value = lower[i]
        if upper.size and upper[i] - value <= relief * _all_touch(parents, i, answer, coarse_upper):
            value = upper[i]
        x[i] = value
