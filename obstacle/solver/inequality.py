"""The persistent object in the middle of the solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.fem.conditions import Conditions
from obstacle.fem.floating import FloatingParts
from obstacle.fem.matrices import Matrices
from obstacle.fem.solvability import check_held, check_volume, volume_constraint
from obstacle.fem.space import Lagrange
from obstacle.solver.accuracy import Accuracy
from obstacle.solver.answer import Answer, finish
from obstacle.solver.datum import choose_datum
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.inclusion import Inclusion
from obstacle.solver.iteration import LevelResult, Observer, Row, iterate
from obstacle.solver.metrics.choice import Hierarchy, build_hierarchy, floor_shares
from obstacle.solver.nested import NestedIteration, Start
from obstacle.solver.schemes import Scheme
from obstacle.solver.stopping import JudgedRule, StoppingRule


@dataclass(frozen=True)
class Outcome:
    answer: Callable[[], Answer]  # finds the forces and the contact set; call it once
    finest: LevelResult
    levels: list[Row]  # the counts of all levels, coarsest first


class VariationalInequality:
    """An operator with bounds and constraints on one space, to be solved again and again.

    `update` takes new data. What they leave unchanged is kept, and a solve starts from the last
    converged answer.
    """

    matrices: Matrices
    conditions: Conditions
    problem: DiscreteProblem

    def __init__(self, space: Lagrange) -> None:
        self.space = space
        self._floating: FloatingParts | None = None
        self._dirichlet: Flags | None = None
        self._hierarchy: Hierarchy | None = None
        self._settings: tuple[bool, tuple[float, ...]] = True, ()
        self._last_answer: tuple[Reals, float] | None = None  # with its datum

    def update(
        self,
        matrices: Matrices,
        conditions: Conditions,
        volume: float | None = None,
        has_multiplier: bool = True,
    ) -> None:
        """Without a multiplier, the resolvent holds the boundary data itself.

        Raises `InputError` if the data plainly allow no solution.
        """
        space, dirichlet = self.space, conditions.dirichlet
        if self._dirichlet is None or space.total(dirichlet != self._dirichlet):
            self._dirichlet, self._hierarchy = dirichlet, None
            self._floating = FloatingParts.find(matrices.stiffness, dirichlet, space.weights)
        if self._hierarchy is not None and matrices is not self.matrices:
            self._hierarchy = None
        self.matrices, self.conditions = matrices, conditions

        operator = matrices.operator(conditions.load, self._floating)
        bounds, constraint = conditions.bounds.without(dirichlet), None
        if volume is not None:
            check_volume(space, conditions, volume)
            constraint = volume_constraint(space, conditions, volume)
        elif self._floating is not None:
            check_held(self._floating, operator, bounds)
        self.problem = DiscreteProblem(
            space.layout, operator, bounds, dirichlet, conditions.values, constraint
        )
        if (settings := (has_multiplier, floor_shares(self.problem))) != self._settings:
            self._settings, self._hierarchy = settings, None

    @property
    def hierarchy(self) -> Hierarchy:
        if self._hierarchy is None:
            self._hierarchy = build_hierarchy(
                self.space, self.matrices, self.problem, self._settings[0]
            )
        return self._hierarchy

    def solve(
        self,
        scheme: Scheme,
        tolerance: float | None,
        max_steps: int,
        observer: Observer,
        judge: Callable[[Reals], float] | None = None,
    ) -> Outcome:
        """No `tolerance` means the mesh's own error. `judge` gives u's error in place of ours."""
        datum, flat = choose_datum(self.problem)
        problem, own = self.problem.measured_from(datum), self.hierarchy.metric
        metric = scheme.metric(own, self.space, self.matrices, self.conditions)
        nested = NestedIteration(observer, self.space.mesh.topology.dim)
        if scheme.is_nested:
            base = problem.with_boundary_data(self._guess(problem, flat, datum))
            start = nested.start(problem, own, base, self.hierarchy.meshes)
            del base  # fresh memory is slow, and the steps can use this
        else:
            start = Start(problem.admissible(flat))
        own.begin(problem, start.u, start.is_near)

        inclusion = Inclusion(problem, metric, start.is_prolonged, start.pressure)
        stepper, forces = scheme.method(inclusion), cache(lambda: problem.operator(start.u))
        duals = inclusion.duals_for(forces) if scheme.is_nested else None
        accuracy = Accuracy(self.space, self.matrices, problem, self.hierarchy, datum)
        rule: StoppingRule
        if judge is None:
            rule = accuracy.rule(tolerance, max_steps, metric, start, forces)
        else:
            rule = JudgedRule(lambda u: judge(u + datum), tolerance or 0.0)
        forces.cache_clear()
        result = iterate(inclusion, stepper, start.u, duals, rule, max_steps, observer)

        answer = partial(finish, result.u, accuracy, self.problem, tolerance)
        self._last_answer = (result.u, datum) if result.status == "converged" else None
        return Outcome(answer, result, [*nested.levels, result.counts])

    def _guess(self, problem: DiscreteProblem, flat: Reals | float, datum: float) -> Reals | float:
        """The last answer, unless the flat membrane is the solution: steps only ever near that."""
        if self._last_answer is None:
            return flat
        u = problem.admissible(flat)
        moved = problem.admissible(u - np.sign(problem.operator(u)) * (1 + np.abs(u)))
        if problem.volume is None and not self.space.total(moved != u):
            return flat
        return self._last_answer[0] + (self._last_answer[1] - datum)
