"""The solver's public face for a caller's own UFL form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.fem.conditions import Conditions
from obstacle.fem.matrices import Matrices
from obstacle.fem.nodal_bounds import nodal_bounds
from obstacle.fem.sampling import Field, is_ufl, point_text
from obstacle.fem.user_form import UserForm, Watch, dirichlet_data
from obstacle.problem import Accuracy, data
from obstacle.problem.values import about, as_list, as_number, shown, whole
from obstacle.solution import Solution
from obstacle.solver.clock import Clock
from obstacle.solver.inequality import DiscreteInequality, Guess
from obstacle.solver.iteration import Observer
from obstacle.solver.measures import Measures
from obstacle.solver.run import require_converged, require_real
from obstacle.solver.schemes import scheme_named


class VariationalInequality:
    """Finds u within its bounds such that F(u; v - u) >= 0 for every v within them.

    Args:
        F: A UFL residual form in u and a test function, linear or not, with the sign of
            +inner(grad(u), grad(v)) * dx. A form without a test function is an energy to minimise.
        u: A Function in a scalar Lagrange space.
        lower: A number, a Function, a UFL expression, a callable of points, or None.
        upper: Likewise.
        bcs: DOLFINx's Dirichlet conditions on the space of u.
        tolerance: A converged answer is within ten times this of the discrete solution, relative
            in H1.
        max_steps: A solve that needs more fails.
        accuracy: `Accuracy(bound=True)` adds an error bound, or an estimate, to each solution.

    Raises:
        InputError: The form, the space or an argument is not one that can be solved.

    All but F and u are attributes too, and may be replaced between solves. Everything is collective
    on the ranks of u's mesh.
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        lower: Any = None,
        upper: Any = None,
        bcs: Sequence[Any] | None = None,
        *,
        tolerance: float = 1e-8,
        max_steps: int = 10000,
        accuracy: Accuracy | None = None,
    ) -> None:
        require_real()
        self.lower, self.upper, self.bcs = lower, upper, [] if bcs is None else bcs
        self.tolerance, self.max_steps, self.accuracy = tolerance, max_steps, accuracy
        self._F, self._u = F, u
        self._set_up()
        self._limits()
        self._sides()
        self._dirichlet()
        self._statement()

    def solve(self) -> Solution:
        """Start from u, and leave the answer in it. What has not changed is not assembled again.

        Returns:
            The answer with its contact set and pressure. Its Functions are copies.

        Raises:
            InputError: The data allow no solution, or are NaN.
            NotConvergedError: The tolerance was not reached. Its `solution` is the partial result.
                After either error, u is as it was.
        """
        given = self._u.x.array.copy()
        try:
            return require_converged(self._solve(given), self.tolerance)
        except BaseException:
            self._u.x.array[:] = given
            raise

    def _set_up(self) -> None:
        self._form = UserForm(self._F, self._u)
        self._inequality = DiscreteInequality(self._form.space)
        self._geometry = self._form.space.mesh.geometry.x.copy()
        self._sampled: dict[str, tuple[Any, Watch, Reals]] = {}
        self._answer: Reals | None = None
        self._state: Any = None

    def _solve(self, given: Reals) -> Solution:
        clock, (tolerance, max_steps) = Clock(), self._limits()
        with clock.stage("mesh"):
            if self._form.space.total(self._geometry != self._form.space.mesh.geometry.x):
                self._set_up()
        form, space, inequality = self._form, self._form.space, self._inequality
        with clock.stage("assemble"):
            state = self._statement()
            start = np.pad(given, (0, space.layout.size - given.size))
            space.layout.update(start)
            if (place := space.first_place(~np.isfinite(start))) is not None:
                raise InputError(f"u, the start, is NaN or infinite at {point_text(place)}")
            dirichlet, values, supports = self._dirichlet()
            bounds, notes = nodal_bounds(space, self._sides(), dirichlet, values)
            admissible = bounds.clip(np.where(dirichlet, values, start))
            matrices = form.matrices(admissible, bounds, dirichlet)
            conditions = Conditions(form.load(), dirichlet, values, supports, bounds, notes)
            inequality.update(matrices, conditions, None, _takes_multiplier(matrices, dirichlet))
        with clock.stage("solve"):
            is_near = self._answer is not None and not space.total(start != self._answer)
            outcome = inequality.solve(
                scheme_named("fbhf"), tolerance, max_steps, Observer(), guess=Guess(start, is_near)
            )
        with clock.stage("measure"):
            measures = Measures(inequality, outcome)
            self._answer = measures.u
            self._u.x.array[:] = measures.u[: given.size]
            if (energy := form.energy()) is None:
                energy = inequality.problem.operator.energy(measures.u)
            settings = {"method": "fbhf", "tolerance": tolerance, "max_steps": max_steps}
            solution = measures.solution("form", {"solver": settings}, energy)
        if state is not None:
            from obstacle.solver.assessment import assess, can_assess

            with clock.stage("bound"):
                if can_assess(measures):
                    sides = map(self._as_data, ("lower", "upper"), (-math.inf, math.inf))
                    solution = assess(measures, state(dirichlet, *sides)).added_to(solution)
        solution.summary.update(clock.costs(space.comm))
        return solution

    def _limits(self) -> tuple[float, int]:
        if (tolerance := as_number(self.tolerance)) is None or not 0 < tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, not be {shown(self.tolerance)}")
        with about("max_steps"):
            return tolerance, whole(self.max_steps, 1, 10**12)

    def _statement(self) -> Any:
        """What states the continuous problem, if a bound is wanted."""
        if self.accuracy is not None and not isinstance(self.accuracy, Accuracy):
            raise InputError(f"accuracy must be Accuracy(bound=True), not {shown(self.accuracy)}")
        if self.accuracy is None or not self.accuracy.bound:
            return None
        if self.accuracy.target is not None:
            raise InputError(
                "a form lives on one mesh, so it takes no accuracy target; state it as a Problem, "
                "or refine your mesh where solution.error is large"
            )
        from obstacle.estimation.form_statement import FormStatement

        form = self._form
        self._state = self._state or FormStatement(
            form.space, form.residual, self._u, form.is_linear
        )
        return self._state

    def _dirichlet(self) -> tuple[Flags, Reals, dict[str, Flags]]:
        listed = as_list(self.bcs)
        return dirichlet_data(self._form.space, [self.bcs] if listed is None else listed)

    def _sides(self) -> tuple[Any, Any]:
        return self._side("lower", -math.inf), self._side("upper", math.inf)

    def _as_data(self, name: str, infinity: float) -> Any:
        if (given := getattr(self, name)) is None:
            return None
        with about(name):
            if isinstance(given, dict) or as_list(given) is not None:
                raise InputError(
                    f"expected a number, a Function, UFL or a callable, not {type(given).__name__}"
                )
            return data.scalar(given, {}, infinity)

    def _side(self, name: str, infinity: float) -> Any:
        """An expression becomes a Function, which is kept while the expression stays the same."""
        side, space = self._as_data(name, infinity), self._form.space
        if not is_ufl(side) or getattr(side, "function_space", None) is space.V:
            return side
        old, watch, function = self._sampled.get(name, (None, None, None))
        if watch is None or old is not side or watch.has_changed():
            values = space.nodal(Field(f"the {name} bound", side, infinity))
            watch, function = Watch(space.comm, side), space.function(values)
            watch.remember()
            self._sampled[name] = side, watch, function
        return function


def _takes_multiplier(matrices: Matrices, dirichlet: Flags) -> bool:
    """Its weight is a multiple of the stiffness, which then has to outweigh any convection."""
    layout, skew = matrices.stiffness.layout, matrices.skew
    diagonal = matrices.stiffness.diagonal[: layout.owned][dirichlet[: layout.owned]]
    flow = 0.0 if skew is None else layout.greatest(skew.values.max(initial=0.0))
    return 1e3 * layout.least(diagonal.min(initial=np.inf)) > flow
