"""DOLFINx's meshes and degree-1 spaces, put together from tables that are already in order.

Its public functions would partition and sort them again, at many times the cost. These use
the constructors of `dolfinx.cpp`, so check them first with a new DOLFINx.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from obstacle.backend import MPI, basix, dolfinx, ufl
from obstacle.compiled import Reals
from obstacle.mesh.geometry import lagrange, usual_lagrange
from obstacle.mesh.layout import Layout, Numbers, global_numbers
from obstacle.mesh.ordering import front_order, order_of_meeting

type Table = NDArray[np.int32]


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
    """A mesh with the `model`'s kind of cell, from tables that are already distributed."""
    element = lagrange(model.topology.cell_name(), order or model.geometry.cmaps[0].degree)
    maps = cell_map, vertex_map, node_map
    return _mesh(model.comm, element, maps, cells, node_table, x, global_numbers(cell_map))


def serial_mesh(comm: MPI.Comm, cell: str, order: int, nodes: Numbers, x: Reals) -> Any:
    """On a communicator of one rank. Every point is a node of some cell."""
    corners = np.ascontiguousarray(nodes[:, : lagrange(cell, 1).dim], np.uint32)
    sequence = front_order(corners, len(x))
    tables = []
    for table in (corners, nodes.astype(np.uint32)):
        numbers = order_of_meeting(table := table.take(sequence, axis=0), len(x), len(x))
        tables.append(numbers.view(np.int32).take(table))
    points = np.empty_like(x)
    points[numbers] = x
    sizes = len(nodes), int(tables[0].max()) + 1, len(x)
    maps = tuple(dolfinx.cpp.common.IndexMap(comm, size) for size in sizes)
    return _mesh(
        comm, lagrange(cell, order), maps, tables[0], tables[1], points, sequence.astype(np.int64)
    )


def linear_space(mesh: Any, cells: Table) -> tuple[Any, Table]:
    """With each vertex's node. DOLFINx would number them alike, but takes ten times as long."""
    old, comm = mesh.topology.index_map(0), mesh.comm
    layout = Layout.of(comm, old)
    numbers = order_of_meeting(cells.view(np.uint32), layout.owned, layout.size).view(np.int32)
    layout.update(renamed := numbers + layout.ranges[comm.rank])
    ghosts = renamed[layout.owned :]
    nodes = dolfinx.cpp.common.IndexMap(comm, layout.owned, ghosts, old.owners, 1205)
    return space_on(mesh, nodes, numbers.take(cells)), numbers


def space_on(mesh: Any, node_map: Any, nodes: Table) -> Any:
    """The degree-1 space whose cells have these nodes."""
    cpp, element = dolfinx.cpp, usual_lagrange(mesh.topology.cell_name(), 1)
    inner = dolfinx.fem.finiteelement(mesh.topology.cell_type, element, np.float64)._cpp_object
    table = cpp.graph.AdjacencyList_int32(nodes)
    dofmap = cpp.fem.DofMap(cpp.fem.create_element_dof_layout(inner, []), node_map, 1, table, 1)
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, inner, dofmap)
    return dolfinx.fem.FunctionSpace(mesh, element, space)


def _mesh(
    comm: MPI.Comm,
    element: Any,
    maps: tuple[Any, ...],
    cells: Table,
    nodes: Table,
    x: Reals,
    origins: Numbers,
) -> Any:
    """`maps` are those of the cells, the vertices and the nodes."""
    cpp, (cell_map, vertex_map, node_map) = dolfinx.cpp, maps
    kind = dolfinx.mesh.CellType[element.cell_type.name]
    table = cpp.graph.AdjacencyList_int32(cells)
    topology = cpp.mesh.Topology(kind, vertex_map, cell_map, table, origins)
    shape = dolfinx.fem.coordinate_element(element.basix_element)._cpp_object
    geometry = cpp.mesh.Geometry_float64(
        node_map, nodes, shape, np.ascontiguousarray(x), global_numbers(node_map)
    )
    ufl_domain = ufl.Mesh(basix.ufl.blocked_element(element, shape=(x.shape[1],)))
    return dolfinx.mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl_domain)
