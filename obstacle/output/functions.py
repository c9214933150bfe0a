"""From DOLFINx Functions to the plain arrays of a file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from obstacle.backend import MPI, dolfinx
from obstacle.errors import InputError
from obstacle.mesh import geometry
from obstacle.mesh.data import MeshData
from obstacle.mesh.distribute import distribute
from obstacle.mesh.geometry import reference_nodes
from obstacle.output.vtk import Grid
from obstacle.parallel import unlimited


def to_grid(functions: Mapping[str, dolfinx.fem.Function]) -> Grid:
    """This rank's own cells, with their nodes and the values there."""
    V = functions["u"].function_space
    mesh, degree, index_map = V.mesh, V.ufl_element().degree, V.dofmap.index_map
    if degree > 2:
        raise InputError(
            f"results of degree {degree} cannot be written or drawn, only those of degree 1 and 2; "
            "DOLFINx's VTXWriter takes u at any degree"
        )
    cell, owned = mesh.topology.cell_name(), geometry.cell_count(mesh)
    points, cells = geometry.node_coordinates(V), V.dofmap.list[:owned]
    used: slice | NDArray[np.integer] = slice(None)
    if owned < len(V.dofmap.list):  # ghost cells bring nodes that belong in other pieces
        used, compact = np.unique(cells, return_inverse=True)
        cells = compact.reshape(cells.shape)
    numbers = None
    if mesh.comm.size > 1:
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])[used]
    curved = None
    if degree == 1 and mesh.geometry.cmaps[0].degree > 1:
        basis = geometry.tabulate(geometry.coordinate_element(mesh), reference_nodes(cell, 2))
        curved = basis @ mesh.geometry.x[mesh.geometry.dofmaps[0][:owned]]
    in_cells = {k: geometry.cell_values(f) for k, f in functions.items() if geometry.is_cellwise(f)}
    fields = {name: f.x.array[used] for name, f in functions.items() if name not in in_cells}
    grid = Grid(
        cell, degree, mesh.geometry.dim, points[used], cells, fields, numbers, curved, in_cells
    )
    return _right_handed(grid) if grid.tdim == 3 else grid


def from_grid(whole: Grid | None, comm: MPI.Comm) -> dict[str, dolfinx.fem.Function]:
    """Distribute a grid that rank 0 holds, and return its fields. Collective."""
    degree, names, cell_names = comm.bcast(
        whole and (whole.degree, list(whole.fields), list(whole.cell_fields))
    )
    mesh = distribute(comm, None if whole is None else _mesh_data(whole)).mesh
    V = geometry.lagrange_space(mesh, degree)

    # Cells keep the order of their nodes, so one cell at each node tells which node it was.
    width = V.dofmap.list.shape[1]
    place = np.empty(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, np.int64)
    place[V.dofmap.list] = mesh.topology.original_cell_index[:, None] * width + np.arange(width)
    places = unlimited(comm).gather(place) or []
    functions = {}
    for name in names:
        shares = [whole.fields[name][whole.cells.ravel()[p]] for p in places] if whole else None
        functions[name] = dolfinx.fem.Function(V, name=name)
        functions[name].x.array[:] = unlimited(comm).scatter(shares)
    origins = unlimited(comm).gather(np.array(mesh.topology.original_cell_index)) or []
    for name in cell_names:
        shares = [whole.cell_fields[name][cells] for cells in origins] if whole else None
        functions[name] = geometry.cell_function(mesh, unlimited(comm).scatter(shares), name)
    return functions


def _mesh_data(grid: Grid) -> MeshData:
    points, cells = _geometry(grid)
    order = grid.degree if grid.curved is None else 2
    points = np.ascontiguousarray(points[:, : grid.gdim])
    return MeshData(grid.cell, points, cells.astype(np.int64), order)


def _geometry(grid: Grid) -> tuple[NDArray[np.float64], NDArray[np.integer]]:
    if grid.curved is None:
        return grid.points, grid.cells
    # A node between vertices is known by the vertices of the edge, face or cell that it is on.
    vertices = grid.cells.shape[1]
    inner_nodes = reference_nodes(grid.cell, 2)[vertices:]
    weights = geometry.tabulate(geometry.lagrange(grid.cell, 1), inner_nodes)
    keys = np.sort(np.where(weights > 0, grid.cells[:, None, :], -1), axis=2)
    _, first, inner = np.unique(
        keys.reshape(-1, vertices), axis=0, return_index=True, return_inverse=True
    )
    points = np.concatenate([grid.points, grid.curved[:, vertices:].reshape(-1, 3)[first]])
    return points, np.hstack([grid.cells, len(grid.points) + inner.reshape(len(grid.cells), -1)])


def _right_handed(grid: Grid) -> Grid:
    """Mirror the solid cells that are left-handed, to which ParaView gives negative volumes."""
    corners = [0, 1, 2, 3] if grid.cell == "tetrahedron" else [0, 1, 2, 4]
    left = np.empty(len(grid.cells), bool)
    block = 2**14  # cells at a time, so that the temporaries stay in the cache
    for start in range(0, len(left), block):
        origin, a, b, c = grid.points.take(grid.cells[start : start + block, corners].T, axis=0)
        volumes = np.einsum("ij,ij->i", np.cross(a - origin, b - origin), c - origin)
        left[start : start + block] = volumes < 0

    def mirrored(nodes: NDArray, degree: int) -> NDArray:
        reference = reference_nodes(grid.cell, degree)
        image = np.abs(reference[:, None, [1, 0, 2]] - reference).sum(axis=2).argmin(axis=1)
        nodes = nodes.copy()
        nodes[left] = nodes[left][:, image]
        return nodes

    curved = None if grid.curved is None else mirrored(grid.curved, 2)
    return replace(grid, cells=mirrored(grid.cells, grid.degree), curved=curved)
