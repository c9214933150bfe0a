"""The error of an answer, found by solving for Newton's correction in the operator's derivative."""

from __future__ import annotations

import math

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.multigrid.krylov import LinearSolver
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.metrics.base import MultigridMetric
from obstacle.solver.metrics.linear import LinearMetric
from obstacle.solver.norms import H1Norm, relative

_MOST_STEPS = 200
# Of the residual. An error that is far under the tolerance may leave more, in proportion.
_REDUCTION, _LEAST_REDUCTION = 0.02, 0.2
_SWITCHED = 0.1  # of the contact set: while fewer nodes change sides, a response stays valid
_SETTLED = 0.3  # the last increment's share of the correction


class NewtonError:
    """Constants count in the correction, so forces that do not balance make it large."""

    def __init__(
        self, problem: DiscreteProblem, metric: MultigridMetric, norm: H1Norm, is_lipschitz: bool
    ) -> None:
        self._problem, self._metric, self._norm = problem, metric, norm
        self._is_lipschitz = is_lipschitz
        self.is_known = True  # False if the last linear solve failed

    def __call__(self, u: Reals, pressure: float, size: Reals, tolerance: float) -> float:
        """Relative to `size`. Errors far under `tolerance` may come out too large."""
        problem, layout = self._problem, self._problem.layout
        forces = problem.forces(u, pressure)
        if problem.is_solved_exactly(u, forces):  # however singular the derivative may be
            return 0.0
        matrix, top = self._metric.derivative(problem, u), self._metric.multigrid.top
        diagonal = top.diagonal
        is_stiff = ~problem.dirichlet & (diagonal > 0)
        wanted = np.divide(-forces, diagonal, out=np.zeros_like(u), where=is_stiff)
        free, moves = split_nodes(problem, u, wanted)
        landing, rhs = moves * ~free, moves * diagonal
        if layout.total(float(landing.any())):
            rhs -= matrix @ landing
        self._metric.multigrid.truncate(free)
        solver = LinearSolver(matrix, self._metric.multigrid)
        # A derivative of zero says nothing of how far a force would move its node.
        is_limp = (diagonal[: layout.owned] <= 0) & (free & (forces != 0))[: layout.owned]
        self.is_known = not layout.total(float(is_limp.any() or not np.isfinite(forces).all()))

        amplification = 0.0 if problem.operator.is_symmetric else self._amplification(solver, size)
        correction = landing + self._solve(solver, rhs, size, amplification, tolerance)
        if problem.volume is not None:
            correction += self._restore_volume(solver, u, correction, size)
        error = relative(self._norm(correction), size)
        if not self._is_lipschitz and 0 < error <= tolerance:
            trial = problem.admissible(u + 3 * tolerance / error * correction)
            change = problem.forces(trial, pressure) - forces
            weights = np.where(free, np.pad(top.inverse, (0, u.size - top.inverse.size)), 0.0)
            error /= secant_share(problem, matrix @ (trial - u), change, weights)
        return error if self.is_known and math.isfinite(error) else max(1.0, error)

    def _amplification(self, solver: LinearSolver, size: Reals) -> float:
        """The error that a residual of norm one can hide: that of a uniform load.

        Against a flow, or round a closed one, a tiny smooth residual can stand for a large error.
        """
        metric, layout = self._metric, self._problem.layout
        multigrid, known = metric.multigrid, metric.response
        free = multigrid.top.free
        if known is not None:
            held = (~free & ~self._problem.dirichlet)[: layout.owned]
            switched = (free != known[0])[: layout.owned]
            if layout.total(switched.sum() - _SWITCHED * held.sum()) <= 0:
                return relative(known[1], size)
        load = self._norm.weights * free
        norms = self._norm(self._solve(solver, load, size))
        unit = math.sqrt(abs(layout.total(multigrid.local_dual_square(load))))
        norms = norms / unit if unit else 0 * norms
        if isinstance(metric, LinearMetric) and self.is_known:
            metric.response = free.copy(), norms
        return relative(norms, size)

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


def split_nodes(problem: DiscreteProblem, u: Reals, wanted: Reals) -> tuple[Flags, Reals]:
    """The nodes that are free in Newton's correction, and the `wanted` Jacobi moves, clipped.

    A node that presses on its bound by less than the residual counts as free, since a whole
    region of such nodes may lift off.
    """
    gaps = problem.bounds.map(lambda side: side - u)
    moves = gaps.clip(wanted)
    held = np.abs(wanted - moves) > problem.layout.greatest(np.abs(moves).max(initial=0.0))
    if gaps.lower is not None and gaps.upper is not None:
        held |= gaps.lower == gaps.upper
    free = ~problem.dirichlet & ~held
    problem.layout.update(free)
    return free, moves


def secant_share(problem: DiscreteProblem, tangent: Reals, secant: Reals, weights: Reals) -> float:
    """The ratio of secant to tangent stiffness over a move, from the two changes of force.

    A p-Laplacian with p < 2 is far stiffer where it is flat than a little way off, so that
    Newton's correction can fall short by any factor.
    """
    weighted = weights * tangent
    found, promised = problem.layout.total(np.array([weighted @ secant, weighted @ tangent]))
    return float(np.clip(found / promised, 1e-6, 1.0)) if promised else 1.0
