"""What the bound and the estimate take, and what they give."""

from __future__ import annotations

from dataclasses import dataclass

from obstacle.compiled import Reals
from obstacle.fem.conditions import Conditions
from obstacle.fem.floating import FloatingParts
from obstacle.fem.space import Lagrange
from obstacle.multigrid.cycle import Multigrid
from obstacle.multigrid.matrix import SparseMatrix


@dataclass(frozen=True)
class Solved:
    """What a solve leaves, as far as the error bound needs it."""

    space: Lagrange
    u: Reals
    conditions: Conditions
    stiffness: SparseMatrix
    multigrid: Multigrid  # for that matrix
    floating: FloatingParts | None


@dataclass(frozen=True)
class Error:
    absolute: float
    norm: float  # of u
    squares: Reals  # each owned cell's share, up to a common factor
