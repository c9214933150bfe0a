"""A distributed mesh with its groups and the prolongations from the meshes it was refined from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from obstacle.mesh.data import Group
from obstacle.mesh.geometry import cell_count, lagrange_space
from obstacle.mesh.layout import Layout
from obstacle.mesh.outline import Outline
from obstacle.mesh.prolongation import Prolongation


@dataclass(frozen=True)
class Domain:
    linear: Any  # the degree-1 space on the mesh
    exterior: Group  # the boundary facets
    groups: tuple[Group, ...]  # every rank lists all groups, each with its own share of members
    prolongations: tuple[Prolongation, ...] = ()  # finest first
    notes: tuple[str, ...] = ()
    # What to say beside an error bound, if the mesh may only approximate the shape that is meant.
    polygon_note: str | None = None
    outline: Outline | None = None  # the curves and surfaces that refinement follows

    @property
    def mesh(self) -> Any:
        return self.linear.mesh

    @cached_property
    def length(self) -> float:
        """The diagonal of the bounding box. The first use is collective."""
        x = self.mesh.geometry.x
        ends = [[sign * (sign * axis).max(initial=-np.inf) for axis in x.T] for sign in (-1, 1)]
        low, high = np.swapaxes(self.mesh.comm.allgather(ends), 0, 1)
        return float(np.linalg.norm(high.max(axis=0) - low.min(axis=0)))

    @property
    def all_groups(self) -> tuple[Group, ...]:
        """Every group that must be carried over to a mesh that is made from this one."""
        return self.exterior, *self.groups, *(self.outline.groups if self.outline else ())

    def carried_over(
        self, linear: Any, all_groups: Sequence[Group], prolongations: tuple[Prolongation, ...] = ()
    ) -> Domain:
        """The same domain on another mesh, with what has become of `all_groups` there."""
        end = 1 + len(self.groups)
        return replace(
            self,
            linear=linear,
            exterior=all_groups[0],
            groups=tuple(all_groups[1:end]),
            prolongations=prolongations,
            outline=self.outline and replace(self.outline, groups=tuple(all_groups[end:])),
        )

    @classmethod
    def around(cls, mesh: Any, groups: tuple[Group, ...], notes: tuple[str, ...] = ()) -> Domain:
        tdim = mesh.topology.dim
        exterior = Group(tdim - 1, cell_entities(mesh, tdim - 1, _exterior_facets(mesh)))
        return cls(lagrange_space(mesh, 1), exterior, groups, notes=notes)


def _exterior_facets(mesh: Any) -> NDArray[np.int32]:
    """The owned facets that one cell has. DOLFINx's list can miscount where a surface branches."""
    topology, tdim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(tdim, tdim - 1)
    layout = Layout.of(mesh.comm, topology.index_map(tdim - 1))
    facets = topology.connectivity(tdim, tdim - 1)
    cells = np.bincount(facets.array[: facets.offsets[cell_count(mesh)]], minlength=layout.size)
    layout.accumulate(cells)
    return np.flatnonzero(cells == 1).astype(np.int32)


def cell_entities(mesh: Any, dim: int, indices: NDArray[np.int32]) -> NDArray[np.int32]:
    """Rows (cell, local index) for entities that DOLFINx numbers."""
    topology, tdim = mesh.topology, mesh.topology.dim
    if dim == tdim:
        return np.column_stack([indices, np.zeros_like(indices)]).astype(np.int32)
    topology.create_connectivity(dim, tdim)
    topology.create_connectivity(tdim, dim)
    if indices.size == 0:
        return np.empty((0, 2), np.int32)
    upward, downward = topology.connectivity(dim, tdim), topology.connectivity(tdim, dim)
    cells = np.minimum.reduceat(upward.array, upward.offsets[:-1])[indices]  # owned before ghost
    members = downward.array.reshape(downward.num_nodes, -1)[cells]
    return np.column_stack([cells, np.argmax(members == indices[:, None], axis=1)]).astype(np.int32)
