"""One level's problem as a monotone inclusion, and the methods of `fbhf_core` that solve it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import fbhf_core as core
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.fem.sobolev import Trace
from obstacle.multigrid.projection import Projection
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.metrics.base import MultigridMetric

_SHARE = 0.98  # of a strict bound on a step
_MOST_CYCLES = 4


class GradientSolve(core.Resolvent):
    """The resolvent of the constraints' normal cone: a gradient step, then the projection."""

    def __init__(self, projection: Projection, pressure: float) -> None:
        self.projection, self.pressure = projection, pressure

    def backward(self, x: Reals, force: Reals, step: float = 1.0) -> Reals:
        self.projection.pressure = step * self.pressure
        if step == 1:  # negate in place and back, because fresh memory costs more than that
            y = self.projection(x, np.negative(force, out=force))
            np.negative(force, out=force)
        else:
            y = self.projection(x, -step * force)
        self.pressure = self.projection.pressure / step
        return y

    def add_cycle(self) -> None:
        cycles = self.projection.cycles
        self.projection.cycles = max(cycles, min(cycles + 1, _MOST_CYCLES))


class Inclusion:
    """0 in N(u) + C1 u + C2 u + T* N_psi(T u), with N the normal cone of bounds and volume."""

    def __init__(
        self,
        problem: DiscreteProblem,
        metric: MultigridMetric,
        prolonged: bool = False,
        pressure: float = 0.0,
    ) -> None:
        self.discrete, self.metric = problem, metric
        self.nodes = metric.boundary.owned
        self.psi = problem.values[self.nodes]
        self.A = GradientSolve(metric.projection(problem, prolonged), pressure)
        skew = problem.operator.skew
        C2 = None if skew is None else core.Lipschitz(skew.__matmul__, metric.delta)
        C1 = core.Cocoercive(partial(metric.gradient, problem), metric.beta)
        self.primal_metric = metric.primal_metric(problem, self.A.projection, self.A.backward)
        self.K = metric.delta if self.primal_metric is None else 0.0

        self.trace: Trace | None = None
        duals = []
        if metric.boundary.has_multiplier:
            # What sigma = beta leaves for the trace; with strong convection, a modest share.
            needed = 1 / core.largest_step(metric.beta, self.K)
            self.trace, G = metric.trace(_SHARE * max(1 / metric.beta - needed, 0.2 * needed))
            duals.append(core.Dual(self.trace, space=G, shift=self.psi))
        self.problem = core.PrimalDual(metric.space(), self.A, C1, C2, duals)

    def duals_for(self, forces: Callable[[], Reals]) -> list[Reals]:
        """The multiplier that balances `forces` on the boundary."""
        return [dual.space.riesz(-forces()[self.nodes]) for dual in self.problem.duals]

    def onto_boundary_data(self, u: Reals) -> Reals:
        return u + self.metric.extension(self.psi - u[self.nodes])

    def steps(self) -> tuple[float, float]:
        """sigma and the relaxation, both within the Corollary's bounds.

        At sigma = beta a step solves the part of the equation that the metric holds outright.
        """
        beta, norms = self.metric.beta, [dual.L.norm or 0.0 for dual in self.problem.duals]
        sigma = min(beta, 0.999 * core.largest_sigma(beta, self.K, norms))
        return sigma, _SHARE * core.largest_relaxation(sigma, norms) if norms else sigma

    def acceleration(self, mixing: float = 1.0) -> core.Anderson | None:
        options = self.metric.acceleration(self.discrete)
        return options and replace(options, mixing=mixing, on_refusal=self.A.add_cycle)


@dataclass(frozen=True)
class Stepper:
    """A method of `fbhf_core` with its steps, and what accelerates it."""

    method: Any
    acceleration: core.Anderson | None = None


type Method = Callable[[Inclusion], Stepper]


def corollary(inclusion: Inclusion) -> Stepper:
    """Its points move all the way to the resolvents' outputs, which is beyond the theorem.

    Under Anderson's safeguard the legal, shorter step remains the fall-back.
    """
    sigma, relaxation = inclusion.steps()
    acceleration = inclusion.acceleration(mixing=sigma / relaxation)
    if acceleration is None:
        return Stepper(
            core.Corollary(sigma, 1.0, sigma, metric=inclusion.primal_metric, check_steps=False)
        )
    return Stepper(
        core.Corollary(sigma, 1.0, relaxation, metric=inclusion.primal_metric), acceleration
    )


def condat_vu(inclusion: Inclusion) -> Stepper:
    _require_no_skew(inclusion)
    sigma = inclusion.steps()[0]
    return Stepper(core.CondatVu(sigma, sigma), inclusion.acceleration())


def tseng(inclusion: Inclusion) -> Stepper:
    return Stepper(core.Tseng(), inclusion.acceleration())


def three_operator(inclusion: Inclusion, projects: bool = False) -> Stepper:
    project = inclusion.onto_boundary_data if projects and inclusion.trace else None
    return Stepper(core.FBHF(inclusion.steps()[0], project), inclusion.acceleration())


def plain_corollary(inclusion: Inclusion) -> Stepper:
    """As printed. This and the other plain methods take the library's steps, and no aid."""
    return Stepper(core.Corollary())


def plain_condat_vu(inclusion: Inclusion) -> Stepper:
    _require_no_skew(inclusion)
    return Stepper(core.CondatVu())


def plain_tseng(inclusion: Inclusion) -> Stepper:
    return Stepper(core.Tseng())


def plain_three_operator(inclusion: Inclusion, projects: bool = False) -> Stepper:
    return Stepper(
        core.FBHF(None, inclusion.onto_boundary_data if projects and inclusion.trace else None)
    )


def _require_no_skew(inclusion: Inclusion) -> None:
    if inclusion.problem.C2 is not None:
        raise InputError(
            "method 'condat-vu' cannot solve a problem with convection: its theory needs a "
            "cocoercive operator, and convection is only monotone. Use 'fbhf' or 'tseng'."
        )
