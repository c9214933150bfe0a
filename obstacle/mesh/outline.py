"""The points, curves and surfaces that a mesh was made from, and its entities that lie on them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from obstacle.mesh.charts import Array, Chart, Part
from obstacle.mesh.data import Group

type Entities = NDArray[np.int32]  # rows (cell, local index), as in a Group

_MOST_LOCAL_ENTITIES = 12  # the edges of a hexahedron


@dataclass(frozen=True, eq=False)
class Outline:
    """All ranks have all `parts`, and each has its own share of the entities.

    Which part an entity lies on is stored in ordinary groups, so that whatever refines or
    distributes groups carries it along. A drawing may have thousands of parts, so the groups are
    binary digits: the one with tag 2^k has the entities whose part's number, counted from one,
    has bit k set.
    """

    parts: tuple[Part, ...]
    groups: tuple[Group, ...]

    @classmethod
    def of(cls, parts: Sequence[Part], members: Mapping[tuple[int, int], Entities]) -> Outline:
        """`members` has the entities for each (dimension, index into `parts`)."""
        digits: dict[tuple[int, int], list[Entities]] = {}
        for (dim, index), entities in members.items():
            for bit in range((index + 1).bit_length()):
                if (index + 1) >> bit & 1:
                    digits.setdefault((dim, 1 << bit), []).append(entities)
        groups = (
            Group(dim, np.concatenate(lists).astype(np.int32), tag=value)
            for (dim, value), lists in digits.items()
        )
        return cls(tuple(parts), tuple(groups))

    def members(self) -> Iterator[tuple[int, int, Entities]]:
        """The dimension, the index into `parts` and this rank's entities, for each that has any."""
        for dim in sorted({group.dim for group in self.groups}):
            digits = [group for group in self.groups if group.dim == dim]
            rows = np.concatenate([group.entities for group in digits])
            values = np.concatenate([np.full(len(group.entities), group.tag) for group in digits])
            keys = rows[:, 0].astype(np.int64) * _MOST_LOCAL_ENTITIES + rows[:, 1]
            _, first, which = np.unique(keys, return_index=True, return_inverse=True)
            indices = np.bincount(which, values).astype(int) - 1
            for index in np.unique(indices):
                yield dim, int(index), rows[first[indices == index]]


def circle(center: Sequence[float], radius: float, edges: Entities) -> Outline:
    """The outline of a disk whose boundary has these `edges`."""

    def points(angles: Array) -> Array:
        x, y = center[0] + radius * np.cos(angles), center[1] + radius * np.sin(angles)
        return np.hstack([x, y, np.zeros_like(x)])

    return Outline.of([Chart.fit(points, [0.0], [2 * np.pi])], {(1, 0): edges})
