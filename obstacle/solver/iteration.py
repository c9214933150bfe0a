"""Running `fbhf_core` on one level after another."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

import fbhf_core as core
from obstacle.compiled import Reals
from obstacle.solver.constants import Constants
from obstacle.solver.inclusion import Inclusion
from obstacle.solver.metric import Metric
from obstacle.solver.monitor import Monitor, Plan, Row
from obstacle.solver.stages import Stage, carry_up, coarse_stages, finest_stage
from obstacle.solver.system import System

_COARSE_STEPS = 30  # a coarse level only supplies a start, and may have no solution of its own
# Where the cycle alone gains most of a digit a step, a long memory costs more than it saves.
_BRISK_ANDERSON = core.Anderson(memory=3, wait=0.1)


@dataclass
class Outcome:
    """The latest level's answer and history, and the counts of all levels so far."""

    u: Reals
    pressure: float = 0.0  # the volume's multiplier
    status: str = "not-converged"
    note: str | None = None
    history: list[Row] = field(default_factory=list)
    levels: list[Row] = field(default_factory=list)
    communication: Row = field(default_factory=dict)


@dataclass(frozen=True)
class Iteration:
    system: System
    metric: Metric
    constants: Constants
    plan: Plan

    def run(self, start: Reals) -> Outcome:
        """Solve from a `start` that meets the boundary data."""
        stages = [finest_stage(self.system, self.metric, self.constants)]
        if self.plan.aided:
            stages += coarse_stages(stages[0], start, self.metric, self.constants)
        outcome = Outcome(start)
        for stage in reversed(stages):
            base = start if stage.level == 0 else np.zeros(stage.layout.size)
            if stage is stages[-1]:
                outcome.u = stage.bounds.clip(base)
            else:
                transfer, below = self.metric.transfers[stage.level], stages[stage.level + 1]
                outcome.u = carry_up(transfer, below, outcome.u, stage, base)
            self._solve(stage, outcome, prolonged=stage is not stages[-1])
        return outcome

    def _solve(self, stage: Stage, outcome: Outcome, prolonged: bool) -> None:
        """Take `outcome` from this level's start to its answer."""
        start, max_steps = outcome.u, self.system.problem.max_steps
        inclusion = Inclusion(self.system, self.metric, self.constants, stage, prolonged)
        monitor = Monitor(self.system, self.metric, stage, inclusion, self.plan)
        method, mixing = inclusion.method(self.plan.method)
        options = _BRISK_ANDERSON if inclusion.brisk else core.Anderson()
        anderson = replace(options, mixing=mixing, on_refusal=inclusion.A.work_harder)
        forces = cache(lambda: stage.forces(start))
        duals = None if self.metric.paper else inclusion.duals_for(forces, outcome.pressure)
        tolerance = monitor.tolerance(start, prolonged, forces, outcome.pressure)
        forces.cache_clear()

        before = replace(stage.layout.traffic)
        result = core.solve(
            inclusion.problem,
            start,
            method,
            duals=duals,
            tolerance=tolerance,
            max_steps=max_steps if stage.level == 0 else min(max_steps, _COARSE_STEPS),
            acceleration=anderson if self.plan.aided else None,
            residual=monitor.residual,
            callback=monitor.after_step,
            raise_on_failure=False,
        )

        if result.status != "diverged":
            outcome.u, outcome.pressure = result.answer, inclusion.pressure(result.duals)
            outcome.u[inclusion.nodes] = inclusion.psi
        outcome.status, outcome.note = monitor.verdict(result.status)
        outcome.history = monitor.rows
        outcome.levels.append(self._counts(stage, inclusion, result))
        outcome.communication = {
            f"{kind}_per_step": (count - getattr(before, kind)) / result.steps
            for kind, count in vars(stage.layout.traffic).items()
        }

    def _counts(self, stage: Stage, inclusion: Inclusion, result: core.Result) -> Row:
        counts, lifts = result.evaluations, inclusion.trace.lifts if inclusion.trace else 0
        return {
            "unknowns": stage.layout.unknowns,
            "ranks": stage.layout.ranks,
            "steps": result.steps,
            "gradient_solves": counts["A"],
            "gradient_evaluations": counts["C1"],
            "lifts": counts["riesz"] + lifts,
            # Under the boundary weight, lifts and extensions are divisions on the boundary.
            "linear_solves": counts["riesz"] + (lifts + counts["project"]) * self.metric.paper,
        }
