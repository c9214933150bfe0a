"""Running `fbhf_core` on one level: its history, its counts, and giving up in time."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any

import numpy as np

import fbhf_core as core
from obstacle.compiled import Reals
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.inclusion import Inclusion, Stepper
from obstacle.solver.runaway import RAN_AWAY, Growth, Runaway
from obstacle.solver.stopping import FIRST_CHECK, StoppingRule

type Row = dict[str, Any]

_ROUNDING = 1e-9  # a run that stalls under this residual has only rounding left
_FINEST = 1e-11  # under this residual, a direct solver would gain nothing either
_PATIENCE, _WINDOW = 150, 20  # steps


@dataclass(frozen=True)
class Observer:
    """Who follows a solve. `interrupted` may answer differently on each rank."""

    progress: Callable[[Row], None] = lambda row: None
    interrupted: Callable[[], bool] = lambda: False
    began: float = field(default_factory=time.perf_counter)
    earlier_steps: int = 0  # of failed attempts at the same problem


@dataclass(frozen=True)
class Ending:
    """Why a run was given up."""

    note: str
    has_run_away: bool = False
    is_final: bool = False  # whether no other method could do better
    is_early: bool = False  # whether more steps might yet have converged
    is_undefined: bool = False  # whether the steps led to where the operator has no value

    @property
    def names_cause(self) -> bool:
        return self.has_run_away or self.is_undefined


@dataclass
class LevelResult:
    u: Reals
    pressure: float  # of a prescribed volume
    status: str
    note: str | None
    history: list[Row]
    counts: Row
    communication: Row
    ending: Ending | None

    @property
    def has_no_solution(self) -> bool:
        """Whether the iterates ran away, so that u is near none."""
        return self.ending is not None and self.ending.has_run_away

    def after(self, earlier: LevelResult) -> LevelResult:
        """With the history and the counts of a failed attempt before it."""
        counts = earlier.counts | self.counts
        for key in (earlier.counts.keys() & self.counts.keys()) - {"unknowns", "ranks"}:
            counts[key] += earlier.counts[key]
        return replace(self, history=earlier.history + self.history, counts=counts)


class History:
    """The rows of one run, which go to the observer as they come."""

    def __init__(self, problem: DiscreteProblem, observer: Observer) -> None:
        self._problem, self._observer = problem, observer
        self._traffic_before = replace(problem.layout.traffic)
        self.rows: list[Row] = []
        self.is_interrupted = False

    def record(self, step: int, residual: float) -> None:
        layout, observer = self._problem.layout, self._observer
        self.is_interrupted = bool(layout.total(float(observer.interrupted())))
        row = {
            "level": 0,
            "unknowns": layout.unknowns,
            "step": observer.earlier_steps + step,
            "residual": residual,
            "seconds": time.perf_counter() - observer.began,
        }
        self.rows.append(row)
        observer.progress(row)

    def typical(self, last: int, count: int) -> float:
        """The median residual of the `count` steps up to the `last`."""
        return median(row["residual"] for row in self.rows[max(last - count, 0) : last])

    def result(
        self, run: core.Result, start: Reals, pressure: float, counts: Row, ending: Ending | None
    ) -> LevelResult:
        """Iterates that blew up are of no use to anyone, so the start stands in for them."""
        layout, u, status = self._problem.layout, run.answer, "not-converged"
        if run.converged or self.is_interrupted:
            status, ending = "converged" if run.converged else "interrupted", None
        elif run.status == "diverged":
            ending = Ending(RAN_AWAY, has_run_away=True)
        if ending is not None and ending.note == RAN_AWAY:
            u, pressure = start.copy(), 0.0
        np.copyto(u, self._problem.values, where=self._problem.dirichlet)
        communication = {
            f"{kind}_per_step": (count - getattr(self._traffic_before, kind)) / run.steps
            for kind, count in vars(layout.traffic).items()
        }
        counts = {"unknowns": layout.unknowns, "ranks": layout.ranks, "steps": run.steps} | counts
        note = None if ending is None else ending.note
        return LevelResult(u, pressure, status, note, self.rows, counts, communication, ending)


def rounding_note(residual: float) -> str | None:
    """For a run that stalls at this residual, if that is small enough to be rounding."""
    if residual < _ROUNDING:
        return f"rounding keeps the residual at {residual:.1e}: raise the tolerance"
    return None


def iterate(
    inclusion: Inclusion,
    stepper: Stepper,
    start: Reals,
    duals: list[Reals] | None,
    rule: StoppingRule,
    max_steps: int,
    observer: Observer,
    patience: int | None = None,
) -> LevelResult:
    """With a `patience`, the run ends early if so many steps have gained little."""
    nodes, monitor = inclusion.nodes, _Monitor(inclusion, start, observer, patience)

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
    counts = _counts(inclusion, result)
    return monitor.history.result(result, start, inclusion.A.pressure, counts, monitor.ending)


class _Monitor:
    def __init__(
        self, inclusion: Inclusion, start: Reals, observer: Observer, patience: int | None
    ) -> None:
        self._problem, self._patience = inclusion.discrete, patience
        self._is_slow = inclusion.metric.is_slow_but_sure
        self._runaway, self._growth = Runaway(self._problem, start), Growth(self._problem, start)
        self.history = History(self._problem, observer)
        self.ending: Ending | None = None

    def after_step(self, state: core.State, step: int, residual: float) -> bool:
        """Record the step. True stops the run."""
        self.history.record(step, residual)
        self.ending = self._stall(step) or self._slowness(step)
        if self.ending is None and 1e-3 < residual < math.inf:
            self.ending = self._escape(state.answer, step)
        return self.history.is_interrupted or self.ending is not None

    def _escape(self, u: Reals, step: int) -> Ending | None:
        rows = self.history.rows
        is_stalled = step > 12 and rows[-1]["residual"] >= 0.9 * rows[-13]["residual"]
        if note := self._runaway(u, step, is_stalled and not self._is_slow):
            return Ending(note, has_run_away=True, is_final=True)
        if step > 1 and self._growth.has_run_away(u):
            return Ending(RAN_AWAY, has_run_away=True)
        return None

    def _slowness(self, step: int) -> Ending | None:
        """Give way to another method if `patience` steps have not cut the residual fivefold."""
        if self._patience is None or step < self._patience + _WINDOW // 2:
            return None
        now, before = (
            self.history.typical(last, _WINDOW // 2) for last in (step, step - self._patience)
        )
        if now < _FINEST or now < 0.2 * before:
            return None
        return Ending(f"the residual has hardly fallen in {self._patience} steps", is_early=True)

    def _stall(self, step: int) -> Ending | None:
        """Early residuals may be too hopeful to count."""
        if step < FIRST_CHECK + _WINDOW + _PATIENCE:
            return None
        now, since = self.history.typical(step, _WINDOW), (step - _PATIENCE) // 2
        long_ago = self.history.typical(min(step // 2, step - _PATIENCE), _WINDOW)
        if (note := rounding_note(now)) and now >= 0.9 * long_ago:
            return Ending(note, is_final=now < _FINEST)
        if self._is_slow or since < FIRST_CHECK + _WINDOW:
            return None
        if now < 0.9 * self.history.typical(since, _WINDOW):
            return None
        return Ending(f"the residual has not fallen in the last {step - since} steps")


def _counts(inclusion: Inclusion, result: core.Result) -> Row:
    counts, lifts = result.evaluations, inclusion.trace.lifts if inclusion.trace else 0
    solves = (lifts + counts["project"]) * inclusion.metric.solves_linear_systems
    return {
        "gradient_solves": counts["A"],
        "gradient_evaluations": counts["C1"],
        "lifts": counts["riesz"] + lifts,
        "linear_solves": counts["riesz"] + solves,
    }
