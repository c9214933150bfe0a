"""The error of an answer, as Newton's correction solved with a factorisation."""

from __future__ import annotations

import math

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.solver.direct.active_set import LinearisedInequality, Step
from obstacle.solver.direct.metrics import DirectMetric
from obstacle.solver.newton_error import secant_share, split_nodes
from obstacle.solver.norms import H1Norm, relative

_RESOLVED = 0.1  # the most of a test load that a trustworthy factorisation leaves unbalanced
_ROUNDING = 1e-15  # of the terms of a sum of forces
_MOST_GROWTH = 1e7  # of those terms since the start
_VOLUME_FLOOR = 1e-11  # of the stiffness: makes a block regular whose constant the volume holds


class DirectError:
    """As `NewtonError`, for any Jacobian. It is at least 1 where that is numerically singular."""

    def __init__(self, metric: DirectMetric, norm: H1Norm, start: Reals) -> None:
        self._metric, self._problem, self._norm = metric, metric.problem, norm
        if (parts := self._problem.operator.floating) is not None:
            terms = self._terms(metric.jacobian(start).row_sizes(), start)
            self._first_terms = terms + parts.sums(np.abs(self._problem.operator(start)))

    def __call__(self, u: Reals, pressure: float, size: Reals, tolerance: float) -> float:
        """Relative to `size`."""
        problem = self._problem
        forces = problem.forces(u, pressure)
        if not math.isfinite(problem.layout.total(forces.sum())):
            return 1.0
        if problem.is_solved_exactly(u, forces):
            return 0.0
        matrix = self._metric.jacobian(u)
        if problem.volume is not None and problem.operator.floating is not None:
            matrix = matrix.shifted(_VOLUME_FLOOR * matrix.row_sizes())
        linear = LinearisedInequality(problem, self._metric.solver, matrix, u, forces)
        free, moves = split_nodes(problem, u, linear.jacobi_move(forces))
        free, landing = free & ~linear.fixed, np.where(free, 0.0, moves)
        step = self._trusted_step(linear, free, landing)
        if step is None:
            step = self._step_without_constants(linear, free, landing)
        if step is None or not self._meets_volume(u + step.move):
            return 1.0
        error = relative(self._norm(step.move), size)
        if 0 < error <= tolerance:
            trial = problem.admissible(u + 3 * tolerance / error * step.move)
            secant = problem.forces(trial, pressure) - forces
            weights = np.divide(1, linear.stiffness, out=0 * u, where=linear.stiffness > 0)
            error /= secant_share(problem, matrix @ (trial - u), secant, weights * step.free)
        return error if math.isfinite(error) else 1.0

    def _trusted_step(
        self, linear: LinearisedInequality, free: Flags, landing: Reals
    ) -> Step | None:
        """None if the block is singular to rounding, when its factor could hide any error."""
        if (step := linear.solve_on(free, landing)) is None:
            return None
        load = linear.stiffness * free
        response = linear.solver.solve(linear.matrix, free, load)
        is_missed = ~(np.abs(linear.matrix @ response - load) <= _RESOLVED * load) & free
        return None if self._problem.layout.total(float(is_missed.any())) else step

    def _step_without_constants(
        self, linear: LinearisedInequality, free: Flags, landing: Reals
    ) -> Step | None:
        """A part that nothing holds has a solution at every height, if its forces balance.

        One node of each such part is held, and must then carry no force but rounding.
        """
        problem, parts = self._problem, self._problem.operator.floating
        if parts is None or problem.volume is not None:
            return None
        row_sums = linear.matrix.row_sums()
        is_neutral = np.abs(parts.sums(row_sums)) <= 1e-10 * parts.sums(np.abs(row_sums))
        is_loose = is_neutral & (parts.greatest(np.where(free, 0.0, 1.0)) == 0)
        numbers = problem.layout.numbers().astype(np.float64)
        anchors = numbers == parts.at_nodes(np.where(is_loose, parts.greatest(numbers), -1), -1.0)
        if not is_loose.any() or not (step := self._trusted_step(linear, free & ~anchors, landing)):
            return None
        terms = self._terms(linear.stiffness, linear.u)
        is_balanced = np.abs(parts.sums(step.reactions * anchors)) <= _ROUNDING * terms
        # Iterates that run away can make the terms so large that their rounding hides the load.
        is_balanced &= terms <= _MOST_GROWTH * self._first_terms
        return step if (is_balanced | ~is_loose).all() else None

    def _terms(self, stiffness: Reals, u: Reals) -> Reals:
        """The size of the fluxes and loads that make up each floating part's net force."""
        parts = self._problem.operator.floating
        assert parts is not None
        high, low = parts.greatest(u), -parts.greatest(-u)
        relief = high - low + _ROUNDING * np.maximum(high, -low)
        return parts.sums(stiffness) * relief + parts.sums(np.abs(self._problem.operator.load))

    def _meets_volume(self, u: Reals) -> bool:
        """A correction cannot restore it if all nodes are held."""
        if (volume := self._problem.volume) is None:
            return True
        terms = volume.weights * u
        net, gross = self._problem.layout.total(np.array([terms.sum(), np.abs(terms).sum()]))
        return bool(abs(net - volume.target) <= 1e-11 * gross)
