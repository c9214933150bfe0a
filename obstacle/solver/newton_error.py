"""The error of an answer, found by solving for Newton's correction in the operator's derivative."""

from __future__ import annotations

import math

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.multigrid.krylov import LinearSolver
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.metrics.base import MultigridMetric
from obstacle.solver.norms import H1Norm, relative

_MOST_STEPS = 200
# Of the residual. An error that is far under the tolerance may leave more, in proportion.
_REDUCTION, _LEAST_REDUCTION = 0.02, 0.2
_SETTLED = 0.3  # the last increment's share of the correction


class NewtonError:
    """Constants count in the correction, so forces that do not balance make it large."""

    def __init__(self, problem: DiscreteProblem, metric: MultigridMetric, norm: H1Norm) -> None:
        self._problem, self._metric, self._norm = problem, metric, norm
        self.is_known = True  # False if the last linear solve failed

    def __call__(self, u: Reals, pressure: float, size: Reals, tolerance: float) -> float:
        """Relative to `size`. Errors far under `tolerance` may come out too large."""
        problem, layout = self._problem, self._problem.layout
        matrix, forces = self._metric.derivative(problem, u), problem.forces(u, pressure)
        diagonal = self._metric.multigrid.top.diagonal
        free, landing, rhs = self._linearise(u, forces, diagonal)
        if layout.total(float(landing.any())):
            rhs -= matrix @ landing
        self._metric.multigrid.truncate(free)
        solver, self.is_known = LinearSolver(matrix, self._metric.multigrid), True

        amplification = 0.0 if problem.operator.skew is None else self._amplification(solver, size)
        correction = landing + self._solve(solver, rhs, size, amplification, tolerance)
        if problem.volume is not None:
            correction += self._restore_volume(solver, u, correction, size)
        error = relative(self._norm(correction), size)
        return error if self.is_known else max(error, 1.0)

    def _linearise(self, u: Reals, forces: Reals, diagonal: Reals) -> tuple[Flags, Reals, Reals]:
        """The free nodes, the moves of the others onto their bounds, and the free nodes' load.

        A node that presses on its bound by less than the residual counts as free, since a whole
        region of such nodes may lift off.
        """
        problem, layout = self._problem, self._problem.layout
        inside = ~problem.dirichlet
        wanted = np.divide(-forces, diagonal, out=np.zeros_like(u), where=inside & (diagonal > 0))
        gaps = problem.bounds.map(lambda side: side - u)
        moves = gaps.clip(wanted)
        held = np.abs(wanted - moves) > layout.greatest(np.abs(moves).max(initial=0.0))
        if gaps.lower is not None and gaps.upper is not None:
            held |= gaps.lower == gaps.upper
        free = inside & ~held
        layout.update(free)
        return free, moves * held, moves * diagonal

    def _amplification(self, solver: LinearSolver, size: Reals) -> float:
        """The error that a residual of norm one can hide: that of a uniform load.

        Against a flow, or round a closed one, a tiny smooth residual can stand for a large error.
        """
        multigrid = self._metric.multigrid
        load = self._norm.weights * multigrid.top.free
        response = self._solve(solver, load, size)
        unit = math.sqrt(abs(multigrid.top.layout.total(multigrid.local_dual_square(load))))
        return relative(self._norm(response), size) / unit if unit else 0.0

    def _solve(
        self,
        solver: LinearSolver,
        rhs: Reals,
        size: Reals,
        amplification: float = 0.0,
        tolerance: float = 0.0,
    ) -> Reals:
        multigrid, iterate = self._metric.multigrid, None
        for count, iterate in enumerate(solver.iterates(rhs, _MOST_STEPS), 1):
            if iterate.reduction < 1e-10:
                return iterate.x
            if iterate.reduction > (_LEAST_REDUCTION if tolerance else _REDUCTION):
                continue
            error = relative(self._norm(iterate.x), size)
            if iterate.reduction * error > _REDUCTION * max(error, tolerance):
                continue
            if count > 1 and relative(self._norm(iterate.increment), size) > _SETTLED * error:
                continue
            if not amplification:
                return iterate.x
            square = multigrid.top.layout.total(multigrid.local_dual_square(iterate.residual))
            if amplification * math.sqrt(abs(square)) <= max(error, tolerance):
                return iterate.x
        self.is_known &= iterate is None
        return np.zeros_like(rhs) if iterate is None else iterate.x

    def _restore_volume(
        self, solver: LinearSolver, u: Reals, correction: Reals, size: Reals
    ) -> Reals:
        """What the change of pressure that meets the volume adds to the correction."""
        volume, total = self._problem.volume, self._problem.layout.total
        assert volume is not None
        response, weights = self._solve(solver, volume.weights, size), volume.weights
        sums = [weights @ u, weights @ correction, np.abs(weights) @ np.abs(u), weights @ response]
        present, added, magnitude, slope = total(np.array(sums))
        missing = volume.target - present - added
        if slope > 0:
            return missing / slope * response
        # All nodes are held, and the volume is at its limit.
        is_rounding = abs(missing) <= 1e-11 * magnitude
        return (weights != 0) * (0.0 if is_rounding else missing / total(np.abs(weights).sum()))
