"""A problem without time, on one mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from obstacle.mesh.domain import Domain
from obstacle.problem.model import Problem
from obstacle.solution import Solution
from obstacle.solver.assembly import Assembler
from obstacle.solver.clock import Clock
from obstacle.solver.inequality import Guess
from obstacle.solver.iteration import Observer
from obstacle.solver.measures import Measures
from obstacle.solver.report import report
from obstacle.solver.schemes import scheme_named

if TYPE_CHECKING:
    from obstacle.solver.assessment import Assessment


@dataclass(frozen=True)
class Stationary:
    """An answer. It is valid until its assembler takes another problem."""

    assembler: Assembler
    measures: Measures
    assessment: Assessment | None

    def solution(self, problem: Problem, clock: Clock) -> Solution:
        with clock.stage("measure"):
            solution = report(problem, self.assembler, self.measures)
            return solution if self.assessment is None else self.assessment.added_to(solution)


def solve_on(
    domain: Domain,
    problem: Problem,
    assembler: Assembler,
    clock: Clock,
    interrupted: Callable[[], bool],
    guess: Guess | None = None,
) -> Stationary:
    with clock.stage("assemble"):
        inequality = assembler.inequality(problem, domain, has_guess=guess is not None)
    clock.warn(inequality.matrices.notes)
    with clock.stage("solve"):
        scheme, observer = scheme_named(problem.method), Observer(clock.announce, interrupted)
        outcome = inequality.solve(
            scheme, _tolerance(problem), problem.max_steps, observer, guess=guess
        )
    with clock.stage("measure"):
        measures = Measures(inequality, outcome)
    if problem.accuracy is None or not problem.accuracy.bound:
        return Stationary(assembler, measures, None)
    with clock.stage("bound"):
        from obstacle.estimation.statement import state  # its kernels are slow to load
        from obstacle.solver.assessment import assess, can_assess

        if not can_assess(measures):
            return Stationary(assembler, measures, None)
        pressure = outcome.finest.pressure * (problem.volume is not None)
        statement = state(inequality.space, problem, assembler.places, assembler.law, pressure)
        return Stationary(assembler, measures, assess(measures, statement))


def _tolerance(problem: Problem) -> float | None:
    """No refinement could make up for the solver's own error."""
    tolerance = None if isinstance(problem.tolerance, str) else problem.tolerance
    if problem.accuracy is None or problem.accuracy.target is None:
        return tolerance
    return min(tolerance or 1.0, max(problem.accuracy.target / 1000, 1e-10))
