"""Finding a reaction that is too negative. Every other operator has a maximum principle.

Scaling its rows by positive numbers changes no solution, and makes a nonsingular M-matrix
monotone. So an operator P counts as monotone if some positive v has P v > 0.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.multigrid.cycle import Multigrid
from obstacle.multigrid.direct import DirectSolver
from obstacle.multigrid.entries import Mirrors
from obstacle.multigrid.krylov import LinearSolver
from obstacle.multigrid.matrix import SparseMatrix

_MOST_STEPS = 60
_WIGGLE = 0.05  # degree 2 and obtuse cells may take v a little under zero

NOT_UNIQUE = (
    "the operator is not monotone, so there may be several solutions. The start chooses among them"
)


def is_monotone(multigrid: Multigrid, pinned: Flags, weights: Reals, may_factorise: bool) -> bool:
    """For the top matrix P off the `pinned` nodes, by solving P v = 1.

    Transport, above all at degree 2, has no maximum principle. It is monotone all the same if its
    symmetric part is positive definite, which a factorisation shows.
    """
    matrix, free = multigrid.top.matrix, ~pinned
    layout = matrix.layout
    if layout.total(float(((matrix.diagonal <= 0) & free)[: layout.owned].any())):
        return False
    multigrid.truncate(free)
    is_symmetric = multigrid.top.is_symmetric
    v, is_indefinite = np.zeros(layout.size), multigrid.coarsest.has_negative_pivot
    # With convection the pivots are those of another operator: coarse levels add diffusion.
    is_indefinite = bool(layout.total(float(is_indefinite and is_symmetric)))
    with np.errstate(over="ignore", invalid="ignore"):
        for iterate in LinearSolver(matrix, multigrid).iterates(weights, _MOST_STEPS):
            v, is_indefinite = iterate.x, is_indefinite or iterate.curvature < 0
            if iterate.reduction < 1e-6 or is_indefinite:
                break
    if is_symmetric:
        return not is_indefinite
    owned = v[: layout.owned]
    low, high = layout.least(owned.min(initial=0.0)), layout.greatest(owned.max(initial=0.0))
    return not low < -_WIGGLE * high or (may_factorise and _is_positive_definite(matrix, free))


def refusal(advice: str) -> InputError:
    return InputError(
        "the operator is not monotone, however its equations are weighted, so a solution may "
        f"be missing or not unique. The cause is too strong a negative reaction. {advice}"
    )


def _is_positive_definite(matrix: SparseMatrix, free: Flags) -> bool:
    values = (matrix.values + Mirrors(matrix).values(matrix)) / 2
    symmetric = replace(matrix, values=values, sums=None)
    with closing(DirectSolver(symmetric)) as solver:
        response = solver.solve(symmetric, free, symmetric.diagonal)
        is_regular = np.isfinite(matrix.layout.total(response.sum()))
        return bool(is_regular) and solver.negative_eigenvalues() == 0
