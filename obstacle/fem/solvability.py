"""Refusing problems that have no solution, before an iteration can wander off."""

from __future__ import annotations

import numpy as np

from obstacle.backend import MPI
from obstacle.compiled import Flags, Indices, Reals, kernel
from obstacle.errors import InputError
from obstacle.fem.conditions import Conditions
from obstacle.fem.operators import Operators
from obstacle.fem.space import Lagrange
from obstacle.mesh.layout import Numbers
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.matrix import Matrix


def loose_parts(space: Lagrange, operators: Operators, dirichlet: Flags) -> Numbers | None:
    """A number for each node's connected part, or -1 where boundary data or reaction holds it.

    None if all parts are held, which makes the stiffness a norm.
    """
    labels = _parts(operators.stiffness, dirichlet | (operators.absorption > 0))
    return labels if space.largest(labels.astype(float)) >= 0 else None


def check_held(space: Lagrange, conditions: Conditions, loose: Numbers) -> None:
    """A part that only bounds can hold needs one on the side that its load pushes towards."""
    owned, bounds = space.layout.owned, conditions.bounds
    labels, part = np.unique(loose[:owned], return_inverse=True)
    finite = [0 * loose if b is None else np.isfinite(b) for b in (bounds.lower, bounds.upper)]
    columns = [conditions.load, np.abs(conditions.load), *finite]
    sums = np.column_stack([np.bincount(part, column[:owned], labels.size) for column in columns])
    gathered = space.comm.allgather((labels[labels >= 0], sums[labels >= 0]))
    labels, part = np.unique(np.concatenate([g[0] for g in gathered]), return_inverse=True)
    totals = np.zeros((labels.size, len(columns)))
    np.add.at(totals, part, np.concatenate([g[1] for g in gathered]))
    for load, size, lower, upper in totals:
        if abs(load) > 1e-10 * size and not (upper if load > 0 else lower):
            side, way = ("an upper", "up") if load > 0 else ("a lower", "down")
            whole = labels.size == 1 and space.largest((loose < 0).astype(float)) <= 0
            raise InputError(
                f"the problem has no solution: a total load of {load:.6g} pushes "
                f"{'the membrane' if whole else 'a disconnected part of the mesh'} {way}, and "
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


def volume_weights(space: Lagrange, conditions: Conditions) -> Reals:
    """What each unknown adds to the volume. Degree-2 vertices of triangles add nothing."""
    counts = ~conditions.dirichlet & (np.abs(space.integrals) > 1e-12 * space.weights)
    return np.where(counts, space.integrals, 0.0)


def check_volume(space: Lagrange, conditions: Conditions, volume: float) -> None:
    fixed = space.total(space.integrals * conditions.values)
    shares = reachable(volume_weights(space, conditions), conditions.bounds)
    least, most = fixed + space.layout.total(shares)
    slack = 1e-12 * abs(volume)
    if not least - slack <= volume <= most + slack:
        raise InputError(
            f"the volume {volume:.8g} cannot be reached: the bounds and boundary values allow "
            f"only {least:.8g} to {most:.8g}"
        )


def _parts(matrix: Matrix, held: Flags) -> Numbers:
    layout = matrix.layout
    roots = np.arange(layout.size, dtype=np.uint32)
    _join(*matrix.csr[:2], roots)
    labels = np.where(held, -1, layout.numbers())
    while True:
        least = labels.copy()
        np.minimum.at(least, roots, labels)
        labels = least[roots]
        before = labels.copy()
        layout.agree(labels, MPI.MIN)
        if not layout.total(float((labels != before).any())):
            return labels


@kernel
def _join(starts: Indices, columns: Indices, roots: Indices) -> None:
    """Union-find: point each node at the lowest node that it is connected to."""
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            a, b = roots[i], roots[columns[k]]
            while a != b:
                high, low = max(a, b), min(a, b)
                a, b = roots[high], low
                roots[high] = min(a, low)
                if a == high:
                    break
    for i in range(roots.size):
        roots[i] = roots[roots[i]]
