"""The linearised inequality, solved by the primal-dual active set method."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.direct import DirectSolver
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.solver.discrete import DiscreteProblem

# A front can need one iteration for each layer of nodes that it crosses.
_MOST_ITERATIONS = 300
# For an M-matrix, all iterations but the first only release nodes. A setback is one in which the
# bounds catch as many nodes as in some earlier one, which is how cycles and wandering show.
_MOST_SETBACKS = 8
# Of the step's length: what a node on the wrong side of the active set may still want to move. The
# first ends the iteration. The second will do where the sets cycle, as rounding can make them.
_SETTLED, _NEARLY_SETTLED = 1e-10, 1e-3
_BISECTIONS = 60


@dataclass(frozen=True)
class Step:
    """A solution of a `LinearisedInequality`."""

    move: Reals
    pressure_change: float
    free: Flags  # the nodes that were solved for
    reactions: Reals  # the linearised forces after the move, which the bounds take up


@dataclass(frozen=True, eq=False)
class LinearisedInequality:
    """Find the move from u, within the constraints, at which they balance forces + matrix move."""

    problem: DiscreteProblem
    solver: DirectSolver
    matrix: SparseMatrix
    u: Reals
    forces: Reals

    @cached_property
    def room(self) -> Bounds:
        """The bounds on the move. Both sides are there."""
        lower, upper = self.problem.bounds.lower, self.problem.bounds.upper
        return Bounds(
            (-np.inf if lower is None else lower) - self.u,
            (np.inf if upper is None else upper) - self.u,
        )

    @cached_property
    def stiffness(self) -> Reals:
        """Stands in for the diagonal, which may be negative or zero."""
        return self.matrix.row_sizes()

    @cached_property
    def fixed(self) -> Flags:
        """The nodes that have no room, or neither a force nor a stiffness."""
        is_idle = (self.stiffness == 0) & (self.forces == 0)
        fixed = self.problem.dirichlet | (self.room.lower == self.room.upper) | is_idle
        self.problem.layout.update(fixed)
        return np.asarray(fixed)

    def jacobi_move(self, forces: Reals) -> Reals:
        """How far these forces would move each node, were it not for neighbours and bounds."""
        move = np.zeros_like(forces)
        with np.errstate(divide="ignore"):
            np.divide(-forces, self.stiffness, out=move, where=~self.fixed & (forces != 0))
        self.problem.layout.update(move)
        return move

    def solve(self, must_be_convex: bool = False) -> Step | None:
        """None if a block is singular, or the active sets do not settle.

        With `must_be_convex`, also if the symmetric matrix is indefinite on the free nodes.
        """
        layout, lower, upper = self.problem.layout, *self.room.arrays
        wanted = self._meeting_volume(self.jacobi_move(self.forces))
        on_lower, on_upper = wanted < lower, wanted > upper
        best, least_violation = None, _NEARLY_SETTLED
        fewest_caught, setbacks = np.inf, 0
        for _ in range(_MOST_ITERATIONS):
            held_moves = np.select([on_lower, on_upper], [lower, upper])
            step = self.solve_on(~(on_lower | on_upper | self.fixed), held_moves, must_be_convex)
            if step is None:
                break
            pushes = self.jacobi_move(np.where(step.free, 0.0, step.reactions))
            wanted = self._meeting_volume(step.move + pushes)
            violation = self.length(self.room.clip(wanted) - step.move)
            violation /= self.length(step.move) or violation or 1.0
            if violation <= least_violation:
                best, least_violation = step, violation
            if violation <= _SETTLED:
                break
            # A node that leaves one bound is free before it may reach the other.
            was_held = on_lower | on_upper
            on_lower, on_upper = (wanted < lower) & ~on_upper, (wanted > upper) & ~on_lower
            is_held = on_lower | on_upper
            changes = (is_held & ~was_held)[: layout.owned], (was_held & ~is_held)[: layout.owned]
            caught, released = layout.total(np.count_nonzero(changes, axis=1))
            if caught:
                setbacks, fewest_caught = (
                    setbacks + (caught >= fewest_caught),
                    min(caught, fewest_caught),
                )
            if setbacks > _MOST_SETBACKS or not caught + released:
                break
        return best

    def solve_on(self, free: Flags, held_moves: Reals, must_be_convex: bool = False) -> Step | None:
        """Balance the forces on the `free` nodes, while the others make these moves."""
        problem, total = self.problem, self.problem.layout.total
        rhs = -self.forces - self.matrix @ held_moves
        move = held_moves + self.solver.solve(self.matrix, free, rhs)
        pressure_change, harmless_eigenvalues = 0.0, 0
        if problem.volume is not None:
            weights = problem.volume.weights
            response = self.solver.solve(self.matrix, free, weights)
            slope, volume = total(np.array([weights @ response, weights @ (self.u + move)]))
            if slope:
                pressure_change = float((problem.volume.target - volume) / slope)
                move += pressure_change * response
            harmless_eigenvalues = int(slope < 0)  # the volume forbids that mode
        if not np.isfinite(total(move.sum())):
            return None
        if must_be_convex and self.solver.negative_eigenvalues() > harmless_eigenvalues:
            return None
        reactions = self.forces + self.matrix @ move
        if problem.volume is not None:
            reactions -= pressure_change * problem.volume.weights
        return Step(move, pressure_change, free, reactions)

    def end_of(self, move: Reals) -> Reals:
        """u + move within the bounds, and exactly on those that it reaches."""
        bounds, end = self.problem.bounds, self.u + move
        lowest, highest = self.room.arrays
        if bounds.lower is not None:
            end = np.where(move <= lowest, bounds.lower, end)
        if bounds.upper is not None:
            end = np.where(move >= highest, bounds.upper, end)
        return bounds.clip(end)

    def length(self, move: Reals) -> float:
        return self.problem.layout.greatest(np.abs(move).max(initial=0.0))

    def _meeting_volume(self, wanted: Reals) -> Reals:
        """Add the Jacobi move of the pressure at which the clipped move has the right volume.

        Without it, all nodes could become active, and then none could restore the volume.
        """
        volume, total = self.problem.volume, self.problem.layout.total
        if volume is None:
            return wanted
        rates = np.nan_to_num(self.jacobi_move(-volume.weights), posinf=0.0, neginf=0.0)
        missing, gross = total(
            np.array([-volume.weights @ self.u, volume.weights @ np.abs(self.u)])
        )
        missing += volume.target

        def excess(pressure: float) -> float:
            move = self.room.clip(wanted + pressure * rates)
            return float(total(volume.weights @ move)) - missing

        first, steepest = excess(0.0), total(volume.weights @ rates)
        if not (abs(first) > 1e-14 * gross and steepest > 0):
            return wanted
        short, enough = 0.0, -first / steepest
        for _ in range(_BISECTIONS):
            if excess(enough) * first <= 0:
                break
            short, enough = enough, 4 * enough
        for _ in range(_BISECTIONS):
            middle = (short + enough) / 2
            short, enough = (middle, enough) if excess(middle) * first > 0 else (short, middle)
        return np.asarray(wanted + enough * rates)
