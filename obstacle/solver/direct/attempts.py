"""Running `fbhf_core` in one direct metric after another, until one of them converges."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial

import numpy as np

import fbhf_core as core
from obstacle.compiled import Reals
from obstacle.fem.sobolev import LumpedSpace
from obstacle.solver.direct.correction import DirectError
from obstacle.solver.direct.metrics import DirectMetric, PseudoTimeMetric, ReducedSpaceMetric
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.iteration import Ending, History, LevelResult, Observer, rounding_note
from obstacle.solver.norms import H1Norm
from obstacle.solver.runaway import RAN_AWAY, Growth
from obstacle.solver.stopping import ErrorMeasure, Verdict

_WINDOW = 40  # steps, over which a run has to get somewhere
_LEAST_HEADWAY = 0.1  # the distance covered in those, over the length of their path
_CREEP = 1e-4  # that distance over the one from the start: with less, no run would end in time

_SMALL = 1e-3  # a residual under which u may be near a solution
_STUCK = (
    "the steps make no headway, with a direct solver either. A start nearer to a solution may "
    "help, if there is one"
)
_UNDEFINED = (
    "the iterates press on towards values of u at which the equation is undefined, or its "
    "diffusion negative. A bound, or a start nearer to a solution, may keep them away"
)

type Attempt = Callable[[int, Observer], LevelResult]  # from the most steps that it may take


def direct_attempts(
    problem: DiscreteProblem,
    starts: list[Reals],
    norm: H1Norm,
    verdict: Callable[[ErrorMeasure, Reals, int], Verdict],
    may_be_unstable: bool,
) -> Iterator[Attempt]:
    """Pseudo-time steps from the first start, and then Newton's from each.

    `verdict` makes a stopping rule from a measure of the error, the start and the most steps. If a
    linear operator `may_be_unstable`, the first attempt avoids unstable solutions with a flow too.
    """

    def attempt(make: Callable[..., DirectMetric], start: Reals) -> Attempt:
        def run(max_steps: int, observer: Observer) -> LevelResult:
            with closing(make(problem, norm.weights, start)) as metric:
                steps = min(max_steps, metric.most_steps)
                rule = verdict(DirectError(metric, norm, start), start, steps)
                return _iterate(metric, start, rule, steps, observer)

        return run

    yield attempt(partial(PseudoTimeMetric, tests_stability=may_be_unstable), starts[0])
    if problem.volume is None:
        yield from (attempt(ReducedSpaceMetric, start) for start in starts)


def _iterate(
    metric: DirectMetric, start: Reals, rule: Verdict, max_steps: int, observer: Observer
) -> LevelResult:
    """The Corollary without duals, whose metric holds the whole derivative, so that K = 0."""
    problem = metric.problem
    operator = core.Cocoercive(lambda u: problem.operator(problem.admissible(u)), 1.0)
    inclusion = core.PrimalDual(LumpedSpace(problem.layout, metric.weights), None, operator)
    primal_metric = core.PrimalMetric(metric.resolvent, K=0)
    watch = _Watch(metric, start, History(problem, observer))
    with np.errstate(over="ignore", invalid="ignore"):  # trial steps may overflow
        result = core.solve(
            inclusion,
            start,
            core.Corollary(1.0, 1.0, 1.0, metric=primal_metric, check_steps=False),
            tolerance=rule.tolerance,
            max_steps=max_steps,
            residual=lambda state: rule(state.answer, metric.pressure),
            callback=watch.after_step,
            raise_on_failure=False,
        )
    counts = {
        "gradient_solves": result.steps,
        "gradient_evaluations": result.evaluations["C1"],
        "lifts": 0,
        "linear_solves": 0,
        "factorisations": metric.factorisations,
    }
    return watch.history.result(result, start, metric.pressure, counts, watch.ending)


class _Watch:
    """Ends a run that is stuck, runs away, or goes round in circles."""

    def __init__(self, metric: DirectMetric, start: Reals, history: History) -> None:
        self._metric, self.history = metric, history
        self._growth = Growth(metric.problem, start)
        self._start = self._last = self._landmark = start
        self._path = 0.0  # its length since the landmark
        self._residuals: deque[float] = deque(maxlen=_WINDOW)
        self.ending: Ending | None = None

    def after_step(self, state: core.State, step: int, residual: float) -> bool:
        self.history.record(step, residual)
        u = state.answer
        self._residuals.append(residual)
        self._path += self._distance(u, self._last)
        self._last = u.copy()
        if self._growth.has_run_away(u):
            self.ending = Ending(RAN_AWAY, has_run_away=True)
        elif (
            self._metric.is_stuck
            or step == self._metric.most_steps
            or (step % _WINDOW == 0 and self._is_going_nowhere(u))
        ):
            typical = float(np.median(list(self._residuals)[-5:]))
            self.ending = Ending(rounding_note(typical) or _STUCK)
            if self._metric.is_at_edge:
                self.ending = Ending(_UNDEFINED, is_undefined=True)
            elif typical > _SMALL and self._growth.has_drifted_off(u):
                self.ending = Ending(RAN_AWAY, has_run_away=True)
        return self.history.is_interrupted or self.ending is not None

    def _is_going_nowhere(self, u: Reals) -> bool:
        headway, path = self._distance(u, self._landmark), self._path
        self._landmark, self._path = self._last, 0.0
        has_gained = self._residuals[-1] < 0.1 * min(list(self._residuals)[: _WINDOW // 2])
        is_creeping = headway <= _CREEP * self._distance(u, self._start)
        return (headway <= _LEAST_HEADWAY * path or is_creeping) and not has_gained

    def _distance(self, u: Reals, v: Reals | float) -> float:
        return math.sqrt(self._metric.problem.layout.total(self._metric.weights @ (u - v) ** 2))
