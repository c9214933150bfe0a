"""Mehrotra's interior point method, for a projection on which active sets make no headway.

Its number of factorisations hardly depends on how far the contact set is from the right one.
"""

from __future__ import annotations

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.direct import DirectSolver
from obstacle.multigrid.matrix import SparseMatrix

_MOST_STEPS, _REDUCTION, _TO_BOUNDARY = 60, 1e-14, 0.995


def minimise(
    solver: DirectSolver, matrix: SparseMatrix, rhs: Reals, bounds: Bounds, movable: Flags, y: Reals
) -> Reals:
    """y' matrix y / 2 - rhs' y within the bounds, from y. The answer is nearly exact."""
    layout, y = matrix.layout, y.copy()
    is_mine = movable & (np.arange(y.size) < layout.owned)
    found = [
        (
            nodes := np.flatnonzero(is_mine & (np.abs(side) < 1e20)),
            np.full(nodes.size, sign),
            side[nodes],
        )
        for sign, side in ((1.0, bounds.lower), (-1.0, bounds.upper))
        if side is not None
    ]
    nodes, signs, levels = map(np.concatenate, zip(*found, strict=True))
    count = layout.total(float(nodes.size))

    def spread(values: Reals) -> Reals:
        return 1.0 * np.bincount(nodes, values, y.size)

    def longest(values: Reals, changes: Reals) -> float:
        return 1 / max(layout.greatest((-changes / values).max(initial=0.0)), 1.0)

    # The step that ignores the bounds sets the scales of the gaps and of the forces.
    fall = solver.solve(matrix, movable, residual := rhs - matrix @ y)
    gaps = np.maximum(
        signs * (y[nodes] - levels), 0.1 * layout.greatest(np.abs(fall).max(initial=0.0))
    )
    first = layout.total(float(fall @ residual)) / count
    forces = first / gaps
    for _ in range(_MOST_STEPS if first > 0 else 0):
        if (mean := layout.total(float(gaps @ forces)) / count) < _REDUCTION * first:
            break
        stiffened, residual = matrix.shifted(spread(forces / gaps)), rhs - matrix @ y
        miss, aim = signs * (y[nodes] - levels) - gaps, np.zeros(nodes.size)
        for is_predictor in (True, False):
            dy = solver.solve(
                stiffened, movable, residual + spread(signs * (aim - forces * miss) / gaps)
            )
            opening = signs * dy[nodes] + miss
            gain = (aim - forces * opening) / gaps - forces
            length = min(longest(gaps, opening), longest(forces, gain))
            if is_predictor:
                left = (
                    layout.total(float((gaps + length * opening) @ (forces + length * gain)))
                    / count
                )
                aim = mean * (left / mean) ** 3 - opening * gain
        length *= _TO_BOUNDARY
        y, gaps, forces = y + length * dy, gaps + length * opening, forces + length * gain
    layout.update(y)
    return bounds.clip(y)
