"""A sparse Cholesky factorisation by PETSc, for the matrices on which cycles fail.

Flat cells with obtuse angles couple nodes with large entries of both signs. Neither the mesh's
levels nor algebraic ones then hold the functions of low energy.
"""

from __future__ import annotations

import weakref

import numpy as np

from obstacle.backend import PETSc
from obstacle.compiled import Flags, Reals
from obstacle.multigrid.matrix import SparseMatrix

# By dimension: beyond so many unknowns, the factor takes too much time and memory.
_MOST_UNKNOWNS = {1: 0, 2: 2_000_000, 3: 150_000}


def can_factorise(matrix: SparseMatrix, dimension: int) -> bool:
    is_possible = matrix.layout.comm.size == 1 or PETSc.Sys.hasExternalPackage("mumps")
    return bool(is_possible) and matrix.layout.unknowns <= _MOST_UNKNOWNS[dimension]


class DirectSolver:
    """For the block of a symmetric matrix's free nodes. The pattern is analysed once."""

    def __init__(self, matrix: SparseMatrix) -> None:
        layout, (starts, columns, _) = matrix.layout, matrix.csr
        self._layout = layout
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
        self._block.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._factor = PETSc.PC().create(layout.comm)
        self._factor.setType("cholesky")
        if PETSc.Sys.hasExternalPackage("mumps"):
            self._factor.setFactorSolverType("mumps")
        else:
            self._factor.setFactorOrdering("nd")
        self._x, self._rhs = self._block.createVecs()
        self._free = np.zeros(0, np.bool_)
        self._matrix: SparseMatrix | None = None
        if layout.comm.size == 1:  # elsewhere that is collective, and PETSc waits for all ranks
            for item in (self._factor, self._block):
                weakref.finalize(self, item.destroy).atexit = False

    def solve(self, matrix: SparseMatrix, free: Flags, rhs: Reals) -> Reals:
        owned = slice(self._layout.owned)
        if matrix is not self._matrix or self._layout.total(float((free != self._free).any())):
            self._matrix, self._free = matrix, free.copy()
            values = matrix.values[: self._rows.size] * (free[self._rows] & free[self._columns])
            self._block.setValuesCOO(np.append(values, matrix.diagonal[owned]))
            self._factor.setOperators(self._block)
        self._rhs.array[:] = rhs[owned] * free[owned]
        self._factor.apply(self._rhs, self._x)
        x = np.zeros_like(rhs)
        x[owned] = self._x.array_r
        self._layout.update(x)
        return x
