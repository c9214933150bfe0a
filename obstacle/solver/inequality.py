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
from obstacle.fem.nonlinear import FormOperator
from obstacle.fem.solvability import check_held, check_volume, volume_constraint
from obstacle.fem.space import Lagrange
from obstacle.solver.answer import Answer, finish
from obstacle.solver.datum import choose_datum
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.error_scale import ErrorScale
from obstacle.solver.inclusion import Inclusion
from obstacle.solver.iteration import LevelResult, Observer, Row, iterate
from obstacle.solver.metrics.choice import Hierarchy, build_hierarchy, floor_shares
from obstacle.solver.nested import NestedIteration, Start
from obstacle.solver.schemes import Scheme
from obstacle.solver.stopping import JudgedRule, StoppingRule

# If a guess that should be near takes more steps, so many solves start from coarser levels again.
_FEW_STEPS, _NESTED_SOLVES = 14, 5


@dataclass(frozen=True)
class Outcome:
    answer: Callable[[], Answer]  # finds the forces and the contact set; call it once
    finest: LevelResult
    levels: list[Row]  # the counts of all levels, coarsest first


@dataclass(frozen=True)
class Guess:
    u: Reals
    is_near: bool  # so near the answer that coarser levels could not improve it


class DiscreteInequality:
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
        self._is_hierarchy_stale = False
        self._settings: tuple[bool, tuple[float, ...]] = True, ()
        self._last_answer: tuple[Reals, float] | None = None  # with its datum
        self._solves_to_nest = 0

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
        elif not (
            matrices is self.matrices or matrices.stiffness.has_pattern_of(self.matrices.stiffness)
        ):
            self._floating = FloatingParts.find(matrices.stiffness, dirichlet, space.weights)
        self._is_hierarchy_stale |= self._hierarchy is not None and matrices is not self.matrices
        self.matrices, self.conditions = matrices, conditions

        operator = matrices.operator(conditions.load, self._floating)
        bounds, constraint = conditions.bounds.without(dirichlet), None
        if volume is not None:
            check_volume(space, conditions, volume)
            constraint = volume_constraint(space, conditions, volume)
        elif self._floating is not None and not isinstance(operator, FormOperator):
            check_held(self._floating, operator, bounds)
        self.problem = DiscreteProblem(
            space.layout, operator, bounds, dirichlet, conditions.values, constraint
        )
        if (settings := (has_multiplier, floor_shares(self.problem))) != self._settings:
            self._settings, self._is_hierarchy_stale = settings, True

    @property
    def hierarchy(self) -> Hierarchy:
        if self._hierarchy is None or self._is_hierarchy_stale:
            old, self._hierarchy, self._is_hierarchy_stale = self._hierarchy, None, False
            self._hierarchy = build_hierarchy(
                self.space, self.matrices, self.problem, self._settings[0], old
            )
        return self._hierarchy

    def solve(
        self,
        scheme: Scheme,
        tolerance: float | None,
        max_steps: int,
        observer: Observer,
        judge: Callable[[Reals], float] | None = None,
        guess: Guess | None = None,
    ) -> Outcome:
        """No `tolerance` means the mesh's own error. `judge` gives u's error in place of ours."""
        datum, flat = choose_datum(self.problem)
        problem, own = self.problem.measured_from(datum), self.hierarchy.metric
        metric = scheme.metric(own, self.space, self.matrices, self.conditions)
        nested = NestedIteration(observer, self.space.mesh.topology.dim)
        origin = self._origin(problem, flat, datum, guess, scheme.is_nested)
        is_near = guess is not None and guess.is_near and self._solves_to_nest <= 0
        if scheme.is_nested and not is_near:
            start = nested.start(problem, own, origin, self.hierarchy.meshes)
        else:
            start = Start(problem.admissible(origin), is_near=is_near)
        del origin  # fresh memory is slow, and the steps can use this
        own.begin(problem, start.u, start.is_near)

        inclusion = Inclusion(problem, metric, start.is_prolonged, start.pressure)
        stepper, forces = scheme.method(inclusion), cache(lambda: problem.operator(start.u))
        duals = inclusion.duals_for(forces) if scheme.is_nested else None
        scale = ErrorScale(self.space, self.matrices, problem, self.hierarchy, datum, start.u)
        rule: StoppingRule
        if judge is None:
            rule = scale.rule(tolerance, max_steps, metric, start, forces)
        else:
            rule = JudgedRule(lambda u: judge(u + datum), tolerance or 0.0)
        forces.cache_clear()
        result = iterate(inclusion, stepper, start.u, duals, rule, max_steps, observer)

        was_far = is_near and result.counts["steps"] > _FEW_STEPS
        self._solves_to_nest = _NESTED_SOLVES if was_far else self._solves_to_nest - 1
        answer = partial(finish, result.u, scale, self.problem, tolerance)
        self._last_answer = (result.u, datum) if result.status == "converged" else None
        return Outcome(answer, result, [*nested.levels, result.counts])

    def _origin(
        self,
        problem: DiscreteProblem,
        flat: Reals | float,
        datum: float,
        guess: Guess | None,
        remembers: bool,
    ) -> Reals | float:
        """The guess or the last answer, unless the flat membrane is the solution: steps only ever
        near that. A nonlinear form may have several solutions, and the guess then chooses."""
        known = (guess.u, 0.0) if guess else self._last_answer if remembers else None
        is_form = isinstance(problem.operator, FormOperator)
        if known is None or (is_form and guess is None):
            return flat
        if not is_form and problem.volume is None:
            u = problem.admissible(flat)
            moved = problem.admissible(u - np.sign(problem.operator(u)) * (1 + np.abs(u)))
            if not self.space.total(moved != u):
                return flat
        return known[0] + (known[1] - datum)
