"""A piecewise linear function that lifts the neighbour clear of a bound, at little cost.

It needs to know only how high the bound reaches, so the bound may jump or be very steep.
"""

from __future__ import annotations

import numpy as np

from obstacle.backend import MPI
from obstacle.compiled import Reals
from obstacle.estimation.excess import Datum
from obstacle.estimation.moments import CellMoments
from obstacle.estimation.setting import Setting
from obstacle.estimation.solved import Solved
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.projection import Projection

# Any function within the limits would do. But only the cheapest is the same on any number of ranks.
_MOST_CYCLES, _SETTLED = 25, 1e-9


def raise_nodes(
    solved: Solved,
    setting: Setting,
    moments: CellMoments,
    pressure: Reals,
    sides: list[Datum],
    rises: list[Reals],
) -> tuple[Reals, Reals]:
    """The function, and each cell's share in causing it. It is collective.

    For each side, `rises` says how far each cell's free vertices have to move away from that bound.
    A negative one is room to move towards it. The cost is the energy plus the work of the pressure,
    and making that least is an obstacle problem of its own.
    """
    space, vertices, fixed = solved.space, moments.vertices, solved.conditions.dirichlet
    limits = {1.0: np.full(space.layout.size, -np.inf), -1.0: np.full(space.layout.size, -np.inf)}
    for side, rise in zip(sides, rises, strict=True):
        np.maximum.at(limits[side.sign], vertices, rise[:, None])
        space.layout.agree(limits[side.sign], MPI.MAX)
    lower, upper = (np.where(fixed, 0.0, sign * limit) for sign, limit in limits.items())
    is_squeezed = (lower > upper)[vertices].any(axis=1)
    setting.cells.withdraw_where(is_squeezed, "a bound may jump too close to the other")

    bounds, matrix = Bounds(lower, upper), solved.multigrid.top.matrix
    forces = pressure * space.weights

    def cost(x: Reals) -> float:
        return space.total(moments.energies(x)) + space.total(np.abs(forces * x))

    projection, start = Projection(solved.multigrid, bounds, fixed), bounds.clip(0 * forces)
    x = start.copy()
    for _ in range(_MOST_CYCLES):
        before, x = x, bounds.clip(projection(x, -forces / 2 - matrix @ x))
        move = (x - before)[: space.layout.owned]
        if space.largest(np.abs(move)) <= _SETTLED * space.largest(np.abs(x[: move.size])):
            break
    space.layout.update(x)
    x = x if cost(x) < cost(start) else start

    pushes = np.abs(matrix @ x + forces / 2) * ~fixed
    space.layout.update(pushes)
    weights = sum(np.maximum(rise, 0.0) for rise in rises) * pushes[vertices].sum(axis=1)
    return x, weights / (space.total(weights) or 1.0)
