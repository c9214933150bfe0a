"""Running `fbhf_core` on one level after another."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

import fbhf_core as core
from obstacle.compiled import Reals
from obstacle.mesh.layout import Traffic
from obstacle.solver.constants import Constants
from obstacle.solver.inclusion import Inclusion
from obstacle.solver.metric import Metric
from obstacle.solver.residual import Amplification, Defect, Size
from obstacle.solver.stages import Stage, carry_up, coarse_stages, finest_stage
from obstacle.solver.system import System

type Row = dict[str, Any]

COARSE_REDUCTION = 0.3
COARSE_STEPS = 30
DISCRETISATION_REDUCTION = 0.15
_BRISK = 0.1
_PATIENCE = 100  # steps without progress, near rounding level, before giving up


@dataclass(frozen=True)
class Plan:
    """The method, its aids, and who follows the run."""

    method: str
    aided: bool  # by Anderson acceleration and nested iteration
    progress: Callable[[Row], None]
    interrupted: Callable[[], bool]
    # Replaces the problem's residual, given the answer.
    judge: Callable[[Reals], float] | None = None


@dataclass
class Outcome:
    """The finest level's answer, and the record of all levels."""

    u: Reals
    pressure: float = 0.0  # the volume's multiplier
    status: str = "not-converged"
    note: str | None = None
    history: list[Row] = field(default_factory=list)
    levels: list[Row] = field(default_factory=list)
    traffic: Traffic = field(default_factory=Traffic)


class Iteration:
    def __init__(self, system: System, metric: Metric, constants: Constants, plan: Plan) -> None:
        self._system, self._metric, self._constants, self._plan = system, metric, constants, plan
        self._began = time.perf_counter()

    def run(self, start: Reals) -> Outcome:
        """Solve from a `start` that meets the boundary data."""
        metric = self._metric
        stages = [finest_stage(self._system, metric, self._constants)]
        if self._plan.aided:
            stages += coarse_stages(stages[0], start, metric, self._constants)
        outcome = Outcome(start)
        for stage in reversed(stages):
            x = start if stage.level == 0 else np.zeros(stage.layout.size)
            if stage is stages[-1]:
                outcome.u = stage.bounds.clip(x)
            else:
                transfer, below = metric.transfers[stage.level], stages[stage.level + 1]
                outcome.u = carry_up(transfer, below, outcome.u, stage, x)
            self._solve(stage, outcome, stage is not stages[-1])
        return outcome

    def _solve(self, stage: Stage, outcome: Outcome, prolonged: bool) -> None:
        plan, problem, finest = self._plan, self._system.problem, stage.level == 0
        inclusion = Inclusion(self._system, self._metric, self._constants, stage, prolonged)
        defect = Defect(stage, self._metric.yardstick)
        size = Size(self._system)
        amplification = Amplification(self._system.operators.stiffness)
        nodes, psi, x = inclusion.nodes, inclusion.psi, outcome.u

        def measure(u: Reals, forces: Reals, pressure: float, power: float) -> float:
            error = defect(u, forces, pressure, power)
            return size.relative(error * amplification(u, error), u) if finest else error

        def residual(state: core.State) -> float:
            # The answer that counts has the boundary data itself on the boundary.
            u, computed = state.answer, state.answer[nodes]
            u[nodes] = psi
            if finest and plan.judge is not None:
                value = plan.judge(u)
            else:
                if self._metric.paper:
                    defect.follow(u)
                value = measure(u, stage.forces(u), inclusion.pressure(state.duals), power)
            u[nodes] = computed
            return value

        forces = cache(lambda: stage.forces(x))
        duals = None if self._metric.paper else inclusion.duals_for(forces, outcome.pressure)
        tolerance, power = problem.tolerance, 0.0
        if not finest or isinstance(tolerance, str):
            defect.follow(x)
            first = measure(x, forces(), outcome.pressure, 0.0)
            power = 2 / self._system.space.mesh.topology.dim
            tolerance = (
                self._discretisation(first, inclusion.brisk) if finest else COARSE_REDUCTION * first
            )
        method, mixing = inclusion.method(plan.method)
        acceleration = core.Anderson(
            mixing=mixing,
            wait=_BRISK if inclusion.brisk else 0.0,
            on_refusal=inclusion.A.work_harder,
        )
        watch = _Watch(plan, stage, self._began)
        traffic = replace(stage.layout.traffic)
        result = core.solve(
            inclusion.problem,
            x,
            method,
            duals=duals,
            tolerance=tolerance,
            max_steps=problem.max_steps if finest else min(problem.max_steps, COARSE_STEPS),
            acceleration=acceleration if plan.aided else None,
            residual=residual,
            callback=watch,
            raise_on_failure=False,
        )

        if result.status != "diverged":
            outcome.u, outcome.pressure = result.answer, inclusion.pressure(result.duals)
            outcome.u[nodes] = psi
        outcome.status, outcome.note = watch.verdict(result.status)
        outcome.history = watch.rows
        outcome.traffic = Traffic(
            stage.layout.traffic.reductions - traffic.reductions,
            stage.layout.traffic.exchanges - traffic.exchanges,
        )
        counts, lifts = result.evaluations, inclusion.trace.lifts if inclusion.trace else 0
        # Under the boundary weight, lifts and extensions are divisions on the boundary.
        linear_solves = counts["riesz"] + (lifts + counts["project"]) * self._metric.paper
        outcome.levels.append(
            {
                "unknowns": stage.layout.unknowns,
                "ranks": stage.layout.ranks,
                "steps": result.steps,
                "gradient_solves": counts["A"],
                "gradient_evaluations": counts["C1"],
                "lifts": counts["riesz"] + lifts,
                "linear_solves": linear_solves,
            }
        )

    def _discretisation(self, first: float, brisk: bool) -> float:
        """A tolerance well under the mesh's own error.

        The start from a coarser mesh is off by about that error. Without such a start, the
        error of a very smooth solution stands in.
        """
        space = self._system.space
        if not (self._plan.aided and space.degree == 1 and self._metric.geometric):
            first = space.layout.unknowns ** (-space.degree / space.mesh.topology.dim) / 5
        return max((DISCRETISATION_REDUCTION if brisk else 0.01) * first, 1e-10)


class _Watch:
    """Records each step, and stops the run on an interrupt or where rounding ends progress."""

    def __init__(self, plan: Plan, stage: Stage, began: float) -> None:
        self._plan, self._stage, self._began = plan, stage, began
        self.rows: list[Row] = []
        self._best, self._best_step = np.inf, 0
        self._interrupted = False

    def __call__(self, _state: core.State, step: int, residual: float) -> bool:
        layout, finest = self._stage.layout, self._stage.level == 0
        self._interrupted = bool(layout.total(float(self._plan.interrupted())))
        if finest:
            seconds = time.perf_counter() - self._began
            row = {"level": 0, "unknowns": layout.unknowns, "step": step, "residual": residual}
            self.rows.append(row | {"seconds": seconds})
            self._plan.progress(self.rows[-1])
        if residual < 0.9 * self._best:
            self._best, self._best_step = residual, step
        stalled = finest and self._best < 1e-11 and step > self._best_step + _PATIENCE
        return self._interrupted or stalled

    def verdict(self, status: str) -> tuple[str, str | None]:
        if status == "converged":
            return status, None
        if self._interrupted:
            return "interrupted", None
        notes = {
            "stopped": f"rounding stops the residual at about {self._best:.1e}: raise the tolerance",
            "diverged": "the iterates grew without bound, so the problem may have no solution",
        }
        return "not-converged", notes.get(status)
