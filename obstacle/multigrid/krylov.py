"""Krylov methods for a matrix's block of free nodes, preconditioned by the V-cycle."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.multigrid.cycle import Multigrid
from obstacle.multigrid.matrix import SparseMatrix

_MEMORY = 30  # directions that GCR keeps


@dataclass(frozen=True)
class Iterate:
    """The arrays are valid until the next iterate."""

    x: Reals
    increment: Reals
    residual: Reals
    reduction: float  # of the residual's norm since the start
    curvature: float  # of the latest direction; negative only if the matrix is not monotone


class LinearSolver:
    """For the nodes that `multigrid` is truncated to, or for those marked in `nodes`."""

    def __init__(self, matrix: SparseMatrix, multigrid: Multigrid, nodes: Flags | None = None):
        self._matrix, self._multigrid, self._total = matrix, multigrid, matrix.layout.total
        self._nodes = multigrid.top.free if nodes is None else nodes
        self._inverse = multigrid.top.inverse * self._nodes[: matrix.layout.owned]

    def iterates(self, rhs: Reals, most: int) -> Iterator[Iterate]:
        """At most `most`, from zero. They end sooner only where nothing is left to gain."""
        method = self._conjugate_gradients if self._multigrid.top.is_symmetric else self._gcr
        return method(rhs * self._nodes, most)

    def solve(self, rhs: Reals, reduction: float, most: int) -> Reals:
        x = np.zeros_like(rhs)
        for iterate in self.iterates(rhs, most):
            x = iterate.x
            if iterate.reduction <= reduction:
                break
        return x

    def _image(self, x: Reals) -> Reals:
        image = self._matrix @ x
        image *= self._nodes
        return image

    def _conjugate_gradients(self, residual: Reals, most: int) -> Iterator[Iterate]:
        """The flexible form, because the cycle is not quite symmetric.

        The residual is measured in the cycle's additive norm, which spares the last cycle.
        """
        x, direction, image, curvature = np.zeros_like(residual), None, residual, 0.0
        first = self._total(self._multigrid.local_dual_square(residual))
        for _ in range(most if first else 0):
            smoothed = self._multigrid.cycle(residual, self._inverse)
            if direction is not None:
                smoothed -= self._total(smoothed @ image) / curvature * direction
            direction, image = smoothed, self._image(smoothed)
            slope, curvature = self._total(np.array([direction @ residual, direction @ image]))
            if not curvature > 0:
                yield Iterate(x, direction, residual, math.inf, curvature)
                return
            increment = slope / curvature * direction
            x += increment
            residual -= slope / curvature * image
            square = self._total(self._multigrid.local_dual_square(residual))
            yield Iterate(x, increment, residual, math.sqrt(abs(square / first)), curvature)
            if not square:
                return

    def _gcr(self, residual: Reals, most: int) -> Iterator[Iterate]:
        """Generalised conjugate residuals, with rows scaled by their diagonal."""
        x, weights = np.zeros_like(residual), np.zeros_like(residual)
        weights[: self._inverse.size] = self._inverse
        directions, images = np.empty((2, min(most, _MEMORY), x.size))
        first = self._total(residual @ (weights * residual))
        for k in range(most if first else 0):
            direction = self._multigrid.cycle(residual, self._inverse)
            image, count = self._image(direction), k % _MEMORY
            if count:
                overlaps = self._total(images[:count] @ (weights * image))
                direction -= overlaps @ directions[:count]
                image -= overlaps @ images[:count]
            weighted = weights * image
            square, slope = self._total(np.array([weighted @ image, weighted @ residual]))
            if not square > 0:
                yield Iterate(x, direction, residual, math.inf, 0.0)
                return
            directions[count], images[count] = direction / square**0.5, image / square**0.5
            increment = slope / square * direction
            x += increment
            residual -= slope / square * image
            square = self._total(residual @ (weights * residual))
            yield Iterate(x, increment, residual, math.sqrt(square / first), 0.0)
            if not square:
                return
