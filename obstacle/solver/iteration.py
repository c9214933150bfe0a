"""Running `fbhf_core` on one level: its history, its counts, and giving up in time."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any

import numpy as np

import fbhf_core as core
from obstacle.compiled import Reals
from obstacle.solver.inclusion import Inclusion, Stepper
from obstacle.solver.runaway import UNBOUNDED, Runaway
from obstacle.solver.stopping import FIRST_CHECK, StoppingRule

type Row = dict[str, Any]

_ROUNDING = 1e-9  # a run that stalls under this residual has only rounding left
_PATIENCE, _WINDOW = 150, 20  # steps


@dataclass(frozen=True)
class Observer:
    """Who follows a solve. `interrupted` may answer differently on each rank."""

    progress: Callable[[Row], None] = lambda row: None
    interrupted: Callable[[], bool] = lambda: False
    began: float = field(default_factory=time.perf_counter)


@dataclass
class LevelResult:
    u: Reals
    pressure: float  # of a prescribed volume
    status: str
    note: str | None
    history: list[Row]
    counts: Row
    communication: Row
    has_no_solution: bool


def iterate(
    inclusion: Inclusion,
    stepper: Stepper,
    start: Reals,
    duals: list[Reals] | None,
    rule: StoppingRule,
    max_steps: int,
    observer: Observer,
) -> LevelResult:
    layout, nodes = inclusion.discrete.layout, inclusion.nodes
    monitor, before = _Monitor(inclusion, start, observer), replace(layout.traffic)

    def residual(state: core.State) -> float:
        """Of the answer as it would be returned, with the boundary data itself on the boundary."""
        u = state.answer
        computed, u[nodes] = u[nodes], inclusion.psi
        value = rule(u, inclusion.A.pressure)
        u[nodes] = computed
        return value

    with np.errstate(over="ignore", invalid="ignore"):  # a run that blows up says so itself
        result = core.solve(
            inclusion.problem,
            start,
            stepper.method,
            duals=duals,
            tolerance=rule.tolerance,
            max_steps=max_steps,
            acceleration=stepper.acceleration,
            residual=residual,
            callback=monitor.after_step,
            raise_on_failure=False,
        )
    u, pressure = (
        (start, 0.0) if result.status == "diverged" else (result.answer, inclusion.A.pressure)
    )
    u[nodes] = inclusion.psi
    communication = {
        f"{kind}_per_step": (count - getattr(before, kind)) / result.steps
        for kind, count in vars(layout.traffic).items()
    }
    status, note = monitor.outcome(result.status)
    counts = _counts(inclusion, result)
    runaway = monitor.is_runaway or result.status == "diverged"
    return LevelResult(u, pressure, status, note, monitor.rows, counts, communication, runaway)


class _Monitor:
    def __init__(self, inclusion: Inclusion, start: Reals, observer: Observer) -> None:
        self._problem, self._observer = inclusion.discrete, observer
        self._is_slow, self._interrupted = inclusion.metric.is_slow_but_sure, False
        self._runaway = Runaway(inclusion.discrete, start)
        self._note: str | None = None
        self.is_runaway = False
        self.rows: list[Row] = []

    def after_step(self, state: core.State, step: int, residual: float) -> bool:
        """Record the step. True stops the run."""
        layout = self._problem.layout
        self._interrupted = bool(layout.total(float(self._observer.interrupted())))
        row = {"level": 0, "unknowns": layout.unknowns, "step": step, "residual": residual}
        self.rows.append(row | {"seconds": time.perf_counter() - self._observer.began})
        self._observer.progress(self.rows[-1])
        self._note = self._stall(step)
        if self._note is None and residual > 1e-3:
            is_stalled = step > 12 and residual >= 0.9 * self.rows[-13]["residual"]
            self._note = self._runaway(state.answer, step, is_stalled and not self._is_slow)
            self.is_runaway = self._note is not None
        return self._interrupted or self._note is not None

    def _stall(self, step: int) -> str | None:
        """The reason to give up, if there is one. Early residuals may be too hopeful to count."""
        if step < FIRST_CHECK + _WINDOW + _PATIENCE:
            return None
        now, since = self._typical(step), (step - _PATIENCE) // 2
        if now < _ROUNDING and now >= 0.9 * self._typical(min(step // 2, step - _PATIENCE)):
            return f"rounding keeps the residual at {now:.1e}: raise the tolerance"
        if self._is_slow or since < FIRST_CHECK + _WINDOW or now < 0.9 * self._typical(since):
            return None
        note = f"the residual has not fallen since step {since}"
        if self._problem.operator.skew is None:
            return note
        return (
            f"{note}. A strong flow that spreads, or enters through a boundary without a value, "
            "can make the solution too sensitive to compute"
        )

    def _typical(self, step: int) -> float:
        return median(row["residual"] for row in self.rows[step - _WINDOW : step])

    def outcome(self, status: str) -> tuple[str, str | None]:
        """The summary's status for the core's, and a note for the user."""
        if status == "converged":
            return status, None
        if self._interrupted:
            return "interrupted", None
        return "not-converged", UNBOUNDED if status == "diverged" else self._note


def _counts(inclusion: Inclusion, result: core.Result) -> Row:
    counts, lifts = result.evaluations, inclusion.trace.lifts if inclusion.trace else 0
    solves = (lifts + counts["project"]) * inclusion.metric.solves_linear_systems
    return {
        "unknowns": inclusion.discrete.layout.unknowns,
        "ranks": inclusion.discrete.layout.ranks,
        "steps": result.steps,
        "gradient_solves": counts["A"],
        "gradient_evaluations": counts["C1"],
        "lifts": counts["riesz"] + lifts,
        "linear_solves": counts["riesz"] + solves,
    }
