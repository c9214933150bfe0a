"""The edges and facets of each cell that lie on some parts of the boundary."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from obstacle.backend import MPI
from obstacle.estimation.lattice import entities, opposite
from obstacle.fem.space import Lagrange
from obstacle.mesh.data import Group
from obstacle.mesh.geometry import cell_count, entity_keys


class Members:
    """A part lists each facet in one cell. Here every cell knows, even if it has only an edge.

    Where parts overlap, the first has the entity. `kinds` lists the pairs of a part's number and a
    local entity that any rank has, with edges before facets.
    """

    def __init__(self, space: Lagrange, parts: list[Group]) -> None:
        self._space, self._tdim = space, space.mesh.topology.dim
        tdim, self._numbers = self._tdim, space.layout.numbers()
        vertices = space.V.dofmap.list[: cell_count(space.mesh)]
        self.nodes = np.zeros(space.layout.size, np.bool_)
        for part in parts:
            self.nodes |= space.nodes_of(part)
        counts = sum(self.nodes.take(column).view(np.int8) for column in vertices.T)
        self._cells = np.flatnonzero(counts >= min(tdim, 2))
        self._shared = np.arange(space.layout.size) >= space.layout.owned
        space.layout.agree(self._shared, MPI.MAX)

        self._parts: dict[tuple[int, ...], Any] = {}
        for dim in range(min(tdim - 1, 1), tdim):
            local = entities(tdim, dim)
            keys = self._keys(vertices[self._cells][:, local])
            found = np.full(keys.shape, -1)
            for k, part in reversed(list(enumerate(parts))):
                found[np.isin(keys, self._keys_of(part, dim))] = k
            self._parts |= dict(zip(local, found.T, strict=True))
        self.touch = np.zeros(len(vertices), np.bool_)
        self.touch[self._cells] = np.max(list(self._parts.values()), axis=0) >= 0
        mine = {(int(k), e) for e, found in self._parts.items() for k in np.unique(found) if k >= 0}
        self.kinds = sorted(set().union(*space.comm.allgather(mine)), key=lambda k: (len(k[1]), k))

    def among(self, cells: Any) -> Iterator[tuple[int, tuple[int, ...], Any]]:
        """Each of the `kinds`, with the places in `cells` that have it."""
        places = np.flatnonzero(self.touch[cells])
        rows = np.searchsorted(self._cells, cells[places])
        for k, entity in self.kinds if places.size else ():
            if (some := places[self._parts[entity][rows] == k]).size:
                yield k, entity, some

    def cells(self, part: int, entity: tuple[int, ...]) -> Any:
        """Those that have one of the `kinds`."""
        return self._cells[self._parts[entity] == part].astype(np.int32)

    def facet_bits(self) -> Any:
        """For each cell, a bit for each vertex whose opposite facet is a member."""
        bits = np.zeros(self.touch.size, np.uint32)
        for facet in entities(self._tdim, self._tdim - 1):
            bits[self._cells[self._parts[facet] >= 0]] |= 1 << opposite(facet)
        return bits

    def _keys_of(self, part: Group, dim: int) -> Any:
        """Of its entities here, and of those on other ranks that this one may share."""
        facets = np.array(entities(self._tdim, part.dim))[part.entities[:, 1]]
        vertices = self._space.V.dofmap.list[part.entities[:, :1], facets]
        if dim < part.dim:
            vertices = vertices[:, entities(part.dim, dim)].reshape(-1, dim + 1)
        keys = self._keys(vertices)
        others = self._space.comm.allgather(keys[self._shared[vertices].all(axis=1)])
        return np.concatenate([keys, *others])

    def _keys(self, vertices: Any) -> Any:
        return entity_keys(self._numbers[vertices])
