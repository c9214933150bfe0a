"""One level's obstacle problem as a monotone inclusion, and the method that solves it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import fbhf_core as core
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.fem.sobolev import BoundarySpace, Trace, Volume
from obstacle.multigrid.projection import Projection
from obstacle.solver.constants import Constants, extreme_eigenvalues
from obstacle.solver.metric import PAPER_ACCURACY, Metric
from obstacle.solver.stages import Stage
from obstacle.solver.system import System

_SHARE = 0.98  # of a strict bound on a step
_MOST_CYCLES = 4


class GradientSolve(core.Resolvent):
    """The resolvent of the bounds' normal cone: a gradient step in H1, then the projection."""

    def __init__(self, projection: Projection, accurate: bool) -> None:
        self._projection = projection
        self.cycles, self.accuracy = (100, PAPER_ACCURACY) if accurate else (1, 0.0)

    def backward(self, x: Reals, force: Reals, step: float) -> Reals:
        return self._projection(x, -step * force, self.cycles, self.accuracy)

    def work_harder(self) -> None:
        self.cycles = max(self.cycles, min(self.cycles + 1, _MOST_CYCLES))


class Inclusion:
    """0 in N_bounds(u) + C1 u + C2 u + T* N_psi(T u) + (the volume's term)."""

    def __init__(
        self,
        system: System,
        metric: Metric,
        constants: Constants,
        stage: Stage,
        prolonged: bool = False,
    ) -> None:
        self._metric, self._stage, self._constants = metric, stage, constants
        finest = stage.level == 0
        self.H = metric.H(stage.level)
        self.nodes = metric.nodes if finest else metric.nodes[:0]
        self.psi = system.conditions.values[self.nodes]
        pinned = metric.pinned if finest else stage.dirichlet
        projection = Projection(metric.multigrid, stage.level, stage.bounds, pinned, prolonged)
        self.A = GradientSolve(projection, metric.paper)

        self.trace: Trace | None = None
        self.volume: Volume | None = None
        self._duals: list[core.Dual] = []
        # The duals' spaces are scaled so that together their maps have this norm.
        coupling = _SHARE * self._coupling()
        has_trace = finest and not metric.strong
        if has_trace:
            self._add_trace(system, coupling if stage.volume is None else 0.2 * coupling)
        if stage.volume is not None:
            weights, target = stage.volume
            representer = metric.H(stage.level, 0.03).riesz(weights)
            norm = coupling * math.sqrt(1 - 0.2**2 * has_trace)
            self.volume = Volume(self.H, weights, representer, norm)
            self._duals.append(core.Dual(self.volume, space=self.volume.space, shift=[target]))

        C2 = None if stage.skew is None else core.Lipschitz(stage.skew.__matmul__, constants.delta)
        C1 = core.Cocoercive(self._gradient, constants.beta)
        self.problem = core.PrimalDual(self.H, self.A, C1, C2, self._duals)
        # Where C1 is S and nothing else acts, steps converge as fast as the cycle does.
        beyond = constants.symmetric, stage.excess, stage.skew, stage.volume
        self.brisk = all(part is None for part in beyond)

    def method(self, name: str) -> tuple[Any, float]:
        """The method with its steps, and the mixing that undoes its under-relaxation."""
        if name == "condat-vu" and self._stage.skew is not None:
            raise InputError(
                "method 'condat-vu' cannot solve a problem with convection: its theory needs a "
                "cocoercive operator, and convection is only monotone. Use 'fbhf' or 'tseng'."
            )
        if name == "tseng":
            return core.Tseng(), 1.0
        if self._metric.paper:
            sigma = relaxation = None
        else:
            # At sigma = beta a step solves the symmetric part of the equation outright.
            beta, norms = self._constants.beta, [dual.L.norm or 0.0 for dual in self._duals]
            sigma = min(beta, 0.999 * core.largest_sigma(beta, self._constants.delta, norms))
            relaxation = _SHARE * core.largest_relaxation(sigma, norms) if norms else sigma
        if name == "condat-vu":
            return core.CondatVu(sigma, sigma), 1.0
        if name in ("three-operator", "projected"):
            projected = name == "projected" and self.trace is not None
            return core.FBHF(sigma, self._onto_boundary_data if projected else None), 1.0
        return core.Corollary(sigma, 1.0, relaxation), (sigma or 1.0) / (relaxation or 1.0)

    def duals_for(self, forces: Callable[[], Reals], pressure: float) -> list[Reals]:
        """The multipliers that balance `forces` on the boundary, and the volume's `pressure`."""
        functionals = [-forces()[self.nodes]] if self.trace else []
        functionals += [np.array([pressure])] if self.volume else []
        return [d.space.riesz(f) for d, f in zip(self._duals, functionals, strict=True)]

    def pressure(self, duals: Sequence[Reals]) -> float:
        return 0.0 if self.volume is None else float(self.volume.space.gram(duals[-1])[0])

    def _gradient(self, u: Reals) -> Reals:
        """The energy's gradient, with that of |T u - psi|^2 / 2 in the norm of the weight R.

        The term vanishes at the solution, and with it C1 is monotone on all of H1 whenever the
        equation is on the functions that meet the boundary data.
        """
        gradient = self._stage.gradient(u)
        if self.trace is not None:
            gradient[self.nodes] += self._metric.penalty * (u[self.nodes] - self.psi)
        return gradient

    def _onto_boundary_data(self, u: Reals) -> Reals:
        return u + self._metric.extension(self.psi - u[self.nodes])

    def _coupling(self) -> float:
        """What sigma = beta leaves for the duals; with strong convection, a modest share."""
        beta = self._constants.beta
        needed = 1 / core.largest_step(beta, self._constants.delta)
        return max(1 / beta - needed, 0.2 * needed)

    def _add_trace(self, system: System, norm: float) -> None:
        metric, layout = self._metric, self._stage.layout
        if metric.paper:
            G = BoundarySpace(layout, system.conditions.boundary_weights[self.nodes])
            weights = np.zeros(layout.size)
            weights[self.nodes] = G.weights
            square = extreme_eigenvalues(weights.__mul__, self.H)[1]
            self.trace = Trace(self.nodes, 1.01 * math.sqrt(square))
        else:  # S is at least T' R T, so T has at most this norm
            G = BoundarySpace(layout, norm**2 * metric.penalty)
            self.trace = Trace(self.nodes, norm, heavy=metric.S)
        self._duals.append(core.Dual(self.trace, space=G, shift=self.psi))
