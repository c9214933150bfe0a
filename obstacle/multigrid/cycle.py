"""The linear V-cycle, on a hierarchy that can be truncated to a set of free nodes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from obstacle.compiled import Flags, Indices, Reals
from obstacle.multigrid import smoothing
from obstacle.multigrid.matrix import Matrix
from obstacle.multigrid.transfer import Transfer

type Relax = Callable[[Indices, int, float], None]  # relax(rows, sweeps, omega)

_ALL_ROWS = np.empty(0, np.uint32)
TOP_OMEGA, _COARSE_OMEGA = 1.05, 1.3  # over-relaxation
SWEEPS = 2  # before and after the coarse correction, on the top level
_MOST_SWEEPS = 12
_SMOOTHEST = 10  # the coarsest level holds all the smoothest modes, as one this small would


class Level:
    """A level's matrix and work arrays. Only `free` nodes take a correction from below."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.layout = matrix, matrix.layout
        self.everywhere = np.ones(self.layout.size, np.bool_)
        self.free = self.everywhere
        self.inverse = np.empty(self.layout.owned)
        smoothing.invert_diagonal(matrix.diagonal, self.everywhere, self.inverse)
        self._borders = matrix.borders()
        self.work = self.layout.total(float(matrix.csr[0][-1] + 2 * self.layout.owned))

    # The finest level has no use for these two.
    @cached_property
    def rhs(self) -> Reals:
        return np.zeros(self.layout.size)

    @cached_property
    def x(self) -> Reals:
        return np.zeros(self.layout.size)

    def smooth(self, x: Reals, sweeps: int, omega: float, relax: Relax) -> None:
        """Sweep, leaving the ghosts of x up to date.

        All ranks sweep at once, each with old values of the others' nodes. Going over each side
        of the borders in turn, with new ones, brings the rate back to that of a single rank.
        """
        relax(_ALL_ROWS, sweeps, omega)
        if self.layout.ranks > 1:
            for side in self._borders:
                self.layout.update(x)
                if side.size:
                    relax(side, 1, 1.0)
            self.layout.update(x)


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
        cheapness = round((self.levels[top].work / level.work) ** 0.65)
        sweeps, omega = min(max(cheapness, 1), _MOST_SWEEPS), _COARSE_OMEGA
        if k == top:
            sweeps, omega = SWEEPS, TOP_OMEGA
        x.fill(0.0)
        relax = partial(smoothing.relax, *level.matrix.csr, level.inverse, rhs, x)
        level.smooth(x, sweeps, omega, relax)
        correction = self._correction(k, rhs, x, top)
        smoothing.prolong(transfer.parents, transfer.weights, level.free, correction, x)
        level.smooth(x, sweeps, omega, relax)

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

    def local_dual_square(self, top: int, f: Reals, power: float = 0.0) -> float:
        """This rank's share of f' B f, where B is the additive (BPX) form of the cycle.

        B is equivalent to the inverse of the truncated matrix, whatever the mesh, and costs a
        small part of a cycle. A level with n times fewer nodes than `top` counts n^power times.
        """
        sizes = [max(level.layout.unknowns, 1) for level in self.levels]
        total = 0.0
        for k in range(top, len(self.transfers)):
            level, below, transfer = self.levels[k], self.levels[k + 1], self.transfers[k]
            total += (sizes[top] / sizes[k]) ** power * smoothing.weighted_square(level.inverse, f)
            smoothing.restrict(
                transfer.parents, transfer.weights, f[: level.layout.owned], below.rhs
            )
            below.layout.accumulate(below.rhs)
            f = below.rhs
        coarsest = self.levels[-1]
        smoothing.substitute(self._factor, f, coarsest.x)
        return total + sizes[top] ** power / _SMOOTHEST**power * float(f @ coarsest.x)
