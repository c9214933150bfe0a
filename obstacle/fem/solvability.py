"""Refusing problems that have no solution, before an iteration can wander off."""

from __future__ import annotations

import numpy as np

from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.fem.conditions import Conditions
from obstacle.fem.floating import FloatingParts
from obstacle.fem.operators import Operator
from obstacle.fem.space import Lagrange
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.volume import Volume


def check_held(parts: FloatingParts, operator: Operator, bounds: Bounds) -> None:
    """A part that only bounds can hold needs one on the side that its load pushes towards."""
    loads = parts.net_loads(operator.load, operator.absorption)
    floors, lids = np.isfinite(parts.floors_and_lids(bounds))
    loose = (loads != 0) & ~np.where(loads > 0, lids, floors)
    loose &= ~parts.have_reaction(operator.absorption)
    if operator.skew is not None:  # a flow weighs the load unevenly, so only one sign settles it
        loose &= np.abs(loads) > 0.999 * parts.sums(np.abs(operator.load))
    for load in loads[loose]:
        side, way = ("an upper", "up") if load > 0 else ("a lower", "down")
        part = "the membrane" if parts.is_whole_mesh else "a disconnected part of the mesh"
        raise InputError(
            f"the problem has no solution: a total load of {load:.6g} pushes {part} {way}, and "
            f"nothing holds it. Give it a boundary value, {side} bound or a positive reaction."
        )


def reachable(weights: Reals, bounds: Bounds) -> Reals:
    """This rank's share of the least and the greatest weighted sum within the bounds."""
    used = np.flatnonzero(weights)
    lower, upper = (
        infinity if side is None else side[used]
        for side, infinity in ((bounds.lower, -np.inf), (bounds.upper, np.inf))
    )
    ends = weights[used] * lower, weights[used] * upper
    return np.array([np.minimum(*ends).sum(), np.maximum(*ends).sum()])


def check_volume(space: Lagrange, conditions: Conditions, volume: float) -> None:
    fixed = space.total(space.integrals * conditions.values)
    shares = reachable(_volume_weights(space, conditions), conditions.bounds)
    least, most = fixed + space.layout.total(shares)
    slack = 1e-12 * abs(volume)
    if not least - slack <= volume <= most + slack:
        raise InputError(
            f"the volume {volume:.8g} cannot be reached: the bounds and boundary values allow "
            f"only {least:.8g} to {most:.8g}"
        )


def volume_constraint(space: Lagrange, conditions: Conditions, volume: float) -> Volume | None:
    """On the nodes without a boundary value; None if those add no volume."""
    weights = _volume_weights(space, conditions)
    if not space.total(np.abs(weights)):
        return None
    return Volume(weights, volume - space.total(space.integrals * conditions.values))


def _volume_weights(space: Lagrange, conditions: Conditions) -> Reals:
    """What each unknown adds to the volume. Degree-2 vertices of triangles add nothing."""
    counts = ~conditions.dirichlet & (np.abs(space.integrals) > 1e-12 * space.weights)
    return np.where(counts, space.integrals, 0.0)
