"""Nested iteration: the problem on each level, and the way from one level's answer to the next.

A coarse problem is the Galerkin problem for a correction to the fine starting point, with the
bounds taken at the nodes that the level keeps. So levels need no meshes, and the starting point
can be the boundary data alone or the answer to a neighbouring problem.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from obstacle.compiled import Flags, IndexTable, Reals, RealTable, interpolate, kernel, piece
from obstacle.fem.energy import Quadratic
from obstacle.fem.solvability import reachable, volume_weights
from obstacle.mesh.layout import Layout
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.matrix import Matrix
from obstacle.multigrid.transfer import Transfer
from obstacle.solver.constants import Constants
from obstacle.solver.metric import Metric
from obstacle.solver.system import System

type Operator = Callable[[Reals], Reals]


@dataclass(frozen=True)
class Stage:
    """Find u within `bounds`, where gradient(u) + skew u is balanced by the constraints."""

    level: int
    quadratic: Quadratic
    excess: Operator | None  # the gradient of what the energy has beyond the quadratic
    skew: Matrix | None
    bounds: Bounds
    dirichlet: Flags
    volume: tuple[Reals, float] | None  # weights and target

    @property
    def layout(self) -> Layout:
        return self.quadratic.matrix.layout

    def gradient(self, u: Reals) -> Reals:
        gradient = self.quadratic.gradient(u)
        if self.excess is not None:
            gradient += self.excess(u)
        return gradient

    def forces(self, u: Reals) -> Reals:
        forces = self.gradient(u)
        if self.skew is not None:
            forces += self.skew @ u
        return forces


def finest_stage(system: System, metric: Metric, constants: Constants) -> Stage:
    space, conditions, volume = system.space, system.conditions, None
    if (target := system.problem.volume) is not None:
        weights = volume_weights(space, conditions)
        if space.total(np.abs(weights)):
            volume = weights, target - space.total(space.integrals * conditions.values)
    quadratic = system.quadratic
    if metric.paper and constants.symmetric and system.operators.remainder is not None:
        matrix = constants.symmetric[0]  # without the inflow term, which no weight outweighs here
        quadratic = Quadratic(matrix, matrix.row_sums(), conditions.load)
    excess = None if system.excess is None else system.excess.gradient
    return Stage(
        0, quadratic, excess, system.operators.skew, conditions.bounds, conditions.dirichlet, volume
    )


def coarse_stages(fine: Stage, start: Reals, metric: Metric, constants: Constants) -> list[Stage]:
    """From the level under the finest down to the last that has a level below it."""
    free, total = ~fine.dirichlet, fine.layout.total
    load = fine.quadratic.gradient(start)
    if fine.skew is not None:
        load += fine.skew @ start
    load[fine.dirichlet] = 0.0
    np.negative(load, out=load)
    bounds = fine.bounds.map(lambda side: side - start)
    weights, target = fine.volume or (None, 0.0)
    if weights is not None:
        target -= total(weights @ start)

    stages = []
    for level, transfer in enumerate(metric.transfers[:-1], start=1):
        load = transfer.restrict(load)
        bounds, volume = bounds.map(transfer.inject), None
        if weights is not None:
            weights = transfer.restrict(weights)
            volume = weights, float(np.clip(target, *total(reachable(weights, bounds))))
        matrix = metric.multigrid.levels[level].matrix
        if constants.symmetric is not None:
            matrix = constants.symmetric[level]
        excess = fine.excess and _from_finest(fine.excess, start, free, metric.transfers[:level])
        quadratic = Quadratic(matrix, matrix.row_sums(), load)
        skew = None if constants.skew is None else constants.skew[level]
        nowhere = np.zeros(matrix.layout.size, np.bool_)
        stages.append(Stage(level, quadratic, excess, skew, bounds, nowhere, volume))
    return stages


def carry_up(transfer: Transfer, coarse: Stage, answer: Reals, fine: Stage, base: Reals) -> Reals:
    """base + the prolonged answer. A node starts on a bound that all its parents touch."""
    transfer.coarse.layout.update(answer)
    x = np.empty_like(base)
    tables = transfer.parents, transfer.weights
    _carry(*tables, answer, *coarse.bounds.arrays, fine.dirichlet, base, *fine.bounds.arrays, x)
    return x


def _from_finest(
    operator: Operator, start: Reals, free: Flags, transfers: Sequence[Transfer]
) -> Operator:
    def coarse(c: Reals) -> Reals:
        for transfer in reversed(transfers):
            c = transfer.prolong(c)
        f = operator(start + free * c) * free
        for transfer in transfers:
            f = transfer.restrict(f)
        return f

    return coarse


@piece
def _inherits(parents: IndexTable, i: int, answer: Reals, below: Reals, bound: Reals) -> bool:
    for m in range(parents.shape[1]):
        if answer[parents[i, m]] != below[parents[i, m]]:
            return False
    return bool(np.isfinite(bound[i]))


@kernel
def _carry(
    parents: IndexTable,
    weights: RealTable,
    answer: Reals,
    coarse_lower: Reals,
    coarse_upper: Reals,
    fixed: Flags,
    base: Reals,
    lower: Reals,
    upper: Reals,
    x: Reals,
) -> None:
    for i in range(x.size):
        value = base[i] if fixed[i] else base[i] + interpolate(parents, weights, i, answer)
        if lower.size and (value < lower[i] or _inherits(parents, i, answer, coarse_lower, lower)):
            value = lower[i]
        if upper.size and (value > upper[i] or _inherits(parents, i, answer, coarse_upper, upper)):
            value = upper[i]
        x[i] = value
