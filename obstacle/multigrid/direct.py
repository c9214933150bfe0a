"""A sparse factorisation by PETSc, for the matrices on which cycles fail.

Flat cells with obtuse angles are one cause: they couple nodes with large entries of both signs, so
that neither the mesh's levels nor algebraic ones hold the functions of low energy. Matrices that
are indefinite, or far from any diffusion, are another.
"""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

from obstacle.backend import PETSc
from obstacle.compiled import Flags, Reals
from obstacle.multigrid.matrix import SparseMatrix

# By dimension: beyond so many unknowns, the factor takes too much time and memory.
MOST_UNKNOWNS = {1: 2_000_000, 2: 2_000_000, 3: 150_000}

# MUMPS's integer controls, by their number in its manual.
_MUMPS_CONTROLS = {
    6: 0,  # order by the pattern alone, because the values change
    13: 1,  # count the negative pivots on several ranks too
    14: 100,  # percent of spare memory, for pivots that have to be delayed
}
_MUMPS_NEGATIVE_PIVOTS = 12  # the number of that entry in its INFOG


def can_factorise(matrix: SparseMatrix, dimension: int) -> bool:
    is_possible = matrix.layout.comm.size == 1 or _has_mumps()
    return is_possible and matrix.layout.unknowns <= MOST_UNKNOWNS[dimension]


class DirectSolver:
    """Solves with the block of a matrix's free nodes, by LDL' if it `is_symmetric`, or else by LU.

    All matrices must have the pattern of the first, which is analysed once.
    """

    def __init__(self, matrix: SparseMatrix, is_symmetric: bool = True) -> None:
        layout, (starts, columns, _) = matrix.layout, matrix.csr
        self._layout, self.is_symmetric = layout, is_symmetric
        self._rows = matrix.rows()[: starts[-1]]
        self._columns = columns[: starts[-1]]
        numbers, size = layout.numbers().astype(PETSc.IntType), (layout.owned, layout.unknowns)
        self._block = PETSc.Mat().create(layout.comm)
        self._block.setSizes((size, size))
        self._block.setType("aij")
        pairs = (
            np.append(numbers[nodes], numbers[: layout.owned])
            for nodes in (self._rows, self._columns)
        )
        self._block.setPreallocationCOO(*pairs)
        self._block.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
        self._factor = PETSc.PC().create(layout.comm)
        self._x, self._rhs = self._block.createVecs()
        self._free = np.zeros(0, np.bool_)
        self._matrix: SparseMatrix | None = None
        self._is_factorised = False
        self.factorisations = 0
        if layout.comm.size == 1:  # elsewhere that is collective, and PETSc waits for all ranks
            for item in (self._factor, self._block):
                weakref.finalize(self, item.destroy).atexit = False

    def solve(self, matrix: SparseMatrix, free: Flags, rhs: Reals) -> Reals:
        """Zero off the `free` nodes, whose ghosts are up to date. NaN if the block is singular."""
        if matrix is not self._matrix or self._layout.total(float((free != self._free).any())):
            self._matrix, self._free = matrix, free.copy()
            self._is_factorised = self._factorise(matrix, free)
        if not self._is_factorised:
            return np.full_like(rhs, np.nan)
        owned = slice(self._layout.owned)
        self._rhs.array[:] = np.where(free, self._row_scale * rhs, 0.0)[owned]
        self._factor.apply(self._rhs, self._x)
        x = np.zeros_like(rhs)
        x[owned] = self._x.array_r * self._column_scale[owned]
        self._layout.update(x)
        return x

    def negative_eigenvalues(self) -> int:
        """Of the symmetric block that was last solved with."""
        factor = self._factor.getFactorMatrix()
        if _has_mumps():  # PETSc would have it look for zero pivots too, and then hide them
            return int(factor.getMumpsInfog(_MUMPS_NEGATIVE_PIVOTS))
        return int(factor.getInertia()[0])

    def close(self) -> None:
        """Free the factor now. Collective."""
        for item in (self._factor, self._block, self._x, self._rhs):
            item.destroy()

    def _factorise(self, matrix: SparseMatrix, free: Flags) -> bool:
        """Returns whether that worked. The rows are scaled to one size first."""
        layout, rows, columns = self._layout, self._rows, self._columns
        sizes = matrix.row_sizes()
        layout.update(sizes)
        if layout.total(float((free & ~(np.isfinite(sizes) & (sizes > 0))).any())):
            return False
        sizes = np.where(free, sizes, 1.0)
        if self.is_symmetric:
            self._row_scale = self._column_scale = sizes**-0.5
        else:
            self._row_scale, self._column_scale = 1 / sizes, np.ones_like(sizes)
        values = matrix.values[: rows.size] * self._row_scale[rows] * self._column_scale[columns]
        values = np.where(free[rows] & free[columns], values, 0.0)
        diagonal = np.where(free, matrix.diagonal / sizes, 1.0)[: layout.owned]
        self._block.setValuesCOO(np.append(values, diagonal))

        if not self._is_factorised:  # PETSc does not recover from every kind of failure
            self._factor.reset()
            _configure(self._factor, self._block, self.is_symmetric)
        self._factor.setOperators(self._block)
        self._factor.setUp()
        self.factorisations += 1
        return not layout.total(float(self._factor.getFailedReason() != 0))


def _has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def _configure(factor: Any, block: Any, is_symmetric: bool) -> None:
    factor.setType("none")  # a change of type discards the old factor
    factor.setType("cholesky" if is_symmetric else "lu")
    factor.setFailedReason(0)
    factor.setOperators(block)
    if not _has_mumps():
        factor.setFactorOrdering("nd")
        return
    factor.setFactorSolverType("mumps")
    factor.setFactorSetUpSolverType()
    for number, value in _MUMPS_CONTROLS.items():
        factor.getFactorMatrix().setMumpsIcntl(number, value)
