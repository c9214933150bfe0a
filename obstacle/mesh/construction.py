"""DOLFINx's meshes and degree-1 spaces, put together from tables that are already in order.

Its public functions would partition and sort them again, at many times the cost. Unless they say
otherwise, these need `compat.has_known_internals()`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from obstacle import compat
from obstacle.backend import MPI, dolfinx
from obstacle.compat import Table
from obstacle.compiled import Reals
from obstacle.mesh.geometry import lagrange, usual_lagrange
from obstacle.mesh.layout import Layout, Numbers, global_numbers
from obstacle.mesh.ordering import front_order, order_of_meeting


def mesh_like(
    model: Any,
    cell_map: Any,
    vertex_map: Any,
    cells: Table,
    node_map: Any,
    node_table: Table,
    x: Reals,
    order: int | None = None,
) -> Any:
    """A mesh with the `model`'s kind of cell, from tables that are already distributed.

    It works with any DOLFINx if the cells are the model's own, and only the geometry is new.
    """
    element = lagrange(model.topology.cell_name(), order or model.geometry.cmaps[0].degree)
    if not compat.has_known_internals():
        return _with_new_geometry(model, element, x[node_table])
    return compat.mesh_from_tables(
        model.comm,
        element,
        cell_map=cell_map,
        original_cells=global_numbers(cell_map),
        vertex_map=vertex_map,
        cell_vertices=cells,
        node_map=node_map,
        original_nodes=global_numbers(node_map),
        cell_nodes=node_table,
        x=x,
    )


def _with_new_geometry(model: Any, element: Any, positions: Reals) -> Any:
    """The model's cells, with the nodes of `element` at `positions` (cell, node, axis)."""
    coordinate_map = dolfinx.fem.coordinate_element(element.basix_element)
    mesh = dolfinx.fem.interpolate_geometry(model, coordinate_map)
    mesh.geometry.x[mesh.geometry.dofmaps[0], : positions.shape[2]] = positions
    return mesh


def serial_mesh(comm: MPI.Comm, cell: str, order: int, nodes: Numbers, x: Reals) -> Any:
    """On a communicator of one rank. Every point is a node of some cell."""
    corners = np.ascontiguousarray(nodes[:, : lagrange(cell, 1).dim], np.uint32)
    sequence = front_order(corners, len(x))
    cell_vertices, _ = _numbered_as_met(corners.take(sequence, axis=0), len(x))
    cell_nodes, numbers = _numbered_as_met(nodes.astype(np.uint32).take(sequence, axis=0), len(x))
    points = np.empty_like(x)
    points[numbers] = x
    return compat.mesh_from_tables(
        comm,
        lagrange(cell, order),
        cell_map=compat.index_map(comm, len(nodes)),
        original_cells=sequence.astype(np.int64),
        vertex_map=compat.index_map(comm, int(cell_vertices.max()) + 1),
        cell_vertices=cell_vertices,
        node_map=compat.index_map(comm, len(x)),
        original_nodes=np.arange(len(x)),
        cell_nodes=cell_nodes,
        x=points,
    )


def _numbered_as_met(table: Any, count: int) -> tuple[Table, Any]:
    """The table with its nodes numbered in the order of meeting, and each node's new number."""
    numbers = order_of_meeting(table, count, count)
    return numbers.view(np.int32).take(table), numbers


def linear_space(mesh: Any, cells: Table) -> tuple[Any, Table]:
    """With each vertex's node. DOLFINx would number them alike, but takes ten times as long."""
    old, comm = mesh.topology.index_map(0), mesh.comm
    layout = Layout.of(comm, old)
    numbers = order_of_meeting(cells.view(np.uint32), layout.owned, layout.size).view(np.int32)
    layout.update(renamed := numbers + layout.ranges[comm.rank])
    nodes = compat.index_map(comm, layout.owned, renamed[layout.owned :], old.owners)
    return space_on(mesh, nodes, numbers.take(cells)), numbers


def space_on(mesh: Any, node_map: Any, nodes: Table) -> Any:
    """The degree-1 space whose cells have these nodes."""
    element = usual_lagrange(mesh.topology.cell_name(), 1)
    return compat.space_from_table(mesh, element, node_map, nodes)
