"""Handing a mesh from rank 0 to DOLFINx, which spreads it over the ranks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from obstacle import compat
from obstacle.backend import MPI
from obstacle.mesh.construction import serial_mesh
from obstacle.mesh.data import Group, MeshData
from obstacle.mesh.domain import Domain
from obstacle.mesh.geometry import cell_count, lagrange
from obstacle.mesh.layout import Numbers, fetch_rows, ranges_of
from obstacle.mesh.prolongation import Prolongation
from obstacle.parallel import unlimited

_MOST_ENTITIES = 12  # of one dimension in a cell: a hexahedron's edges


def distribute(comm: MPI.Comm, data: MeshData | None) -> Domain:
    """The domain of the mesh that rank 0 passes."""
    outline, count = unlimited(comm).bcast(data and (_without_cells(data), len(data.cells)))
    data = data or outline
    create = serial_mesh if comm.size == 1 and compat.has_known_internals() else create_mesh
    mesh = create(comm, data.cell, data.order, data.cells, data.points)
    local = np.full(count, -1, np.int32)
    original = mesh.topology.original_cell_index
    local[original] = np.arange(len(original))
    groups = []
    for group in data.groups:
        entities = np.column_stack([local[group.entities[:, 0]], group.entities[:, 1]])
        groups.append(replace(group, entities=entities[entities[:, 0] >= 0].astype(np.int32)))
    return Domain.around(mesh, tuple(groups), data.notes)


def create_mesh(
    comm: MPI.Comm, cell: str, order: int, cells: Any, points: Any, ghosted: bool = False
) -> Any:
    """From each rank's cells. They number the ranks' `points` in turn."""
    points = np.ascontiguousarray(points)
    return compat.create_mesh(comm, lagrange(cell, order), cells, points, ghosted)


def rows_after_partition(mesh: Any, table: Any) -> Any:
    """The rows for this rank's cells of a mesh from `create_mesh`, ghosts included. Collective.

    `table` has a row for each cell that this rank passed to `create_mesh`.
    """
    origins = np.array(mesh.topology.original_cell_index)
    return fetch_rows(mesh.comm, ranges_of(mesh.comm, len(table)), origins, table)[0]


def group_after_partition(mesh: Any, group: Group, passed: int) -> Group:
    """The same for a group in the cells, `passed` in number, that this rank passed."""
    members = np.zeros((passed, 1), np.int64)  # a bit for each of a cell's entities
    np.bitwise_or.at(members[:, 0], group.entities[:, 0], 1 << group.entities[:, 1])
    members = rows_after_partition(mesh, members)[: cell_count(mesh)]
    entities = np.argwhere(members >> np.arange(_MOST_ENTITIES) & 1)
    return replace(group, entities=entities.astype(np.int32))


def nodes_before_partition(V: Any, cell_nodes: Numbers) -> Numbers:
    """For each node of V that this rank owns, the number that it had in `cell_nodes`.

    That table has a row for each cell that this rank passed to `create_mesh`.
    """
    index_map = V.dofmap.index_map
    numbers = np.zeros(index_map.size_local + index_map.num_ghosts, np.int64)
    numbers[V.dofmap.list] = rows_after_partition(V.mesh, cell_nodes)
    return numbers[: index_map.size_local]


def spread(comm: MPI.Comm, serial: Domain | None) -> Domain:
    """Distribute a domain that rank 0 has refined. Its coarser levels stay on that rank."""
    data, cell_dofs = None, None
    prolongations = () if serial is None else serial.prolongations
    if serial is not None:
        data = _as_data(serial)
        cell_dofs = serial.linear.dofmap.list.astype(np.int64)
    domain = distribute(comm, data)
    widths = comm.bcast([p.parents.shape[1] for p in prolongations])
    if not widths:
        return domain
    shared = [
        _held_by_root(comm, prolongations[k] if prolongations else None, width)
        for k, width in enumerate(widths)
    ]
    if cell_dofs is None:
        cell_dofs = np.empty((0, domain.linear.dofmap.list.shape[1]), np.int64)
    finest = shared[0].renumbered(comm, nodes_before_partition(domain.linear, cell_dofs))
    return replace(domain, prolongations=(finest, *shared[1:]))


def _without_cells(data: MeshData) -> MeshData:
    return replace(data, points=data.points[:0], cells=data.cells[:0])


def _as_data(domain: Domain) -> MeshData:
    geometry = domain.mesh.geometry
    return MeshData(
        domain.mesh.topology.cell_name(),
        np.array(geometry.x[:, : geometry.dim]),
        geometry.dofmaps[0].astype(np.int64),
        geometry.cmaps[0].degree,
        domain.groups,
        domain.notes,
    )


def _held_by_root(comm: MPI.Comm, serial: Prolongation | None, width: int) -> Prolongation:
    if serial is None:
        none = np.zeros(2, np.int64)
        rows = np.empty((0, width), np.int64), np.empty((0, width)), np.empty(0, np.bool_)
        serial = Prolongation(none, none, *rows)
    return replace(
        serial,
        ranges=ranges_of(comm, int(serial.ranges[-1])),
        coarse_ranges=ranges_of(comm, int(serial.coarse_ranges[-1])),
    )
