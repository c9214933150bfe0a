"""Following one level's iteration: its residual, its tolerance, its history, and when to stop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import fbhf_core as core
from obstacle.compiled import Reals
from obstacle.solver.inclusion import Inclusion
from obstacle.solver.metric import Metric
from obstacle.solver.residual import Amplification, Defect, Size
from obstacle.solver.stages import Stage
from obstacle.solver.system import System

type Row = dict[str, Any]

# Shares of the mesh's own error at which to stop: on a coarse level, and for "discretisation".
# Where more than the cycle is at work, what is left is smooth and adds to that error in full.
_COARSE_SHARE, _BRISK_SHARE, _SLOW_SHARE = 0.3, 0.15, 0.01
_WORST_MESH = 0.5  # a larger relative error is the start's own fault
_ROUNDING, _PATIENCE = 1e-10, 200  # so many steps without progress at this residual end a run


@dataclass(frozen=True)
class Plan:
    """The method, its aids, and who follows the run."""

    method: str
    aided: bool  # by Anderson acceleration and nested iteration
    progress: Callable[[Row], None]
    interrupted: Callable[[], bool]
    judge: Callable[[Reals], float] | None = None  # of the answer, in place of the residual
    began: float = field(default_factory=time.perf_counter)


class Monitor:
    def __init__(
        self, system: System, metric: Metric, stage: Stage, inclusion: Inclusion, plan: Plan
    ) -> None:
        self._system, self._metric, self._stage = system, metric, stage
        self._inclusion, self._plan = inclusion, plan
        self._finest = stage.level == 0
        self._defect = Defect(stage, metric.yardstick)
        self._size, self._amplification = Size(system), Amplification(system.operators.stiffness)
        self._power = 0.0
        self._best, self._best_step, self._interrupted = math.inf, 0, False
        self.rows: list[Row] = []

    def tolerance(
        self, start: Reals, prolonged: bool, forces: Callable[[], Reals], pressure: float
    ) -> float:
        """The user's number, or else a share of the mesh's own error, to be met in L2 too.

        The start from a coarser mesh is off by about that error. Without such a start, the
        error of a very smooth solution stands in.
        """
        space, wanted = self._system.space, self._system.problem.tolerance
        if self._finest and not isinstance(wanted, str):
            return wanted
        tdim = space.mesh.topology.dim
        own = space.layout.unknowns ** (-space.degree / tdim) / 5
        if not self._finest or (prolonged and space.degree == 1 and self._metric.geometric):
            self._defect.follow(start)
            own = self._measure(start, forces(), pressure)
        self._power = 2 / tdim
        if not self._finest:
            return _COARSE_SHARE * own
        own = min(own, _WORST_MESH)
        return max((_BRISK_SHARE if self._inclusion.brisk else _SLOW_SHARE) * own, _ROUNDING)

    def residual(self, state: core.State) -> float:
        """Of the answer as it would be returned, with the boundary data itself on the boundary."""
        u, nodes = state.answer, self._inclusion.nodes
        computed, u[nodes] = u[nodes], self._inclusion.psi
        if self._finest and self._plan.judge is not None:
            value = self._plan.judge(u)
        else:
            if self._metric.paper:
                self._defect.follow(u)
            value = self._measure(u, self._stage.forces(u), self._inclusion.pressure(state.duals))
        u[nodes] = computed
        return value

    def after_step(self, _state: core.State, step: int, residual: float) -> bool:
        """Record the step. True stops the run: on an interrupt, or where rounding ends progress."""
        layout = self._stage.layout
        self._interrupted = bool(layout.total(float(self._plan.interrupted())))
        if self._finest:
            row = {"level": 0, "unknowns": layout.unknowns, "step": step, "residual": residual}
            self.rows.append(row | {"seconds": time.perf_counter() - self._plan.began})
            self._plan.progress(self.rows[-1])
        if residual < 0.9 * self._best:
            self._best, self._best_step = residual, step
        stalled = self._best < _ROUNDING and step > self._best_step + _PATIENCE
        return self._interrupted or stalled

    def verdict(self, status: str) -> tuple[str, str | None]:
        """The summary's status for the core's, and a note for the user."""
        if status == "converged":
            return status, None
        if self._interrupted:
            return "interrupted", None
        notes = {
            "stopped": f"rounding keeps the residual at {self._best:.1e}: raise the tolerance",
            "diverged": "the iterates grew without bound, so the problem may have no solution",
        }
        return "not-converged", notes.get(status)

    def _measure(self, u: Reals, forces: Reals, pressure: float) -> float:
        error = self._defect(u, forces, pressure, self._power)
        if not self._finest:
            return error
        return self._size.relative(error * self._amplification(u, error), u)
