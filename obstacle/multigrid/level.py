"""One level of a hierarchy: its matrix, its work arrays and its sweeps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from obstacle.compiled import Flags, Indices, Reals
from obstacle.multigrid import smoothing
from obstacle.multigrid.matrix import SparseMatrix

type Relax = Callable[[Indices, int, float], None]  # relax(rows, sweeps, omega)

ALL_ROWS = np.empty(0, np.uint32)


class Level:
    """For a symmetric matrix. Only `free` nodes take a correction from below."""

    is_symmetric = True
    is_convective = False  # whether sweeps have to follow a flow
    revisits = False  # whether cycles from this level are W-cycles
    damping = np.empty(0)  # what the sweeps add to the diagonal; empty for nothing

    def __init__(self, matrix: SparseMatrix) -> None:
        self.layout = matrix.layout
        self.galerkin = self.matrix = matrix  # as it was given, and as the cycle uses it
        self.everywhere = np.ones(self.layout.size, np.bool_)
        self.free = self.everywhere
        self.is_new = True  # whether the levels below have yet to follow the matrix
        self.inverse = np.empty(self.layout.owned)
        self._borders = matrix.borders()
        self.work = self.layout.total(float(matrix.csr[0][-1] + 2 * self.layout.owned))

    # The finest level has no use for these two.
    @cached_property
    def rhs(self) -> Reals:
        return np.zeros(self.layout.size)

    @cached_property
    def x(self) -> Reals:
        return np.zeros(self.layout.size)

    @property
    def diagonal(self) -> Reals:
        """The one that the sweeps divide by."""
        return self.matrix.diagonal

    @property
    def sweep_arrays(self) -> tuple[Indices, Indices, Reals, Reals, Reals]:
        return *self.matrix.csr, self.inverse, self.damping

    def assign(self, matrix: SparseMatrix) -> None:
        """Take another matrix of the same pattern."""
        self.galerkin = self.matrix = matrix
        self.refresh(self.everywhere)
        self.is_new = True

    def follow_finer(self, rows: Flags) -> None:
        """Take note that these rows of `galerkin` now hold the finer level's product."""
        self.refresh(rows)

    def refresh(self, rows: Flags) -> None:
        """Follow a change of these rows of `galerkin`."""
        smoothing.invert_diagonal(self.diagonal, rows, self.inverse)

    def set_row_sums(self, sums: Reals | None) -> None:
        if sums is not self.matrix.sums:
            self.matrix = replace(self.matrix, sums=sums)

    def smooth(self, x: Reals, sweeps: int, omega: float, relax: Relax) -> None:
        """Sweep, leaving the ghosts of x up to date.

        All ranks sweep at once, each with old values of the others' nodes. Going over each side
        of the borders in turn, with new ones, brings the rate back to that of a single rank.
        """
        self._sweep(x, sweeps, omega, relax)
        if self.layout.ranks > 1:
            for side in self._borders:
                self.layout.update(x)
                if side.size:
                    relax(side, 1, 1.0)
            self.layout.update(x)

    def _sweep(self, x: Reals, sweeps: int, omega: float, relax: Relax) -> None:
        relax(ALL_ROWS, sweeps, omega)
