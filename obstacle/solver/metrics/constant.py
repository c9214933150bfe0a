"""Constant symmetric metrics, in which the operator's other parts are stepped explicitly.

The printed iteration runs in one, and so do the methods that cannot take a metric of their own.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

import fbhf_core as core
from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.fem.matrices import Matrices
from obstacle.fem.sobolev import H1, LumpedSpace, NeumannSolve, Trace
from obstacle.multigrid.cycle import Multigrid
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.multigrid.projection import Projection
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.metrics.base import MultigridMetric
from obstacle.solver.metrics.spectrum import extreme_eigenvalues

_MARGIN = 1.05  # estimates come from below, in few Lanczos steps
_PAPER_ACCURACY = 1e-6


class StiffnessMetric(MultigridMetric):
    """S = stiffness + T' W T, with a lumped mass `floor` if some part has no boundary value."""

    is_slow_but_sure = True

    def __init__(self, like: MultigridMetric, matrices: Matrices, floor: Reals | None) -> None:
        self.boundary, self.floor = like.boundary, floor
        fixed = None if self.boundary.has_multiplier else self.boundary.flags
        self.multigrid = like.copy_of_hierarchy(self._gram(matrices), self.pinned, fixed)
        self._estimate_constants(matrices)

    def _gram(self, matrices: Matrices) -> SparseMatrix:
        return self.boundary.add_weight(self.with_floor(matrices.stiffness))

    def _stiffened(self, matrix: SparseMatrix) -> SparseMatrix:
        """As C1 has it."""
        return self.boundary.add_weight(matrix)

    def _estimate_constants(self, matrices: Matrices) -> None:
        H = H1(self.multigrid.top.matrix, NeumannSolve(lambda: self.multigrid, 1e-3))
        if matrices.remainder is not None:
            rest = _without_inflow(matrices.remainder, self.boundary.flags)
            whole = self._stiffened(matrices.stiffness + rest)
            least, most = extreme_eigenvalues(whole.__matmul__, H)
            if matrices.lower_order is not None:
                # A steep surface has next to no stiffness, so the rest must be monotone alone.
                alone = _without_inflow(matrices.lower_order, self.boundary.flags)
                least = min(least, extreme_eigenvalues(alone.__matmul__, H)[0] + 1e-3)
            if least < -1e-7:
                raise InputError(
                    "the operator is not monotone (its symmetric part has the relative eigenvalue "
                    f"{least:.3g}), which this method needs. The cause is a reaction under half "
                    "the divergence of the convection, or inflow through a boundary that has no "
                    "prescribed value. The default method, 'fbhf', takes such operators."
                )
            self.beta = 1 / max(1.0, _MARGIN * most)
        if (skew := matrices.skew) is not None:
            square = extreme_eigenvalues(lambda x: -(skew @ H.riesz(skew @ x)), H, 10)[1]
            self.delta = _MARGIN * math.sqrt(max(square, 0.0))


class SobolevMetric(StiffnessMetric):
    """The paper's own: S = stiffness + mass, and L2 on the boundary, with accurate solves."""

    solves_linear_systems = True

    def __init__(self, like: MultigridMetric, matrices: Matrices, boundary_measure: Reals) -> None:
        super().__init__(like, matrices, None)
        self._measure = boundary_measure[self.boundary.owned]
        # There is no boundary weight to outweigh the inflow term, so it is dropped.
        self._inflow = matrices.remainder and _between(matrices.remainder, self.boundary.flags)

    @property
    def pinned(self) -> Flags:
        return self.boundary.flags & (not self.boundary.has_multiplier)

    def space(self) -> H1:
        return H1(
            self.multigrid.top.matrix, NeumannSolve(lambda: self._untruncated, _PAPER_ACCURACY)
        )

    def trace(self, norm: float) -> tuple[Trace, core.Space]:
        """The boundary space is given, and the norm follows from it."""
        nodes, layout = self.boundary.owned, self.multigrid.top.layout
        weights = np.zeros(layout.size)
        weights[nodes] = self._measure
        square = extreme_eigenvalues(weights.__mul__, self.space())[1]
        return Trace(nodes, 1.01 * math.sqrt(square)), LumpedSpace(layout, self._measure)

    def gradient(self, problem: DiscreteProblem, u: Reals) -> Reals:
        gradient = problem.operator.gradient(u)
        return gradient if self._inflow is None else gradient - self._inflow @ u

    def projection(self, problem: DiscreteProblem, prolonged: bool) -> Projection:
        projection = super().projection(problem, prolonged)
        projection.cycles, projection.accuracy = 100, _PAPER_ACCURACY
        return projection

    def extension(self, mismatch: Reals) -> Reals:
        lift = super().extension(mismatch)
        solve = NeumannSolve(lambda: self._clamped, _PAPER_ACCURACY)
        return lift - solve(self.multigrid.top.matrix @ lift)

    def _gram(self, matrices: Matrices) -> SparseMatrix:
        assert matrices.mass is not None
        return matrices.stiffness + replace(matrices.mass, sums=matrices.mass.row_sums())

    def _stiffened(self, matrix: SparseMatrix) -> SparseMatrix:
        return matrix

    @cached_property
    def _clamped(self) -> Multigrid:
        flags = self.boundary.flags
        return self.copy_of_hierarchy(self.multigrid.top.matrix, flags, flags)


def _without_inflow(matrix: SparseMatrix, dirichlet: Flags) -> SparseMatrix:
    return matrix + _between(matrix, dirichlet).scaled(-1)


def _between(matrix: SparseMatrix, dirichlet: Flags) -> SparseMatrix:
    """The entries between Dirichlet nodes, where convection's inflow term lies.

    They only add a constant to the multiplier.
    """
    values = matrix.values * (dirichlet[matrix.rows()] & dirichlet[matrix.columns])
    return replace(matrix, values=values, diagonal=matrix.diagonal * dirichlet, sums=None)
