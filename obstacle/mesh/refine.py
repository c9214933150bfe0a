"""Uniform refinement in which no cell changes rank.

The vertices of the refined mesh are the degree-2 nodes of the coarse one, which DOLFINx numbers
across ranks. The children of a cell are then a fixed table, and the new mesh needs no
partitioning: that is many times faster than building it from a list of cells. With a
DOLFINx whose internals are not known, the same children are partitioned anew.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from obstacle import compat
from obstacle.backend import MPI, basix
from obstacle.compiled import Indices, Reals
from obstacle.mesh.construction import linear_space, mesh_like, space_on
from obstacle.mesh.data import Group, Snap
from obstacle.mesh.distribute import create_mesh, group_after_partition, nodes_before_partition
from obstacle.mesh.domain import Domain
from obstacle.mesh.geometry import (
    cell_count,
    entity_nodes,
    lagrange,
    lagrange_space,
    node_coordinates,
    reference_nodes,
    tabulate,
)
from obstacle.mesh.layout import Layout, global_numbers, ranges_of
from obstacle.mesh.midpoints import average, with_midpoints
from obstacle.mesh.ordering import front_order, order_of_meeting
from obstacle.mesh.prolongation import Prolongation, embedding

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
    is_direct = compat.has_known_internals()
    if is_direct and coarse.comm.size == 1 and order == 1 and cell in _SIMPLEX_CHILDREN:
        return _refine_on_one_rank(domain, snap)
    vertices = lagrange_space(coarse, 2)
    nodes = vertices if order == 1 else lagrange_space(coarse, 2 * order)

    x = node_coordinates(nodes)[:, : coarse.geometry.dim]
    if snap is not None:
        on_boundary = np.zeros(len(x), np.bool_)
        facets = domain.exterior.dim, domain.exterior.entities
        on_boundary[entity_nodes(nodes.dofmap.list, nodes.ufl_element(), *facets)] = True
        Layout.of(coarse.comm, nodes.dofmap.index_map).agree(on_boundary, MPI.MAX)
        snap(x, np.flatnonzero(on_boundary))
    if not is_direct:
        return _partition_children(domain, vertices, nodes, x)

    cells = _children(vertices.dofmap.list, cell, 1)
    sequence = np.arange(len(cells), dtype=np.uint32)
    # Ghost cells are known by their owners' numbers, so a mesh that has any keeps its order.
    if not coarse.comm.allreduce(coarse.topology.index_map(coarse.topology.dim).num_ghosts):
        sequence = front_order(cells.view(np.uint32), int(cells.max(initial=-1)) + 1)
    cells = cells.take(sequence, axis=0)
    geometry = (
        cells if order == 1 else _children(nodes.dofmap.list, cell, order).take(sequence, axis=0)
    )
    fine = _assemble_mesh(vertices, cells, nodes, geometry, x)
    linear, dof_of_vertex = linear_space(fine, cells)
    owned = linear.dofmap.index_map.size_local
    prolongation = embedding(domain.linear, dof_of_vertex.take(vertices.dofmap.list), owned)
    return _refined_domain(domain, linear, sequence, prolongation)


def _refine_on_one_rank(domain: Domain, snap: Snap | None) -> Domain:
    """Straight simplices need no degree-2 space here, which would take half of the time."""
    coarse, old_x = domain.mesh, node_coordinates(domain.linear)
    cell, comm = coarse.topology.cell_name(), coarse.comm
    edges = basix.topology(basix.CellType[cell])[1]
    table, ends = with_midpoints(np.array(domain.linear.dofmap.list, np.uint32), len(old_x), edges)

    cells = _children(table, cell, 1)
    sequence = front_order(cells, len(ends))
    numbers = order_of_meeting(cells := cells.take(sequence, axis=0), len(ends), len(ends))
    cells = numbers.view(np.int32).take(cells)
    source = np.empty_like(numbers)
    source[numbers] = np.arange(len(numbers), dtype=np.uint32)
    parents, x = ends.take(source, axis=0), np.empty((len(ends), coarse.geometry.dim))
    average(old_x, parents, x)
    if snap is not None:
        facets = domain.exterior.dim, domain.exterior.entities
        snap(x, numbers[entity_nodes(table, lagrange(cell, 2), *facets).ravel()])

    cell_map, vertex_map = compat.index_map(comm, len(cells)), compat.index_map(comm, len(x))
    fine = mesh_like(coarse, cell_map, vertex_map, cells, vertex_map, cells, x)
    kept = source < len(old_x)
    weights = np.array([[0.5, 0.5], [1.0, 0.0]]).take(kept.view(np.uint8), axis=0)
    ranges = ranges_of(comm, len(x)), ranges_of(comm, len(old_x))
    prolongation = Prolongation(*ranges, parents.astype(np.int64), weights, kept)
    return _refined_domain(domain, space_on(fine, vertex_map, cells), sequence, prolongation)


def _partition_children(domain: Domain, vertices: Any, nodes: Any, x: Reals) -> Domain:
    """The refined domain by DOLFINx's public functions, under which cells may change rank.

    The nodes of the coarse spaces `vertices` and `nodes` become the fine mesh's vertices and the
    nodes of its geometry, which lie at x.
    """
    coarse, topology = domain.mesh, domain.mesh.topology
    comm, cell, order = coarse.comm, topology.cell_name(), coarse.geometry.cmaps[0].degree

    def owned_children(V: Any, degree: int) -> NDArray[np.int64]:
        parents = global_numbers(V.dofmap.index_map)[V.dofmap.list[: cell_count(coarse)]]
        return _children(parents, cell, degree)

    cells, points = owned_children(nodes, order), x[: nodes.dofmap.index_map.size_local]
    is_ghosted = comm.allreduce(topology.index_map(topology.dim).num_ghosts) > 0
    fine = create_mesh(comm, cell, order, cells, points, is_ghosted)
    linear = lagrange_space(fine, 1)

    in_order = np.arange(len(cells), dtype=np.int32)
    groups = [
        group_after_partition(fine, _refine_group(cell, group, in_order), len(cells))
        for group in domain.all_groups
    ]
    unmoved = embedding(domain.linear, vertices.dofmap.list, vertices.dofmap.index_map.size_local)
    moved = unmoved.renumbered(comm, nodes_before_partition(linear, owned_children(vertices, 1)))
    return domain.carried_over(linear, groups, (moved, *domain.prolongations))


def _refined_domain(
    domain: Domain, linear: Any, sequence: Indices, prolongation: Prolongation
) -> Domain:
    """`sequence` is the order of the children, which are numbered parent by parent."""
    cell, place = linear.mesh.topology.cell_name(), np.empty(len(sequence), np.int32)
    place[sequence] = np.arange(len(sequence), dtype=np.int32)
    groups = [_refine_group(cell, group, place) for group in domain.all_groups]
    return domain.carried_over(linear, groups, (prolongation, *domain.prolongations))


def _assemble_mesh(
    vertices: Any, cells: NDArray[np.int32], nodes: Any, node_table: NDArray[np.int32], x: Reals
) -> Any:
    coarse = vertices.mesh
    cell, comm = coarse.topology.cell_name(), coarse.comm
    parents = coarse.topology.index_map(coarse.topology.dim)
    count = len(_child_vertices(cell))
    ghosts = (parents.ghosts[:, None] * count + np.arange(count)).ravel()
    owners = np.repeat(parents.owners, count)
    cell_map = compat.index_map(comm, parents.size_local * count, ghosts, owners)
    maps = vertices.dofmap.index_map, nodes.dofmap.index_map
    return mesh_like(coarse, cell_map, maps[0], cells, maps[1], node_table, x)


def _children(nodes: NDArray[Any], cell: str, order: int) -> NDArray[Any]:
    """The children's nodes of the given order, from each cell's nodes of twice that degree."""
    table = _child_nodes(cell, order)
    return nodes.take(table.ravel(), axis=1).reshape(-1, table.shape[1])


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
