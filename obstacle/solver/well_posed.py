"""Refusing a reaction that is too negative. Every other operator has a maximum principle.

Scaling its rows by positive numbers changes no solution, and makes a nonsingular M-matrix
monotone. So an operator is refused only if no positive v has P v > 0.
"""

from __future__ import annotations

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.multigrid.cycle import Multigrid
from obstacle.multigrid.krylov import LinearSolver

_MOST_STEPS = 60
_WIGGLE = 0.05  # degree 2 and obtuse cells may take v a little under zero


def check_well_posed(multigrid: Multigrid, pinned: Flags, weights: Reals, advice: str = "") -> None:
    """For the top matrix P off the `pinned` nodes, by solving P v = 1."""
    layout = multigrid.top.layout
    multigrid.truncate(~pinned)
    is_symmetric = multigrid.top.is_symmetric
    v, is_indefinite = np.zeros(layout.size), multigrid.coarsest.has_negative_pivot
    # With convection the pivots are those of another operator: coarse levels add diffusion.
    is_indefinite = bool(layout.total(float(is_indefinite and is_symmetric)))
    for iterate in LinearSolver(multigrid.top.matrix, multigrid).iterates(weights, _MOST_STEPS):
        v, is_indefinite = iterate.x, is_indefinite or iterate.curvature < 0
        if iterate.reduction < 1e-6 or is_indefinite:
            break
    if not is_symmetric:
        owned = v[: layout.owned]
        low, high = layout.least(owned.min(initial=0.0)), layout.greatest(owned.max(initial=0.0))
        is_indefinite = low < -_WIGGLE * high
    if is_indefinite:
        raise InputError(
            "the operator is not monotone, however its equations are weighted, so a solution may "
            f"be missing or not unique. The cause is too strong a negative reaction.{advice}"
        )
