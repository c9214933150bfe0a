"""Giving a distributed mesh ghost cells, without which DOLFINx gets `dS`, and `ds` in 1D, wrong.

The solver needs none and is faster without, so they are added to its answer. No cell moves,
except with a DOLFINx whose internals are not known.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from obstacle import compat
from obstacle.backend import MPI, dolfinx
from obstacle.mesh.construction import mesh_like
from obstacle.mesh.distribute import create_mesh, rows_after_partition
from obstacle.mesh.geometry import (
    cell_count,
    cell_function,
    cell_values,
    is_cellwise,
    lagrange,
    lagrange_space,
)
from obstacle.mesh.layout import Layout, Numbers, global_numbers, localised, owners, ranges_of


def with_ghost_cells(functions: Mapping[str, Any]) -> dict[str, Any]:
    """Functions of one mesh, on a mesh that has ghost cells wherever ranks meet. Collective."""
    old = functions["u"].function_space
    comm, cells = old.mesh.comm, old.mesh.topology.index_map(old.mesh.topology.dim)
    if comm.size == 1 or comm.allreduce(cells.num_ghosts):
        return dict(functions)
    if not compat.has_known_internals():
        return _partition_with_ghosts(functions)
    V = lagrange_space(_ghosted(old.mesh), old.ufl_element().degree)
    layout, ghosted = Layout.of(comm, V.dofmap.index_map), {}
    source = np.full(layout.size, -1, np.int32)
    source[V.dofmap.list[: cells.size_local]] = old.dofmap.list
    for name, function in functions.items():
        if is_cellwise(function):
            ghosted[name] = cell_function(V.mesh, cell_values(function), name)
            continue
        ghosted[name] = dolfinx.fem.Function(V, name=name)
        values = ghosted[name].x.array
        values[:] = np.append(function.x.array, -np.inf)[source]
        layout.agree(values, MPI.MAX)
    return ghosted


def _partition_with_ghosts(functions: Mapping[str, Any]) -> dict[str, Any]:
    """`with_ghost_cells` by DOLFINx's public functions. The values move with their cells."""
    old = functions["u"].function_space
    geometry, cell = old.mesh.geometry, old.mesh.topology.cell_name()
    cells = global_numbers(geometry.index_map())[geometry.dofmaps[0]]
    points = geometry.x[: geometry.index_map().size_local, : geometry.dim]
    mesh = create_mesh(old.mesh.comm, cell, geometry.cmaps[0].degree, cells, points, ghosted=True)
    V, ghosted = lagrange_space(mesh, old.ufl_element().degree), {}
    for name, function in functions.items():
        by_cell = rows_after_partition(mesh, function.x.array[function.function_space.dofmap.list])
        if is_cellwise(function):
            ghosted[name] = cell_function(mesh, by_cell[: cell_count(mesh), 0], name)
        else:
            ghosted[name] = dolfinx.fem.Function(V, name=name)
            ghosted[name].x.array[V.dofmap.list] = by_cell
    return ghosted


def _ghosted(mesh: Any) -> Any:
    """Each cell is copied to the ranks that have one of its vertices."""
    comm, topology, tdim = mesh.comm, mesh.topology, mesh.topology.dim
    maps = topology.index_map(tdim), topology.index_map(0), mesh.geometry.index_map()
    width = lagrange(topology.cell_name(), 1).dim
    tables = (
        np.arange(cell_count(mesh), dtype=np.int32)[:, None],
        topology.connectivity(tdim, 0).array.reshape(-1, width),
        mesh.geometry.dofmaps[0],
    )
    ranks, starts = compat.sharing_ranks(maps[1])
    vertices = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    border = np.flatnonzero((np.diff(starts) > 0)[tables[1]].any(axis=1))
    numbers, x = list(map(global_numbers, maps)), mesh.geometry.x[:, : mesh.geometry.dim]
    parcels = []
    for rank in range(comm.size):
        sent = border[np.isin(tables[1][border], vertices[ranks == rank]).any(axis=1)]
        rows = [own[table[sent]] for own, table in zip(numbers, tables, strict=True)]
        parcels.append((*rows, x[tables[2][sent]]))
    *received, places = map(np.concatenate, zip(*comm.alltoall(parcels), strict=True))

    (cell_map, _), (vertex_map, cells), (node_map, nodes) = (
        _extended(comm, *parts) for parts in zip(maps, tables, received, strict=True)
    )
    x = np.pad(x, ((0, node_map.num_ghosts - maps[2].num_ghosts), (0, 0)))
    x[nodes[len(tables[2]) :]] = places
    return mesh_like(mesh, cell_map, vertex_map, cells, node_map, nodes, x)


def _extended(comm: MPI.Comm, index_map: Any, table: Any, rows: Numbers) -> tuple[Any, Any]:
    """The map with the ghosts that `rows` of global numbers need, and `table` with those rows."""
    (first, end), ranges = index_map.local_range, ranges_of(comm, index_map.size_local)
    local, ghosts = localised(rows, first, end, index_map.ghosts)
    holders = owners(ranges, ghosts).astype(np.int32)
    extended = compat.index_map(comm, end - first, ghosts, holders)
    return extended, np.concatenate([table, local.view(np.int32)], dtype=np.int32)
