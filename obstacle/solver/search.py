"""One solve of an inequality: multigrid first, and the direct path where that fails."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from obstacle.compiled import Reals
from obstacle.fem.conditions import Conditions
from obstacle.fem.matrices import Matrices
from obstacle.fem.nonlinear import FormOperator
from obstacle.fem.operators import EnergyOperator
from obstacle.fem.space import Lagrange
from obstacle.multigrid.direct import MOST_UNKNOWNS, can_factorise
from obstacle.solver.direct.attempts import Attempt, direct_attempts
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.error_scale import ErrorScale
from obstacle.solver.inclusion import Inclusion
from obstacle.solver.iteration import LevelResult, Observer, Row, iterate
from obstacle.solver.metrics.choice import Hierarchy
from obstacle.solver.nested import NestedIteration, Start
from obstacle.solver.schemes import AIDED, Scheme
from obstacle.solver.stopping import JudgedRule, StoppingRule
from obstacle.solver.well_posed import NOT_UNIQUE, is_monotone, refusal

_AT_REST = 1e-3  # of the start's distance from the flat membrane
_SENSITIVE = (
    "A strong flow that spreads, or enters through a boundary without a value, can make the "
    "solution too sensitive to compute"
)
_FROM_FLAT = "the start led to no solution, so this one was found from a flat start"


@dataclass(frozen=True)
class Task:
    """What is to be solved. The heights of `problem` are measured from `datum`."""

    space: Lagrange
    matrices: Matrices
    conditions: Conditions
    hierarchy: Hierarchy
    problem: DiscreteProblem
    datum: float
    flat: Reals | float  # the flat membrane


class Search:
    """Makes attempts at a task until one converges, or the steps are used up.

    No `tolerance` means the mesh's own error. `judge` gives u's error in place of the verdict.
    """

    def __init__(
        self,
        task: Task,
        scheme: Scheme,
        tolerance: float | None,
        judge: Callable[[Reals], float] | None,
    ) -> None:
        self._task, self._scheme, self._tolerance, self._judge = task, scheme, tolerance, judge
        self._dimension = task.space.mesh.topology.dim
        self.scale = ErrorScale(task.space, task.matrices, task.problem, task.hierarchy, task.datum)
        self._results: list[LevelResult] = []
        self._multigrid_start: Reals | None = None
        self._has_left_start = False
        self.coarse_levels: list[Row] = []  # their counts, coarsest first

    def run(
        self, origin: Reals | float, is_near: bool, max_steps: int, observer: Observer
    ) -> LevelResult:
        """From `origin`. If that `is_near` the answer, coarser levels could not improve it."""
        whole = None
        for attempt in self._attempts(origin, is_near):
            used = 0 if whole is None else whole.counts["steps"]
            result = attempt(max_steps - used, replace(observer, earlier_steps=used))
            self._results.append(result)
            whole = result if whole is None else result.after(whole)
            is_final = result.ending is not None and result.ending.is_final
            if result.status != "not-converged" or is_final or whole.counts["steps"] >= max_steps:
                break
        assert whole is not None
        return self._explained(whole)

    def _attempts(self, origin: Reals | float, is_near: bool) -> Iterator[Attempt]:
        """Each is made before the next is asked for."""
        task, by_multigrid = self._task, partial(self._by_multigrid, origin, is_near)
        if not task.hierarchy.is_monotone:
            self._check_solvable()
            yield from self._direct([task.problem.admissible(origin)])
            return
        yield partial(by_multigrid, self._patience if self._may_factorise else None)
        first, given = self._results[0], task.problem.admissible(origin)
        if self._is_coming_to_rest(first.u, given):
            yield partial(self._by_multigrid, task.flat, True, None)
        if not self._may_factorise:
            return
        yield from self._direct(self._starts_after(first, given))
        flat = task.problem.admissible(task.flat)
        depends_on_start = isinstance(task.problem.operator, FormOperator)
        if (
            depends_on_start
            and task.space.total(flat != given)
            and task.problem.is_defined_at(flat)
        ):
            self._has_left_start = True
            yield from self._direct([flat])
            self._has_left_start = False
        if first.ending is not None and first.ending.is_early:
            yield partial(by_multigrid, None)

    def _by_multigrid(
        self,
        origin: Reals | float,
        is_near: bool,
        patience: int | None,
        max_steps: int,
        observer: Observer,
    ) -> LevelResult:
        task, scheme, problem = self._task, self._scheme, self._task.problem
        own = task.hierarchy.metric
        metric = scheme.metric(own, task.space, task.matrices, task.conditions)
        if scheme.is_nested and not is_near:
            nested = NestedIteration(observer, self._dimension)
            start = nested.start(problem, own, origin, task.hierarchy.meshes)
            self.coarse_levels = nested.levels
            if isinstance(problem.operator, FormOperator) and not problem.is_defined_at(start.u):
                start = Start(problem.admissible(origin))  # without the smoothing of its kinks
                problem.operator.form.check_defined(start.u)
        else:
            start = Start(problem.admissible(origin), is_near=is_near)
        self._multigrid_start = start.u
        own.begin(problem, start.u, start.is_near)

        inclusion = Inclusion(problem, metric, start.is_prolonged, start.pressure)
        stepper, forces = scheme.method(inclusion), cache(lambda: problem.operator(start.u))
        duals = inclusion.duals_for(forces) if scheme.is_nested else None
        rule: StoppingRule
        if (judge := self._judge) is None:
            rule = self.scale.rule(self._tolerance, max_steps, metric, start, forces)
        else:
            rule = JudgedRule(lambda u: judge(u + task.datum), self._tolerance or 0.0)
        forces.cache_clear()
        return iterate(inclusion, stepper, start.u, duals, rule, max_steps, observer, patience)

    def _direct(self, starts: list[Reals]) -> Iterator[Attempt]:
        verdict = partial(self.scale.verdict, self._tolerance, is_direct=True)
        problem, is_monotone = self._task.problem, self._task.hierarchy.is_monotone
        return direct_attempts(problem, starts, self.scale.norm, verdict, not is_monotone)

    def _starts_after(self, failed: LevelResult, given: Reals) -> list[Reals]:
        """With a single solution, what multigrid has reached is the best start. With several, the
        given start chooses, and then the one that multigrid made of it, which has fewer kinks."""
        problem = self._task.problem
        assert self._multigrid_start is not None
        if isinstance(problem.operator, FormOperator) or self._task.matrices.has_negative_reaction:
            candidates = [given, self._multigrid_start]
        else:
            candidates = [
                self._best_of([given, self._multigrid_start, problem.admissible(failed.u)])
            ]
        starts = [start for start in candidates if problem.is_defined_at(start)] or [given]
        return starts if self._task.space.total(starts[0] != starts[-1]) else starts[:1]

    def _best_of(self, candidates: list[Reals]) -> Reals:
        """That with the least energy; with a flow, of the equation's symmetric part."""
        with np.errstate(over="ignore", invalid="ignore"):
            energies = [self._task.problem.operator.energy(u) for u in candidates]
        return candidates[int(np.argmin(np.where(np.isfinite(energies), energies, np.inf)))]

    def _is_coming_to_rest(self, u: Reals, start: Reals) -> bool:
        """Whether the steps have neared the flat membrane, and that is an exact solution.

        They could only ever near it, and their error relative to it would stay whole.
        """
        problem, largest = self._task.problem, self._task.space.largest
        flat = problem.admissible(self._task.flat)
        if not largest(np.abs(u - flat)) < _AT_REST * largest(np.abs(start - flat)):
            return False
        return problem.is_solved_exactly(flat, problem.operator(flat))

    def _explained(self, whole: LevelResult) -> LevelResult:
        if whole.status == "not-converged":
            return replace(whole, note=self._reason_for_failure())
        if self._has_left_start:
            return replace(whole, note=_FROM_FLAT)
        return whole if self._task.hierarchy.is_monotone else replace(whole, note=NOT_UNIQUE)

    def _reason_for_failure(self) -> str | None:
        """The first cause that an attempt names, or else how the last one ended."""
        endings = [result.ending for result in self._results]
        if len(endings) > 1 and self._multigrid_start is not None:
            del endings[0]  # multigrid's iterates can run away where no others do
        causes = [ending for ending in endings if ending is not None and ending.names_cause]
        if (ending := causes[0] if causes else endings[-1]) is None:
            return None
        has_flow = self._task.problem.operator.skew is not None
        return f"{ending.note}. {_SENSITIVE}" if has_flow and not ending.is_final else ending.note

    def _check_solvable(self) -> None:
        """An operator that is not monotone has a solution if it is so on the unconfined nodes.

        A caller's form is tried even without that, as other Newton solvers would try it.
        """
        task, operator = self._task, self._task.problem.operator
        if not task.matrices.is_callers_form:
            multigrid, confined = task.hierarchy.metric.multigrid, task.problem.confined()
            if not is_monotone(multigrid, confined, task.space.weights, self._may_factorise):
                advice = "Finite bounds on both sides would leave a solution."
                if isinstance(operator, EnergyOperator):
                    advice += (
                        " A minimal-surface energy alone bears none: steep, it has no stiffness."
                    )
                raise refusal(advice)
        if not self._may_factorise:
            raise refusal(
                "Such a problem needs the method 'fbhf' and its direct solver, which takes up to "
                f"{MOST_UNKNOWNS[self._dimension]:,} unknowns, and on several ranks needs MUMPS."
            )

    @property
    def _may_factorise(self) -> bool:
        """The other methods are there to be compared, so nothing stands in for them."""
        is_default = self._scheme is AIDED["fbhf"] and self._judge is None
        return is_default and can_factorise(self._task.matrices.stiffness, self._dimension)

    @property
    def _patience(self) -> int | None:
        """The steps that multigrid may take without gain. It grows with a factorisation's cost.

        A steep minimal surface needs many, and the iterates have to show if there is none.
        """
        operator = self._task.problem.operator
        if isinstance(operator, EnergyOperator) and operator.gradient_energy.law.is_area:
            return None
        return 15 + round(math.sqrt(self._task.problem.layout.unknowns) / 5)
