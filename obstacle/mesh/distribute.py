"""Handing a mesh from rank 0 to DOLFINx, which spreads it over the ranks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from obstacle.backend import MPI, basix, dolfinx, ufl
from obstacle.mesh.construction import serial_mesh
from obstacle.mesh.data import MeshData
from obstacle.mesh.domain import Domain
from obstacle.mesh.geometry import lagrange
from obstacle.mesh.layout import fetch_rows, ranges_of
from obstacle.mesh.prolongation import Prolongation
from obstacle.parallel import unlimited

_FEW_CELLS_PER_RANK = 20  # graph partitioners can fail below this


def distribute(comm: MPI.Comm, data: MeshData | None) -> Domain:
    """The domain of the mesh that rank 0 passes."""
    outline, count = unlimited(comm).bcast(data and (_without_cells(data), len(data.cells)))
    data = data or outline
    create = serial_mesh if comm.size == 1 else create_mesh
    mesh = create(comm, data.cell, data.order, data.cells, data.points)
    local = np.full(count, -1, np.int32)
    original = mesh.topology.original_cell_index
    local[original] = np.arange(len(original))
    groups = []
    for group in data.groups:
        entities = np.column_stack([local[group.entities[:, 0]], group.entities[:, 1]])
        groups.append(replace(group, entities=entities[entities[:, 0] >= 0].astype(np.int32)))
    return Domain.around(mesh, tuple(groups), data.notes)


def create_mesh(comm: MPI.Comm, cell: str, order: int, cells: Any, points: Any) -> Any:
    """From each rank's cells. They number the ranks' `points` in turn."""
    element, gdim, ranges = lagrange(cell, order), points.shape[1], ranges_of(comm, len(cells))
    links = 2 if gdim == len(basix.topology(element.cell_type)) - 1 else None  # surfaces may branch
    partitioner: Any = None
    if comm.size > 1 and ranges[-1] < _FEW_CELLS_PER_RANK * comm.size:
        partitioner = _partition_in_order(np.arange(*ranges[comm.rank :][:2]), ranges[-1])
    elif comm.size > 1:
        partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.none, links)
    ufl_domain = ufl.Mesh(basix.ufl.blocked_element(element, shape=(gdim,)))
    return dolfinx.mesh.create_mesh(comm, cells, ufl_domain, points, partitioner, links)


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
    dofs, index_map = domain.linear.dofmap.list, domain.linear.dofmap.index_map
    if cell_dofs is None:
        cell_dofs = np.empty((0, dofs.shape[1]), np.int64)
    cells = np.array(domain.mesh.topology.original_cell_index)
    numbers = np.zeros(index_map.size_local + index_map.num_ghosts, np.int64)
    numbers[dofs] = fetch_rows(comm, ranges_of(comm, len(cell_dofs)), cells, cell_dofs)[0]
    finest = shared[0].renumbered(comm, numbers[: index_map.size_local])
    return replace(domain, prolongations=(finest, *shared[1:]))


def _without_cells(data: MeshData) -> MeshData:
    return replace(data, points=data.points[:0], cells=data.cells[:0])


def _partition_in_order(held: Any, count: int) -> Any:
    def partition(_comm: Any, parts: int, *_cells: Any) -> Any:
        return dolfinx.cpp.graph.AdjacencyList_int32((held * parts // count).astype("i"))

    return partition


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
