"""The linear V-cycle, on a hierarchy that can be truncated to a set of free nodes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from obstacle.multigrid import smoothing
from obstacle.multigrid.compiled import Flags, Reals
from obstacle.multigrid.matrix import Matrix
from obstacle.multigrid.transfer import Transfer

_OMEGA = 1.2
_SWEEPS = 2  # before and after the coarse correction, on the top level
_MOST_SWEEPS = 6


class Level:
    """A level's matrix and work arrays. Only `free` nodes take a correction from below."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.layout = matrix, matrix.layout
        self.everywhere = np.ones(self.layout.size, np.bool_)
        self.free = self.everywhere
        self.inverse = np.empty(self.layout.owned)
        smoothing.invert_diagonal(matrix.diagonal, self.everywhere, self.inverse)
        # Ranks sweep at the same time, and over-relaxing is safe only if most nodes are inside one.
        self.omega = _OMEGA if self.layout.ghosts.size < 0.3 * self.layout.owned else 1.0
        self.work = self.layout.total(float(matrix.csr[0][-1] + 2 * self.layout.owned))
        self.rhs, self.x = np.zeros(self.layout.size), np.zeros(self.layout.size)


class Multigrid:
    """Galerkin multigrid for a symmetric positive matrix. Level 0 is the finest.

    Any level can serve as the `top` of a cycle, which is how nested iteration uses it.
    """

    def __init__(
        self, matrices: Sequence[Matrix], transfers: Sequence[Transfer], fixed: Flags | None = None
    ) -> None:
        """`matrices` are the untruncated Galerkin matrices, and the coarse ones get overwritten.

        No sweep moves the `fixed` nodes of the finest level.
        """
        self.levels = [Level(matrix) for matrix in matrices]
        self.transfers = transfers
        if fixed is not None:
            self.levels[0].inverse[fixed[: self.levels[0].layout.owned]] = 0.0
        coarsest = self.levels[-1]
        self._factor = np.empty((coarsest.layout.owned,) * 2)
        smoothing.factorise(*coarsest.matrix.csr, coarsest.matrix.diagonal, self._factor)

    def truncate(self, top: int, free: Flags) -> None:
        """Cut the basis functions below `top` off outside `free`, whose ghosts are up to date.

        Only the rows near nodes that changed sides since the last call are recomputed.
        """
        changed = np.zeros(free.size, np.bool_)
        for k in range(top, len(self.transfers)):
            level, below = self.levels[k], self.levels[k + 1]
            changed = self.transfers[k].update(
                level.matrix, level.free, free, changed, below.matrix
            )
            smoothing.invert_diagonal(below.matrix.diagonal, changed, below.inverse)
            level.free, free = free, below.everywhere
        coarsest = self.levels[-1].matrix
        smoothing.factorise(*coarsest.csr, coarsest.diagonal, self._factor)

    def cycle(self, top: int, rhs: Reals, x: Reals) -> None:
        """Write to `x` the result of one V-cycle from zero."""
        self._cycle(top, rhs, x, top)

    def coarse_correction(self, top: int, rhs: Reals, x: Reals) -> Reals:
        """The cycle's answer, on the level below `top`, to the residual of `x`."""
        return self._correction(top, rhs, x, top)

    def _cycle(self, k: int, rhs: Reals, x: Reals, top: int) -> None:
        if k == len(self.transfers):
            smoothing.substitute(self._factor, rhs, x)
            return
        level, transfer = self.levels[k], self.transfers[k]
        # Truncated basis functions are rough, so cheap levels repay more sweeps.
        cheapness = round((self.levels[top].work / level.work) ** 0.5)
        sweeps = _SWEEPS if k == top else min(max(cheapness, 1), _MOST_SWEEPS)
        x.fill(0.0)
        for _ in range(sweeps):
            smoothing.relax(*level.matrix.csr, level.inverse, rhs, x, level.omega)
            level.layout.update_neighbours(x)
        correction = self._correction(k, rhs, x, top)
        smoothing.prolong(transfer.parents, transfer.weights, level.free, correction, x)
        for sweep in range(sweeps):
            if sweep:
                level.layout.update_neighbours(x)
            smoothing.relax(*level.matrix.csr, level.inverse, rhs, x, level.omega)

    def _correction(self, k: int, rhs: Reals, x: Reals, top: int) -> Reals:
        level, below, transfer = self.levels[k], self.levels[k + 1], self.transfers[k]
        smoothing.restrict_residual(
            *(*level.matrix.csr, level.matrix.diagonal, level.free, rhs, x),
            *(transfer.parents, transfer.weights, below.rhs),
        )
        below.layout.accumulate(below.rhs)
        self._cycle(k + 1, below.rhs, below.x, top)
        below.layout.update(below.x)
        return below.x

    def local_dual_square(self, top: int, f: Reals) -> float:
        """This rank's share of f' B f, where B is the additive (BPX) form of the cycle.

        B is equivalent to the inverse of the truncated matrix, whatever the mesh, and costs a
        small part of a cycle.
        """
        total = 0.0
        for k in range(top, len(self.transfers)):
            level, below, transfer = self.levels[k], self.levels[k + 1], self.transfers[k]
            total += smoothing.weighted_square(level.inverse, f)
            smoothing.restrict(
                transfer.parents, transfer.weights, f[: level.layout.owned], below.rhs
            )
            below.layout.accumulate(below.rhs)
            f = below.rhs
        coarsest = self.levels[-1]
        smoothing.substitute(self._factor, f, coarsest.x)
        return total + float(f @ coarsest.x)
