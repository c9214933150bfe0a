"""The persistent object in the middle of the solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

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
from obstacle.solver.iteration import LevelResult, Observer, Row
from obstacle.solver.metrics.choice import Hierarchy, build_hierarchy, floor_shares
from obstacle.solver.schemes import Scheme
from obstacle.solver.search import Search, Task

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
        self._start: Reals | None = None

    def update(
        self,
        matrices: Matrices,
        conditions: Conditions,
        volume: float | None = None,
        has_multiplier: bool = True,
        start: Reals | None = None,
    ) -> None:
        """Without a multiplier, the resolvent holds the boundary data itself. A `start` is the
        user's own, and takes the place of any guess until the next update.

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
        self._start = start

        operator = matrices.operator(conditions.load, self._floating)
        bounds, constraint = conditions.bounds.without(dirichlet), None
        if volume is not None:
            check_volume(space, conditions, volume)
            constraint = volume_constraint(space, conditions, volume)
        elif self._floating is not None and (
            not isinstance(operator, FormOperator) or operator.is_conservative
        ):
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
        problem = self.problem.measured_from(datum)
        guess = guess if self._start is None else Guess(self._start, is_near=False)
        is_near = guess is not None and guess.is_near and self._solves_to_nest <= 0
        task = Task(
            space=self.space,
            matrices=self.matrices,
            conditions=self.conditions,
            hierarchy=self.hierarchy,
            problem=problem,
            datum=datum,
            flat=flat,
        )
        search = Search(task, scheme, tolerance, judge)
        result = search.run(
            self._origin(problem, flat, datum, guess, scheme.is_nested),
            is_near,
            max_steps,
            observer,
        )

        was_far = is_near and result.counts["steps"] > _FEW_STEPS
        self._solves_to_nest = _NESTED_SOLVES if was_far else self._solves_to_nest - 1
        answer = partial(finish, result.u, search.scale, self.problem, tolerance)
        self._last_answer = (result.u, datum) if result.status == "converged" else None
        return Outcome(answer, result, [*search.coarse_levels, result.counts])

    def _origin(
        self,
        problem: DiscreteProblem,
        flat: Reals | float,
        datum: float,
        guess: Guess | None,
        remembers: bool,
    ) -> Reals | float:
        """Where the search starts, measured from the datum.

        Where there may be several solutions, only a guess may choose among them. Otherwise the
        last answer will do too, unless the flat membrane is the solution: steps only near that.
        """
        last = None
        if remembers and self._last_answer is not None:
            last = self._last_answer[0] + (self._last_answer[1] - datum)
        given = None if guess is None else guess.u - datum
        if isinstance(problem.operator, FormOperator):
            if guess is not None and guess.is_near:  # a form's datum is zero
                return self._defined_origin(problem.operator, guess.u, last)
            return flat if given is None else given
        if self.matrices.has_negative_reaction and not (
            self.matrices.is_lipschitz and self.hierarchy.is_monotone
        ):
            return flat if given is None else given
        if given is not None and self._start is not None and problem.operator.floating is not None:
            return given  # a part that nothing holds may have a solution at any height
        if (known := last if given is None else given) is None:
            return flat
        u = problem.admissible(flat)
        return flat if problem.is_solved_exactly(u, problem.operator(u)) else known

    def _defined_origin(self, operator: FormOperator, guess: Reals, last: Reals | None) -> Reals:
        """A guess that extrapolates earlier answers may leave the range where a form is defined."""
        if self.problem.is_defined_at(self.problem.admissible(guess)):
            return guess
        origin = guess if last is None else last
        operator.form.check_defined(self.problem.admissible(origin))
        return origin
