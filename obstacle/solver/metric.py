"""The inner product that the iteration runs in, with its multigrid hierarchy."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.fem.sobolev import H1, NeumannSolve
from obstacle.mesh.prolongation import Prolongation
from obstacle.multigrid.cycle import Multigrid
from obstacle.multigrid.hierarchy import build_transfers
from obstacle.multigrid.matrix import Matrix
from obstacle.multigrid.transfer import project_down
from obstacle.solver.system import System

# The boundary weight over the stiffness of a boundary node. An error in the multiplier moves the
# membrane by its inverse, and rounding in the multiplier grows in proportion to it.
BOUNDARY_WEIGHT = 1e6
PAPER_ACCURACY = 1e-6
_CONTRAST = 100.0


class Metric:
    """S = stiffness + T' R T, or for `method = "paper"` stiffness + mass.

    Where nothing but the bounds holds a part of the mesh, a lumped mass makes S definite.
    """

    def __init__(self, system: System) -> None:
        space, operators, conditions = system.space, system.operators, system.conditions
        self.paper = operators.mass is not None
        self.dirichlet = conditions.dirichlet
        self.nodes = np.flatnonzero(self.dirichlet[: space.layout.owned])
        self.constrained = bool(space.layout.total(float(self.nodes.size)))
        self.strong = system.problem.boundary_mode == "strong" or not self.constrained

        stiffness = operators.stiffness
        self.geometric = _useful_prolongations(system)
        self.transfers = build_transfers(stiffness, self.geometric, self.dirichlet)
        self.penalty = np.zeros(self.nodes.size)
        if not self.strong:
            self.penalty = BOUNDARY_WEIGHT * stiffness.diagonal[self.nodes]
        if system.loose:
            stiffness = stiffness.shifted(system.mass)
        heavy = self.weighted(stiffness)
        fixed = self.dirichlet if self.strong else None
        if system.loose:
            self.multigrid = self._build(heavy, self.dirichlet, fixed)
        else:  # the transfers hold the Galerkin matrices already
            matrices = [heavy, *(transfer.coarse for transfer in self.transfers)]
            self.multigrid = Multigrid(matrices, self.transfers, fixed)
        # Residuals are always measured by this hierarchy, so a tolerance means the same to all.
        self.yardstick = self.multigrid
        self.S, self.pinned, self._fixed = heavy, self.dirichlet, fixed

        if operators.mass is not None:
            self.S, self.penalty = operators.stiffness + operators.mass, 0 * self.penalty
            self.pinned = self.dirichlet & self.strong
            self.multigrid = self._build(self.S, self.pinned, fixed)

    def H(self, level: int, accuracy: float = 0.0) -> H1:
        """The space of a level. Below the finest it is valid until a finer level is solved."""
        if self.paper:
            accuracy = min(accuracy or 1.0, PAPER_ACCURACY)
        Q = NeumannSolve(lambda: self._untruncated, level, accuracy)
        return H1(self.multigrid.levels[level].matrix, Q)

    def extension(self, mismatch: Reals) -> Reals:
        """The function of least norm that has these values on the Dirichlet nodes."""
        lift = np.zeros(self.S.layout.size)
        lift[self.nodes] = mismatch
        if self.paper:  # otherwise the boundary weight holds nearly all of the norm
            lift -= NeumannSolve(lambda: self._clamped, 0, PAPER_ACCURACY)(self.S @ lift)
        return lift

    def weighted(self, matrix: Matrix) -> Matrix:
        """The matrix plus T' R T."""
        if not self.penalty.any():
            return matrix
        diagonal = matrix.diagonal.copy()
        diagonal[self.nodes] += self.penalty
        return replace(matrix, diagonal=diagonal)

    def levels_of(self, matrix: Matrix) -> list[Matrix]:
        return project_down(self.transfers, matrix, ~self.pinned)

    def reset(self) -> None:
        """Undo the truncation by an earlier solve's contact set."""
        self.multigrid.truncate(0, ~self.pinned)

    @cached_property
    def _untruncated(self) -> Multigrid:
        return self._build(self.S, self.pinned, self._fixed)

    @cached_property
    def _clamped(self) -> Multigrid:
        return self._build(self.S, self.dirichlet, self.dirichlet)

    def _build(self, matrix: Matrix, pinned: Flags, fixed: Flags | None) -> Multigrid:
        multigrid = Multigrid(project_down(self.transfers, matrix, ~pinned), self.transfers, fixed)
        multigrid.levels[0].free = ~pinned
        return multigrid


def _useful_prolongations(system: System) -> tuple[Prolongation, ...]:
    """The mesh's own levels are the cheapest, but blind to stretched cells and to jumps in the
    diffusion that their coarse cells cut across. Algebraic levels follow the matrix."""
    space, diffusion = system.space, system.problem.diffusion
    if space.stretched:
        return ()
    by_region = isinstance(diffusion, dict) and all(
        isinstance(a, float) for a in diffusion.values()
    )
    if not by_region and -space.largest(-system.operators.softness) < 1 / _CONTRAST:
        return space.prolongations[: space.degree - 1]
    return space.prolongations
