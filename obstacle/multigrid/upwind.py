"""Levels for a matrix with convection, which plain Gauss-Seidel sweeps would amplify."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from obstacle.compiled import Flags, Indices, Reals, kernel
from obstacle.multigrid.entries import ABSENT, Mirrors
from obstacle.multigrid.level import ALL_ROWS, Level, Relax
from obstacle.multigrid.matrix import SparseMatrix

_WEAK = 0.02  # of the diagonal: sweeps do not notice a smaller skew entry
# Of full discrete upwinding. More smears the closed streamlines of a rotating flow, and with less
# the coarse corrections oscillate.
_UPWINDING = 0.2
_DOMINANCE = 0.9  # of a row's other entries: with a smaller diagonal, a sweep can blow up


class UpwindLevel(Level):
    """A coarse level's Galerkin matrix gains a share of the least symmetric diffusion with which
    convection makes no off-diagonal entry positive. Row sums and the skew part stay as they are.

    A matrix that is assigned stays as it is. Either way, the sweeps are damped row by row.
    """

    is_symmetric = False

    def __init__(self, matrix: SparseMatrix) -> None:
        super().__init__(matrix)
        self.damping = np.zeros(self.layout.size)
        self._upwinding = _UPWINDING
        self._mirrors = Mirrors(matrix)

    @property
    def diagonal(self) -> Reals:
        return self.matrix.diagonal + self.damping

    def assign(self, matrix: SparseMatrix) -> None:
        self._upwinding = 0.0
        super().assign(matrix)

    def follow_finer(self, rows: Flags) -> None:
        if self.matrix.values is self.galerkin.values:
            self.matrix = self.galerkin.zeros_like()
            self._upwinding = _UPWINDING
            rows = self.everywhere
        self.refresh(rows)

    def refresh(self, rows: Flags) -> None:
        given, matrix = self.galerkin, self.matrix
        skewness = _upwind(
            *(*given.csr, given.diagonal, self._mirrors.places, self._mirrors.fetch(given), rows),
            *(self._upwinding, matrix.values, matrix.diagonal, self.damping),
        )
        if not self.is_convective:
            self.is_convective = self.layout.greatest(skewness) > _WEAK
        super().refresh(rows)

    def _sweep(self, x: Reals, sweeps: int, omega: float, relax: Relax) -> None:
        """Forwards and backwards in turn, since the flow may go either way."""
        if not self.is_convective:
            relax(ALL_ROWS, sweeps, omega)
            return
        for _ in range((sweeps + 1) // 2):
            relax(ALL_ROWS, 1, 1.0)
            self.layout.update_neighbours(x)
            relax(self._backwards, 1, 1.0)

    @cached_property
    def _backwards(self) -> Indices:
        return np.arange(self.layout.owned, dtype=np.uint32)[::-1].copy()


@kernel
def _upwind(
    starts: Indices,
    columns: Indices,
    values: Reals,
    diagonal: Reals,
    mirrors: Indices,
    remote: Reals,
    rows: Flags,
    share: float,
    new_values: Reals,
    new_diagonal: Reals,
    damping: Reals,
) -> float:
    """Returns the greatest skew entry, over its row's diagonal."""
    skewness = 0.0
    for i in range(starts.size - 1):
        if not rows[i]:
            continue
        total, greatest, others, skews = diagonal[i], 0.0, 0.0, 0.0
        for k in range(starts[i], starts[i + 1]):
            place, mirror = mirrors[k], 0.0
            if place < values.size:
                mirror = values[place]
            elif place != ABSENT:
                mirror = remote[place - values.size]
            # A positive entry of the symmetric part, as at degree 2, does the sweeps no harm.
            skew = abs(values[k] - mirror) / 2
            added = max(share * skew + min((values[k] + mirror) / 2, 0.0), 0.0)
            new_values[k] = values[k] - added
            total, greatest = total + added, max(greatest, skew)
            others, skews = others + abs(new_values[k]), skews + skew
        new_diagonal[i] = total
        damping[i] = min(max(_DOMINANCE * others - total, 0.0), 2 * skews)
        if total + damping[i] > 0.0:
            skewness = max(skewness, greatest / (total + damping[i]))
    return skewness
