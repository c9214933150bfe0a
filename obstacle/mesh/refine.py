"""Uniform refinement in which no cell changes rank.

The vertices of the refined mesh are the degree-2 nodes of the coarse one, which DOLFINx numbers
across ranks. The children of a cell are then a fixed table, and the new mesh needs no
partitioning: that is many times faster than building it from a list of cells.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from obstacle.backend import MPI, basix, dolfinx
from obstacle.compiled import Reals
from obstacle.mesh.construction import linear_space, mesh_like
from obstacle.mesh.data import Group, Snap
from obstacle.mesh.domain import Domain
from obstacle.mesh.geometry import (
    entity_nodes,
    lagrange,
    lagrange_space,
    node_coordinates,
    reference_nodes,
    tabulate,
)
from obstacle.mesh.layout import Layout
from obstacle.mesh.ordering import front_order
from obstacle.mesh.prolongation import embedding

# Each vertex of a child is the midpoint of two of the parent's. For tetrahedra this is Bey's
# order, under which repeated refinement makes at most three shapes.
_SIMPLEX_CHILDREN = {
    "triangle": ("00 01 02", "12 02 01", "01 11 12", "02 12 22"),
    "tetrahedron": (
        *("00 01 02 03", "01 02 03 13", "01 02 12 13", "01 11 12 13"),
        *("02 12 13 23", "02 12 22 23", "02 03 13 23", "03 13 23 33"),
    ),
}


def refine(domain: Domain, snap: Snap | None) -> Domain:
    coarse = domain.mesh
    cell, order = coarse.topology.cell_name(), coarse.geometry.cmaps[0].degree
    vertices = lagrange_space(coarse, 2)
    nodes = vertices if order == 1 else lagrange_space(coarse, 2 * order)

    x = node_coordinates(nodes)[:, : coarse.geometry.dim]
    if snap is not None:
        on_boundary = np.zeros(len(x), np.bool_)
        facets = domain.exterior.dim, domain.exterior.entities
        on_boundary[entity_nodes(nodes.dofmap.list, nodes.ufl_element(), *facets)] = True
        Layout.of(coarse.comm, nodes.dofmap.index_map).agree(on_boundary, MPI.MAX)
        snap(x, np.flatnonzero(on_boundary))

    cells = _children(vertices, 1)
    sequence = np.arange(len(cells), dtype=np.uint32)
    # Ghost cells are known by their owners' numbers, so a mesh that has any keeps its order.
    if not coarse.comm.allreduce(coarse.topology.index_map(coarse.topology.dim).num_ghosts):
        sequence = front_order(cells.view(np.uint32), int(cells.max(initial=-1)) + 1)
    cells = cells.take(sequence, axis=0)
    geometry = cells if order == 1 else _children(nodes, order).take(sequence, axis=0)
    fine = _assemble_mesh(vertices, cells, nodes, geometry, x)
    linear, dof_of_vertex = linear_space(fine, cells)

    place = np.empty(len(cells), np.int32)
    place[sequence] = np.arange(len(cells), dtype=np.int32)
    exterior, *groups = (_refine_group(cell, g, place) for g in (domain.exterior, *domain.groups))
    owned = linear.dofmap.index_map.size_local
    prolongation = embedding(domain.linear, dof_of_vertex.take(vertices.dofmap.list), owned)
    prolongations = (prolongation, *domain.prolongations)
    return Domain(linear, exterior, tuple(groups), prolongations, domain.notes)


def _assemble_mesh(
    vertices: Any, cells: NDArray[np.int32], nodes: Any, node_table: NDArray[np.int32], x: Reals
) -> Any:
    coarse, cpp = vertices.mesh, dolfinx.cpp
    cell, comm = coarse.topology.cell_name(), coarse.comm
    parents = coarse.topology.index_map(coarse.topology.dim)
    count = len(_child_vertices(cell))
    ghosts = (parents.ghosts[:, None] * count + np.arange(count)).ravel()
    owners = np.repeat(parents.owners, count)
    cell_map = cpp.common.IndexMap(comm, parents.size_local * count, ghosts, owners, 1202)
    maps = vertices.dofmap.index_map, nodes.dofmap.index_map
    return mesh_like(coarse, cell_map, maps[0], cells, maps[1], node_table, x)


def _children(space: Any, order: int) -> NDArray[np.int32]:
    """The children's nodes of the given order, among those of a space of twice that degree."""
    table = _child_nodes(space.mesh.topology.cell_name(), order)
    children: NDArray[np.int32] = space.dofmap.list.take(table.ravel(), axis=1)
    return children.reshape(-1, table.shape[1])


@cache
def _child_vertices(cell: str) -> Reals:
    """Reference coordinates (child, vertex, axis)."""
    corners = reference_nodes(cell, 1)
    if cell not in _SIMPLEX_CHILDREN:
        return (corners[:, None] + corners) / 2
    pairs = [[list(map(int, ends)) for ends in child.split()] for child in _SIMPLEX_CHILDREN[cell]]
    return np.asarray(corners[np.array(pairs)].mean(axis=2))


@cache
def _child_nodes(cell: str, order: int) -> NDArray[np.intp]:
    points = tabulate(lagrange(cell, 1), reference_nodes(cell, order)) @ _child_vertices(cell)
    distances = np.abs(points[:, :, None] - reference_nodes(cell, 2 * order)).sum(axis=3)
    return np.asarray(distances.argmin(axis=2))


@cache
def _child_entities(cell: str, dim: int) -> NDArray[np.int32]:
    """For each local entity of the parent, the rows (child, local index) that make it up."""
    entities = basix.topology(basix.CellType[cell])[dim]
    weights = tabulate(lagrange(cell, 1), reference_nodes(cell, 2))
    children = _child_nodes(cell, 1)
    table = []
    for entity in entities:
        inside = np.isclose(weights[:, entity].sum(axis=1), 1)
        parts = {}
        for child, local in itertools.product(range(len(children)), range(len(entities))):
            nodes = children[child, entities[local]]
            if inside[nodes].all():
                parts[frozenset(nodes)] = child, local
        table.append(list(parts.values()))
    return np.array(table, np.int32)


def _refine_group(cell: str, group: Group, place: NDArray[np.int32]) -> Group:
    entities = _child_entities(cell, group.dim)[group.entities[:, 1]]
    entities[:, :, 0] = place[
        entities[:, :, 0] + group.entities[:, :1] * len(_child_vertices(cell))
    ]
    return replace(group, entities=entities.reshape(-1, 2))
