"""The linear V-cycle, on a hierarchy that can be truncated to a set of free nodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.multigrid import smoothing
from obstacle.multigrid.coarsest import DenseSolver
from obstacle.multigrid.direct import DirectSolver
from obstacle.multigrid.level import Level
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.multigrid.transfer import Transfer

TOP_OMEGA, _COARSE_OMEGA = 1.05, 1.3  # over-relaxation
SWEEPS = 2  # before and after the coarse correction, on the top level
_MOST_SWEEPS = 12
_SMOOTHEST = 10  # the coarsest level holds all the smoothest modes, as one this small would


@dataclass
class Multigrid:
    """Galerkin multigrid. Call `truncate` before cycling: it brings the coarse levels up to date.

    A hierarchy that is `nearly_singular` hands exact row sums down to its coarsest level.
    """

    levels: Sequence[Level]
    transfers: Sequence[Transfer]
    coarsest: DenseSolver
    nearly_singular: bool
    may_factorise: bool = False  # whether `direct` may be set, should the cycles prove slow
    direct: DirectSolver | None = None  # it then takes their place

    @classmethod
    def around(
        cls,
        matrices: Sequence[SparseMatrix],
        transfers: Sequence[Transfer],
        level_type: type[Level] = Level,
        nearly_singular: bool = False,
    ) -> Multigrid:
        """The `matrices` give the levels their patterns, and the coarse ones get overwritten."""
        levels = [level_type(matrix) for matrix in matrices]
        return cls(levels, transfers, DenseSolver(levels[-1].layout.owned), nearly_singular)

    @property
    def top(self) -> Level:
        return self.levels[0]

    def below(self) -> Multigrid:
        """The same levels without the top one. They are valid until this one is truncated."""
        levels, transfers = self.levels[1:], self.transfers[1:]
        return Multigrid(levels, transfers, self.coarsest, self.nearly_singular)

    def assign(self, matrix: SparseMatrix, fixed: Flags | None = None) -> None:
        """Give the top level a matrix. No sweep moves its `fixed` nodes."""
        self.top.assign(matrix)
        if fixed is not None:
            self.top.inverse[fixed[: self.top.layout.owned]] = 0.0

    def trust_coarse_matrices(self) -> None:
        """Declare that the coarse levels hold the top's untruncated Galerkin products already."""
        for level in self.levels[1:]:
            level.refresh(level.everywhere)
        for level in self.levels:
            level.is_new = False

    def truncate(self, free: Flags) -> None:
        """Cut the coarse basis functions off outside `free`, whose ghosts are up to date.

        Only the rows near nodes that changed sides since the last call are recomputed.
        """
        changed, is_new = np.zeros(free.size, np.bool_), False
        for level, below, transfer in zip(
            self.levels, self.levels[1:], self.transfers, strict=False
        ):
            if is_new := is_new or level.is_new:
                changed = transfer.compute(level.matrix, free, below.galerkin)
            else:
                changed = transfer.update(level.matrix, level.free, free, changed, below.galerkin)
            below.follow_finer(changed)
            below.set_row_sums(
                _coarse_sums(level, transfer, free) if self.nearly_singular else None
            )
            level.free, level.is_new, free = free, False, below.everywhere
        self.coarsest.factorise(self.levels[-1].matrix)

    def cycle(self, rhs: Reals, inverse: Reals | None = None) -> Reals:
        """One V-cycle from zero. `inverse` replaces the top level's inverted diagonal."""
        if self.direct is not None:
            return self.direct.solve(self.top.matrix, self.top.free, rhs)
        x = np.empty_like(rhs)
        self._cycle(0, rhs, x, self.top.inverse if inverse is None else inverse)
        return x

    def coarse_correction(self, rhs: Reals, x: Reals, correction: Reals) -> None:
        """Write to `correction` what the levels below the top make of the residual of `x`."""
        if self.direct is not None:
            correction[:] = self.cycle(rhs - self.top.matrix @ x)
            return
        transfer, coarse = self.transfers[0], self._correction(0, rhs, x)
        smoothing.prolong_into(
            transfer.parents, transfer.weights, self.top.free, coarse, correction
        )

    def local_dual_square(self, f: Reals, power: float = 0.0) -> float:
        """This rank's share of f' B f, where B is the additive (BPX) form of the cycle.

        B is equivalent to the inverse of the truncated matrix, whatever the mesh, and costs a
        small part of a cycle. A level with n times fewer nodes than the top counts n^power times.
        """
        sizes = [max(level.layout.unknowns, 1) for level in self.levels]
        total = 0.0
        for k, transfer in enumerate(self.transfers):
            level, below = self.levels[k], self.levels[k + 1]
            total += (sizes[0] / sizes[k]) ** power * smoothing.weighted_square(level.inverse, f)
            smoothing.restrict(
                transfer.parents, transfer.weights, f[: level.layout.owned], below.rhs
            )
            below.layout.accumulate(below.rhs)
            f = below.rhs
        x = self.levels[-1].x
        self.coarsest.solve(f, x)
        return total + (sizes[0] / _SMOOTHEST) ** power * float(f @ x)

    def _cycle(self, k: int, rhs: Reals, x: Reals, inverse: Reals) -> None:
        if k == len(self.transfers):
            self.coarsest.solve(rhs, x)
            return
        level, transfer = self.levels[k], self.transfers[k]
        # Truncated basis functions are rough, so cheap levels repay more sweeps.
        cheapness = round((self.top.work / level.work) ** 0.65)
        sweeps, omega = min(max(cheapness, 1), _MOST_SWEEPS), _COARSE_OMEGA
        if k == 0:
            sweeps, omega = SWEEPS, TOP_OMEGA
        x.fill(0.0)
        relax = partial(smoothing.relax, *level.matrix.csr, inverse, level.damping, rhs, x)
        level.smooth(x, sweeps, omega, relax)
        correction = self._correction(k, rhs, x)
        smoothing.prolong(transfer.parents, transfer.weights, level.free, correction, x)
        level.smooth(x, sweeps, omega, relax)

    def _correction(self, k: int, rhs: Reals, x: Reals) -> Reals:
        level, below, transfer = self.levels[k], self.levels[k + 1], self.transfers[k]
        smoothing.restrict_residual(
            *(*level.matrix.csr, level.matrix.diagonal, level.free, rhs, x),
            *(transfer.parents, transfer.weights, below.rhs),
        )
        below.layout.accumulate(below.rhs)
        self._cycle(k + 1, below.rhs, below.x, below.inverse)
        if self.top.revisits and k + 1 < len(self.transfers) and 2.5 * below.work < level.work:
            # A W-cycle: each coarser level smears a closed flow more, and corrects too little.
            again, residual = np.empty_like(below.x), below.rhs - below.matrix @ below.x
            self._cycle(k + 1, residual, again, below.inverse)
            below.x += again
        below.layout.update(below.x)
        return below.x


def _coarse_sums(level: Level, transfer: Transfer, free: Flags) -> Reals:
    """The coarse matrix times one, which prolongs to one on the free nodes that have a parent."""
    sums, reached = np.zeros(free.size), free & (transfer.weights[:, 0] != 0)
    smoothing.truncated_row_sums(*level.matrix.csr, level.matrix.row_sums(), reached, sums)
    return transfer.restrict(sums)
