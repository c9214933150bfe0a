"""Metrics that are the operator's Jacobian, each with a way to keep far steps safe."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from obstacle.compiled import Reals
from obstacle.multigrid.direct import DirectSolver
from obstacle.multigrid.entries import Mirrors
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.solver.direct.active_set import LinearisedInequality, Step
from obstacle.solver.discrete import DiscreteProblem

_MOST_TRIALS = 40  # for one step
_ASYMMETRY = 1e-13  # of a row's size: a smaller one is rounding
_WIGGLE = 0.05  # of a positive move: how far degree 2 and obtuse cells may take it under zero
_NOISE = 1e-10  # of the heights: over a shorter move, rounding hides how linear the operator is


class DirectMetric:
    """Its `resolvent` is one for `fbhf_core.PrimalMetric`. The metric holds any skew part.

    `weights` are positive on the owned nodes, like a lumped mass.
    """

    most_steps: int
    pressure = 0.0  # the multiplier of a prescribed volume
    is_stuck = False  # whether the last step found nowhere to go
    is_at_edge = False  # whether a recent trial went where the operator is undefined

    def __init__(self, problem: DiscreteProblem, weights: Reals, start: Reals) -> None:
        self.problem, self.weights = problem, weights
        self._point, self._jacobian = start.copy(), problem.operator.jacobian(start)
        self._mirrors = Mirrors(self._jacobian)
        self._solvers: dict[bool, DirectSolver] = {}  # by whether they are for symmetric matrices
        self._choose_solver()

    def jacobian(self, u: Reals) -> SparseMatrix:
        """`solver` then suits it. The last one is kept for a u that differs by rounding."""
        if self.problem.layout.total(float(not np.allclose(u, self._point, 1e-15, 0))):
            self._point, self._jacobian = u.copy(), self.problem.operator.jacobian(u)
            self._choose_solver()
        return self._jacobian

    @property
    def factorisations(self) -> int:
        return sum(solver.factorisations for solver in self._solvers.values())

    def close(self) -> None:
        """Free the factors. Collective."""
        for solver in self._solvers.values():
            solver.close()

    def resolvent(self, x: Reals, force: Reals) -> Reals:
        """The next point, from x and the operator's value there."""
        u = self.problem.admissible(x)
        if self.problem.volume is not None:
            force = force - self.pressure * self.problem.volume.weights
        following = self._step(u, force)
        self.is_stuck = following is None
        return u if following is None else following

    def _choose_solver(self) -> None:
        """An operator may be symmetric at one point only, so each matrix is looked at."""
        matrix = self._jacobian
        asymmetry = np.abs(matrix.values - self._mirrors.values(matrix))
        is_asymmetric = asymmetry > _ASYMMETRY * matrix.row_sizes()[matrix.rows()]
        is_symmetric = not matrix.layout.total(float(is_asymmetric.any()))
        if is_symmetric not in self._solvers:
            self._solvers[is_symmetric] = DirectSolver(matrix, is_symmetric)
        self.solver = self._solvers[is_symmetric]

    def _step(self, u: Reals, forces: Reals) -> Reals | None:
        raise NotImplementedError


class PseudoTimeMetric(DirectMetric):
    """The Jacobian plus `shift` times the weights: a linearised implicit Euler step of length
    1 / shift for the flow weights du/dt = -operator(u), within the bounds.

    The shift grows until the linearisation holds over the step, and until a symmetric matrix is
    positive definite on the free nodes. So the steps descend to a stable solution next to the
    start. Near it the shift dies away, and they become Newton's.
    """

    # The contraction is the next simplified Newton correction over the step, as in Deuflhard's
    # natural monotonicity test.
    _ACCEPTED, _AIMED_AT = 0.9, 0.5
    _MEMORY = 10  # steps for which an undefined trial counts as recent
    most_steps = 3000  # they may have to carry a front across the mesh
    shift = 0.0

    def __init__(
        self, problem: DiscreteProblem, weights: Reals, start: Reals, tests_stability: bool
    ) -> None:
        """A matrix that is not symmetric has no inertia. With `tests_stability`, it has to answer
        a positive load with a positive move."""
        super().__init__(problem, weights, start)
        self._tests_stability = tests_stability
        self._steps_since_undefined = self._MEMORY

    def _step(self, u: Reals, forces: Reals) -> Reals | None:
        jacobian = self.jacobian(u)
        self._steps_since_undefined += 1
        self.is_at_edge = self._steps_since_undefined < self._MEMORY
        for trial in range(_MOST_TRIALS):
            matrix = jacobian.shifted(self.shift * self.weights) if self.shift else jacobian
            linear = LinearisedInequality(self.problem, self.solver, matrix, u, forces)
            step = linear.solve(must_be_convex=self.solver.is_symmetric)
            if step is None or not self._descends(linear, step):
                growth = 2.0 ** (min(trial + 1, 3) if trial < _MOST_TRIALS // 3 else trial)
                self.shift = max(growth * self.shift, self._least_shift(linear))
                continue
            end = linear.end_of(step.move)
            contraction = self._contraction(linear, step, end)
            if contraction <= self._ACCEPTED:
                self.pressure += step.pressure_change
                self.shift *= float(np.clip(contraction / self._AIMED_AT, 0.7 if trial else 0.2, 2))
                return end
            # The matrix's stiffness along the step says which shift would shorten it so much.
            shortening = min(contraction / self._AIMED_AT, 4.0 * 4**trial)
            stiffness = max(self._stiffness_along(matrix, step.move), self.shift)
            self.shift += (shortening - 1) * stiffness or self._least_shift(linear)
        return None

    def _descends(self, linear: LinearisedInequality, step: Step) -> bool:
        """Whether the quadratic model of the energy falls, as a jump between bounds need not.

        Without an energy, whether the matrix is stable on the free nodes.
        """
        layout = self.problem.layout
        if self.problem.volume is not None:  # a first step may have to climb to reach it
            return True
        if self.solver.is_symmetric:
            return bool(layout.total((linear.forces + step.reactions) @ step.move) <= 0)
        if not self._tests_stability:
            return True
        response = self.solver.solve(linear.matrix, step.free, self.weights)
        return layout.least(response.min(initial=0.0)) >= -_WIGGLE * linear.length(response)

    def _contraction(self, linear: LinearisedInequality, step: Step, end: Reals) -> float:
        """Infinite if the operator is undefined at the step's `end`."""
        move = end - linear.u
        forces = self.problem.forces(end, self.pressure + step.pressure_change)
        if not math.isfinite(self.problem.layout.total(forces.sum())):
            self.is_at_edge, self._steps_since_undefined = True, 0
            return math.inf
        if (length := linear.length(move)) <= _NOISE * linear.length(linear.u):
            return 0.0
        forces += self.shift * self.weights * move
        correction = self.solver.solve(linear.matrix, step.free, -forces)
        correction += linear.jacobi_move(np.where(step.free, 0.0, forces))
        ratio = linear.length(linear.room.clip(move + correction) - move) / length
        if ratio > self._ACCEPTED:  # a bound would hide by how much the step was too long
            ratio = max(ratio, linear.length(correction) / length)
        return math.inf if math.isnan(ratio) else ratio

    def _stiffness_along(self, matrix: SparseMatrix, move: Reals) -> float:
        """The Rayleigh quotient against the weights."""
        direction = move / (self.problem.layout.greatest(np.abs(move).max(initial=0.0)) or 1.0)
        products = np.array([direction @ (matrix @ direction), self.weights @ direction**2])
        work, square = self.problem.layout.total(products)
        return float(abs(work) / square) if square else 0.0

    def _least_shift(self, linear: LinearisedInequality) -> float:
        """A small one, from which to search upwards."""
        inside, total = ~self.problem.dirichlet, self.problem.layout.total
        stiffness = total(self.jacobian(linear.u).row_sizes() @ inside)
        if not stiffness:
            stiffness = total(np.abs(linear.forces) @ inside) / (linear.length(linear.u) or 1.0)
        return float(1e-8 * stiffness / total(self.weights.sum()))


class ReducedSpaceMetric(DirectMetric):
    """Newton's step on the nodes that do not press on a bound, cut back until the residual falls.

    It also finds solutions that are unstable, from which pseudo-time steps move away. It takes no
    prescribed volume.
    """

    _MEMORY = 4  # the residual has to fall under the greatest of so many earlier ones
    most_steps = 200  # they work soon, or not at all

    def __init__(self, problem: DiscreteProblem, weights: Reals, start: Reals) -> None:
        super().__init__(problem, weights, start)
        self._residuals: deque[float] = deque(maxlen=self._MEMORY)

    def _step(self, u: Reals, forces: Reals) -> Reals | None:
        linear = LinearisedInequality(self.problem, self.solver, self.jacobian(u), u, forces)
        free = ~(self.problem.pressed(u, forces) | linear.fixed)
        self.problem.layout.update(free)
        if (step := linear.solve_on(free, np.zeros_like(u))) is None:
            return None
        self._residuals.append(self._residual(u, forces))
        is_noise = linear.length(step.move) <= _NOISE * linear.length(u)
        for halvings in range(_MOST_TRIALS):
            end = linear.end_of(step.move / 2**halvings)
            residual = self._residual(end, self.problem.operator(end))
            if residual < max(self._residuals) or (is_noise and math.isfinite(residual)):
                return end
        return None

    def _residual(self, u: Reals, forces: Reals) -> float:
        """The Euclidean norm of the projected residual; NaN where the operator is undefined."""
        unbalanced = forces * ~(self.problem.pressed(u, forces) | self.problem.dirichlet)
        return math.sqrt(self.problem.layout.total(unbalanced @ unbalanced))
