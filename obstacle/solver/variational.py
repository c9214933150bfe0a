"""The solver's public face for a caller's own UFL form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from obstacle.backend import MPI
from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.fem.conditions import Conditions
from obstacle.fem.nodal_bounds import nodal_bounds
from obstacle.fem.owned_values import evaluable, shares_nodes
from obstacle.fem.sampling import Field, is_ufl, point_text
from obstacle.fem.user_form import UserForm, dirichlet_data
from obstacle.fem.watch import Watch
from obstacle.problem import Accuracy, data
from obstacle.problem.values import about, as_list, as_number, shown, whole
from obstacle.solution import Solution
from obstacle.solver.clock import Clock
from obstacle.solver.form_solver import FormSolver
from obstacle.solver.measures import Measures
from obstacle.solver.run import require_converged, require_real

_SIDES = ("lower", -math.inf), ("upper", math.inf)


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
        work = _Workspace(F, u)
        self._limits()
        self._sides(work)
        self._dirichlet(work)
        self._statement(work)
        self._kept: _Workspace | None = work

    def solve(self) -> Solution:
        """Start from u, and leave the answer in it. What has not changed is not assembled again.

        Returns:
            The answer with its contact set and pressure. Its Functions are copies.

        Raises:
            InputError: The data allow no solution, or are NaN.
            NotConvergedError: The tolerance was not reached. Its `solution` is the partial result.
                After any exception, u is as it was, and the next solve starts afresh.
        """
        given = self._u.x.array.copy()
        try:
            clock = Clock()
            with clock.stage("mesh"):
                work = self._take_workspace()
            solution = require_converged(self._solve(work, given, clock), self.tolerance)
            self._kept = work
            return solution
        except BaseException:
            self._u.x.array[:] = given
            raise

    def _take_workspace(self) -> _Workspace:
        """Only a solve that succeeds puts it back, so none that is half updated is ever used."""
        work, self._kept = self._kept, None
        is_lost = self._u.function_space.mesh.comm.allreduce(work is None, MPI.LOR)
        if work is None or is_lost or work.form.mesh_watch.has_changed():
            return _Workspace(self._F, self._u)
        return work

    def _solve(self, work: _Workspace, given: Reals, clock: Clock) -> Solution:
        form, space, (tolerance, max_steps) = work.form, work.form.space, self._limits()
        with clock.stage("assemble"):
            state = self._statement(work)
            start = np.pad(given, (0, space.layout.size - given.size))
            space.layout.update(start)
            if (place := space.first_place(~np.isfinite(start))) is not None:
                raise InputError(f"u, the start, is NaN or infinite at {point_text(place)}")
            dirichlet, values, supports = self._dirichlet(work)
            bounds, notes = nodal_bounds(space, self._sides(work), dirichlet, values)
            unloaded = Conditions(
                load=np.zeros(0),
                dirichlet=dirichlet,
                values=values,
                supports=supports,
                bounds=bounds,
                notes=notes,
            )
        outcome = work.solver.solve(unloaded, start, tolerance, max_steps, clock)
        with clock.stage("measure"):
            inequality = work.solver.inequality
            measures = Measures(inequality, outcome)
            self._u.x.array[:] = measures.u[: given.size]
            if (energy := form.energy()) is None:
                energy = work.solver.energy(measures.u)
            settings = {"method": "fbhf", "tolerance": tolerance, "max_steps": max_steps}
            solution = measures.solution("form", {"solver": settings}, energy)
            solution.summary["notes"] += form.notes()
        if state is not None:
            from obstacle.solver.assessment import assess, can_assess

            with clock.stage("bound"):
                if can_assess(measures):
                    sides = (self._continuous(work, *side) for side in _SIDES)
                    solution = assess(measures, state(dirichlet, *sides)).added_to(solution)
        # Once more and last, because whatever evaluates the form moves u.
        self._u.x.array[:] = measures.u[: given.size]
        solution.summary.update(clock.costs(space.comm))
        return solution

    def _limits(self) -> tuple[float, int]:
        if (tolerance := as_number(self.tolerance)) is None or not 0 < tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, not be {shown(self.tolerance)}")
        with about("max_steps"):
            return tolerance, whole(self.max_steps, 1, 10**12)

    def _statement(self, work: _Workspace) -> Any:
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

        if work.statement is None:
            form = work.form
            work.statement = FormStatement(form.space, form.residual, self._u, form.is_linear)
        return work.statement

    def _dirichlet(self, work: _Workspace) -> tuple[Flags, Reals, dict[str, Flags]]:
        listed = as_list(self.bcs)
        return dirichlet_data(work.form.space, [self.bcs] if listed is None else listed)

    def _sides(self, work: _Workspace) -> tuple[Any, Any]:
        lower, upper = (self._side(work, *side) for side in _SIDES)
        return lower, upper

    def _as_data(self, name: str, infinity: float) -> Any:
        if (given := getattr(self, name)) is None:
            return None
        with about(name):
            if isinstance(given, dict) or as_list(given) is not None:
                raise InputError(
                    f"expected a number, a Function, UFL or a callable, not {type(given).__name__}"
                )
            return data.scalar(given, {}, infinity)

    def _side(self, work: _Workspace, name: str, infinity: float) -> Any:
        """An expression becomes a Function, which is kept while the expression stays the same."""
        side, space = self._as_data(name, infinity), work.form.space
        if not is_ufl(side) or shares_nodes(side, space.V):
            return side
        old, watch, function = work.sampled.get(name, (None, None, None))
        if watch is None or old is not side or watch.has_changed():
            values = space.nodal(Field(f"the {name} bound", side, infinity))
            watch, function = Watch.of_inputs(space.comm, [side]), space.function(values)
            watch.remember()
            work.sampled[name] = side, watch, function
        return function

    def _continuous(self, work: _Workspace, name: str, infinity: float) -> Any:
        """A side for the error bound. It is None if its nodal values say all about it."""
        side = self._as_data(name, infinity)
        if shares_nodes(side, work.form.space.V):
            return None
        return evaluable(side, is_bound=True) if is_ufl(side) else side


class _Workspace:
    """All that one solve leaves for the next."""

    def __init__(self, F: Any, u: Any) -> None:
        self.form = UserForm(F, u)
        self.solver = FormSolver(self.form)
        self.sampled: dict[str, tuple[Any, Watch, Any]] = {}  # bounds that are UFL, by side
        self.statement: Any = None
