"""Telling a jump in the data from a kink or a steep slope, by looking ever closer."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from obstacle.backend import ufl
from obstacle.compiled import Flags, Reals
from obstacle.estimation.lattice import Lattice
from obstacle.fem.batches import Batch, Points
from obstacle.fem.sampling import Field, is_ufl
from obstacle.problem.formula import Formula
from obstacle.problem.table import Table

_ROUNDS = 36  # each looks at half of the segment before
# Of a cell's departure from a linear function: a smaller step is not looked for. That departure
# falls as cells multiply, so a coarse mesh gets a smaller share, and can afford it.
_FINEST, _PER_CELL, _COARSEST = 1e-4, 1e-6, 0.03


def jump_finder(
    field: Field, points: Points, grid: Lattice, noise: float
) -> Callable[[Batch, Reals], Flags]:
    """For the `points` of a lattice on the cell or on an entity. Making it is collective.

    It takes a batch and the data less their linear interpolant there, and marks the cells in which
    it finds a jump.
    """
    if isinstance(field.data, dict):
        choice, fields = field.regions(points.domain)
        finders = [jump_finder(each, points, grid, noise) for each in fields]

        def by_region(batch: Batch, departure: Reals) -> Flags:
            found = np.zeros(len(batch.cells), np.bool_)
            for k, finder in enumerate(finders):
                if (some := choice[batch.cells] == k).any():
                    found[some] = finder(batch[some], departure[:, some])
            return found

        return by_region
    if not _may_jump(field.data):
        return lambda batch, departure: np.zeros(1, np.bool_)

    topology = points.domain.mesh.topology
    share = np.clip(_PER_CELL * topology.index_map(topology.dim).size_global, _FINEST, _COARSEST)

    def finds(batch: Batch, departure: Reals) -> Flags:
        rough = grid.is_rough(departure, share, noise)
        if is_ufl(field.data) or not rough.any():  # UFL cannot be evaluated at any point
            return rough
        x = batch.positions(points)[:, :, rough]
        starts, ends = (x[:, nodes].reshape(3, -1) for nodes in _neighbours(grid))
        least = share * np.abs(departure[:, rough]).max(axis=0) + noise
        jumps = _persists(field, starts, ends, np.tile(least, starts.shape[1] // least.size))
        rough[rough] = jumps.reshape(-1, least.size).any(axis=0)
        return rough

    return finds


def _may_jump(data: Any) -> bool:
    """Inside a cell."""
    if is_ufl(data):
        kinds = ufl.classes.Conditional, ufl.classes.Atan2
        return any(ufl.algorithms.extract_type(data, kind) for kind in kinds)
    if isinstance(data, Formula):
        return data.may_jump
    return not isinstance(data, float | Table)


@cache
def _neighbours(grid: Lattice) -> tuple[Any, Any]:
    """The pairs of nodes that are one step apart."""
    distances = np.abs(grid.nodes[:, None] - grid.nodes).sum(axis=2)
    first, second = np.nonzero(np.triu(np.isclose(distances, distances[distances > 0].min())))
    return first, second


def _persists(field: Field, starts: Reals, ends: Reals, least: Reals) -> Flags:
    """Follow the half of each segment that bends most, for as long as the bend is not small."""

    def at(shares: list[float]) -> Reals:
        x = starts[:, None] + np.array(shares)[:, None] * spans[:, None]
        return field.at_points(x.reshape(3, -1)).reshape(x.shape[1:])

    spans, segments, jumps = ends - starts, np.arange(least.size), np.zeros(least.size, np.bool_)
    known = at([0.0, 0.5, 1.0])
    for _ in range(_ROUNDS):
        values = np.empty((5, least.size))
        values[::2], values[1::2] = known, at([0.25, 0.75])
        is_finite = np.isfinite(values).all(axis=0)
        jumps[segments[~is_finite]] = True
        bends = np.abs(np.diff(np.where(is_finite, values, 0.0), 2, axis=0))
        kept = np.flatnonzero(bends.max(axis=0) > least)
        if not (segments := segments[kept]).size:
            break
        first, spans = bends.take(kept, axis=1).argmax(axis=0), spans.take(kept, axis=1) / 2
        starts, least = starts.take(kept, axis=1) + first / 2 * spans, least[kept]
        known = values.take((first + np.arange(3)[:, None]) * values.shape[1] + kept)
    jumps[segments] = True
    return jumps
