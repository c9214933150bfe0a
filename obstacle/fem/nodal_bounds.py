"""The bounds at the nodes, checked against each other and against the boundary data."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from obstacle.backend import MPI
from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.fem.chords import Chords, find_chords
from obstacle.fem.owned_values import NO_BOUND
from obstacle.fem.sampling import Field, point_text
from obstacle.fem.space import Lagrange
from obstacle.multigrid.bounds import Bounds
from obstacle.problem.model import Data

_DIGITS = 1e-6  # mesh files often keep no more of a coordinate


def nodal_bounds(
    space: Lagrange,
    sides: tuple[Data, Data],
    dirichlet: Flags,
    values: Reals,
    where: Flags | None = None,
    previous: Reals | None = None,
) -> tuple[Bounds, tuple[str, ...]]:
    """With notes. A bound gives way if only the mesh's geometry or rounding makes it conflict."""
    lower = _side(space, Field("the lower bound", sides[0], -np.inf, previous=previous), where)
    upper = _side(space, Field("the upper bound", sides[1], np.inf, previous=previous), where)
    conflicts = _Conflicts(space, Bounds(lower, upper))
    if lower is not None and upper is not None:
        conflicts.check(lower, upper, "the lower bound, {}, lies above the upper bound, {},")
        upper = np.maximum(upper, lower)
    if lower is not None:
        data = np.where(dirichlet, values, np.inf)
        conflicts.check(lower, data, "the boundary value, {1}, lies under the lower bound, {0},")
        lower = np.minimum(lower, data)
    if upper is not None:
        data = np.where(dirichlet, values, -np.inf)
        conflicts.check(data, upper, "the boundary value, {}, lies above the upper bound, {},")
        upper = np.maximum(upper, data)
    return Bounds(lower, upper), tuple(conflicts.notes[:1])


def _side(space: Lagrange, field: Field, where: Flags | None) -> Reals | None:
    if field.data is None:
        return None
    infinity = -field.sign * np.inf
    side = space.nodal(field, where, infinity)
    side[side <= -NO_BOUND if infinity < 0 else side >= NO_BOUND] = infinity
    return side


class _Conflicts:
    def __init__(self, space: Lagrange, bounds: Bounds) -> None:
        self._space, self._bounds = space, bounds
        self.notes: list[str] = []

    def check(self, low: Reals, high: Reals, complaint: str) -> None:
        """Refuse a node with low > high, unless moving it a little would put that right."""
        space, excess = self._space, low - high
        if space.largest(excess) <= 0:
            return
        sizes, crossed = np.abs(np.concatenate([low, high])), excess > 0
        rounding = 1e-13 * space.largest(sizes[sizes < 1e15])  # beyond that, a stand-in for none
        if space.largest(excess - rounding) <= 0:
            return
        slopes = self._slopes(crossed)
        shift = _DIGITS * space.length + 1e-14 * space.largest(np.abs(space.x))
        allowed, cause = rounding + shift * slopes, "rounding in the mesh's coordinates"
        if space.largest(excess - allowed) > 0 and space.total(crossed & self._chords.nodes):
            allowed = allowed + self._chords.sagitta * slopes * ~self._chords.corners
            cause = "straight cells along a curved boundary"
        if space.largest(excess - allowed) > 0:
            raise InputError(self._describe(low, high, excess > allowed, complaint))
        found = self._describe(low, high, excess > rounding, complaint)
        self.notes.append(
            f"{found}. That is no more than {cause} can cause, so the bound gives way"
        )

    def _describe(self, low: Reals, high: Reals, nodes: Flags, complaint: str) -> str:
        space, owned = self._space, self._space.layout.owned
        excess = np.where(nodes, low - high, -np.inf)[:owned]
        worst, count = space.largest(excess), round(space.total(nodes[:owned]))
        found = [
            f"{complaint.format(f'{low[k]:.10g}', f'{high[k]:.10g}')} at {point_text(space.x[k])}"
            for k in np.flatnonzero(excess == worst)[:1]
        ]
        others = f", and at {count - 1} other node(s)" if count > 1 else ""
        return next(text for texts in space.comm.allgather(found) for text in texts) + others

    @cached_property
    def _chords(self) -> Chords:
        return find_chords(self._space)

    def _slopes(self, nodes: Flags) -> Reals:
        """How steep the bounds are around each of these nodes, at most."""
        space, slopes = self._space, np.zeros(nodes.size)
        cells = space.V.dofmap.list[nodes[space.V.dofmap.list].any(axis=1)]
        distances = np.linalg.norm(space.x[cells][:, :, None] - space.x[cells][:, None], axis=3)
        for side in self._bounds.sides:
            with np.errstate(invalid="ignore"):
                rises = np.abs(side[cells][:, :, None] - side[cells][:, None])
                steepness = np.nan_to_num(rises / distances, posinf=0.0)
            np.maximum.at(slopes, cells, steepness.max(axis=2, initial=0.0))
        space.layout.agree(slopes, MPI.MAX)
        return slopes
