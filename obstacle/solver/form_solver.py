"""Solving a caller's form until the form itself confirms the answer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.fem.conditions import Conditions
from obstacle.fem.matrices import Matrices
from obstacle.fem.user_form import UserForm
from obstacle.solver.clock import Clock
from obstacle.solver.form_verdict import FormVerdict, answer_size, has_matrix_of
from obstacle.solver.inequality import DiscreteInequality, Guess, Outcome
from obstacle.solver.iteration import Observer
from obstacle.solver.norms import H1Norm
from obstacle.solver.schemes import scheme_named

_TIGHTER = 0.01  # of the tolerance, for a second run after an answer that F does not confirm


class FormSolver:
    """After an exception it may be half updated, and must not be used again."""

    def __init__(self, form: UserForm) -> None:
        self._form, self._space = form, form.space
        self.inequality = DiscreteInequality(form.space)
        self._answer: Reals | None = None  # the last one
        self._matrices: Matrices | None = None  # likewise

    def solve(
        self, unloaded: Conditions, start: Reals, tolerance: float, max_steps: int, clock: Clock
    ) -> Outcome:
        """The form supplies the load to the conditions. The outcome has the forces of F, and is
        converged only by F's verdict."""
        form = self._form
        with clock.stage("assemble"):
            self._assemble(unloaded, start)
        with clock.stage("solve"):
            is_near = self._answer is not None and not self._space.total(start != self._answer)
            outcome = self._iterate(Guess(start, is_near), tolerance, max_steps)
            outcome, verdict = self._judged(outcome, start, tolerance)
            is_misstated = (
                form.is_restated
                and _is_converged(outcome)
                and not self._is_operator_right(verdict, max_steps)
            )
        if is_misstated:
            self._stop_restating()
            return self.solve(unloaded, start, tolerance, max_steps, clock)
        with clock.stage("solve"):
            if _is_converged(outcome) and not verdict.is_solution():
                outcome = self._iterate(Guess(verdict.u, True), _TIGHTER * tolerance, max_steps)
                outcome, verdict = self._judged(outcome, start, tolerance)
                if _is_converged(outcome) and not self._confirms(verdict, max_steps):
                    outcome = _rejected(outcome, verdict.residual)
        self._answer = verdict.u
        return outcome

    def energy(self, u: Reals) -> float:
        """Of the solver's operator; NaN if none is known."""
        return self.inequality.problem.operator.energy(u)

    def _assemble(self, unloaded: Conditions, start: Reals) -> None:
        form, bounds, dirichlet = self._form, unloaded.bounds, unloaded.dirichlet
        admissible = bounds.clip(np.where(dirichlet, unloaded.values, start))
        matrices, load = form.assemble(admissible, bounds, dirichlet)
        self._update(matrices, replace(unloaded, load=load))
        is_new, self._matrices = matrices is not self._matrices, matrices
        if form.is_restated and is_new and not self._has_right_matrix():
            self._stop_restating()
            self._assemble(unloaded, start)

    def _has_right_matrix(self) -> bool:
        return has_matrix_of(self._form, self.inequality.problem.operator)

    def _stop_restating(self) -> None:
        self._form.stop_restating()
        self.inequality, self._answer = DiscreteInequality(self._space), None

    def _update(self, matrices: Matrices, conditions: Conditions) -> None:
        has_multiplier = _takes_multiplier(matrices, conditions.dirichlet)
        self.inequality.update(matrices, conditions, None, has_multiplier)

    def _iterate(self, guess: Guess, tolerance: float, max_steps: int) -> Outcome:
        scheme = scheme_named("fbhf")
        return self.inequality.solve(scheme, tolerance, max_steps, Observer(), guess=guess)

    def _judged(
        self, outcome: Outcome, start: Reals, tolerance: float
    ) -> tuple[Outcome, FormVerdict]:
        """Assemble F at the very u that the caller will get."""
        space, inequality, answer = self._space, self.inequality, outcome.answer()
        u, forces = answer.u, self._form.forces(answer.u)
        norm = H1Norm(*inequality.matrices.laplacian, space.weights, space.length)
        cells = space.layout.unknowns ** (1 / space.mesh.topology.dim)
        verdict = FormVerdict(
            problem=inequality.problem,
            u=u,
            forces=forces,
            row_magnitudes=self._form.row_magnitudes(u),
            norm=norm,
            size=answer_size(norm, u, start, cells, tolerance),
            tolerance=tolerance,
        )
        return replace(outcome, answer=lambda: replace(answer, forces=forces)), verdict

    def _confirms(self, verdict: FormVerdict, max_steps: int) -> bool:
        is_right = not self._form.is_restated or self._is_operator_right(verdict, max_steps)
        return is_right and verdict.is_solution()

    def _is_operator_right(self, verdict: FormVerdict, max_steps: int) -> bool:
        """Where it differs from F by more than rounding, see how far that moves the answer."""
        if (error := verdict.operator_error()) is None:
            return True
        if self._space.total(~np.isfinite(error)) or not self._has_right_matrix():
            return False
        matrices, conditions = self.inequality.matrices, self.inequality.conditions
        try:
            self._update(matrices, replace(conditions, load=conditions.load - error))
            corrected = self._iterate(Guess(verdict.u, True), verdict.tolerance, max_steps)
        except InputError:  # so large an error that it leaves no solution
            return False
        is_right = _is_converged(corrected) and verdict.is_near(corrected.answer().u)
        self._update(matrices, conditions)
        return is_right


def _is_converged(outcome: Outcome) -> bool:
    return outcome.finest.status == "converged"


def _rejected(outcome: Outcome, residual: float) -> Outcome:
    """The outcome of an iteration that came to rest where F is not in balance."""
    finest = outcome.finest
    note = "the iteration came to rest, but F as DOLFINx assembles it does not confirm its answer"
    history = [*finest.history[:-1], finest.history[-1] | {"residual": residual}]
    finest = replace(finest, status="not-converged", note=note, history=history)
    return replace(outcome, finest=finest)


def _takes_multiplier(matrices: Matrices, dirichlet: Flags) -> bool:
    """Its weight is a multiple of the stiffness, which then has to outweigh any convection."""
    layout, skew = matrices.stiffness.layout, matrices.skew
    diagonal = matrices.stiffness.diagonal[: layout.owned][dirichlet[: layout.owned]]
    flow = 0.0 if skew is None else layout.greatest(skew.values.max(initial=0.0))
    return 1e3 * layout.least(diagonal.min(initial=np.inf)) > flow
