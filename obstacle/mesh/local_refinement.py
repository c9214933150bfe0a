"""Refining some cells of a simplex mesh, and cutting other cells into simplices."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from obstacle.backend import MPI, basix, dolfinx
from obstacle.compiled import Flags, Reals
from obstacle.mesh.construction import mesh_like
from obstacle.mesh.data import Group
from obstacle.mesh.distribute import create_mesh
from obstacle.mesh.domain import Domain
from obstacle.mesh.follow import follow_outline
from obstacle.mesh.geometry import (
    cell_count,
    chunks,
    coordinate_element,
    lagrange,
    lagrange_space,
    node_coordinates,
    reference_nodes,
    tabulate,
)
from obstacle.mesh.layout import Layout, fetch_rows, global_numbers, ranges_of

_IMBALANCE = 1.1  # of the fullest rank over the mean, beyond which cells are dealt out anew


@dataclass(frozen=True)
class _Children:
    """Cells that lie in those of a coarser mesh on the same rank."""

    parent_cell: str
    cell: str
    parents: Any
    seats: Any  # (child, vertex): which of its parent's degree-2 nodes it is
    vertices: Any  # (child, vertex): numbers that tell them apart

    def interpolate(self, element: Any, table: Reals, degree: int) -> Reals:
        """From the parents' coefficients (cell, node, ...) to the children's of this degree."""
        seats = reference_nodes(self.parent_cell, 2)
        hats = tabulate(lagrange(self.cell, 1), reference_nodes(self.cell, degree))
        codes = np.ravel_multi_index(self.seats.T, [len(seats)] * self.seats.shape[1])
        order, values = np.argsort(codes), np.empty((len(codes), len(hats), *table.shape[2:]))
        for alike in (
            np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if order.size else ()
        ):
            basis = tabulate(element, hats @ seats[self.seats[alike[0]]])
            values[alike] = np.einsum("ij,cj...->ci...", basis, table[self.parents[alike]])
        return values

    def inherit(self, group: Group, parent_count: int) -> Group:
        """The children's entities that lie in the group's."""
        bits = np.zeros(parent_count, np.int64)
        np.bitwise_or.at(bits, group.entities[:, 0], 1 << group.entities[:, 1])
        some = np.flatnonzero(bits[self.parents])
        closures = lagrange(self.parent_cell, 2).entity_closure_dofs[group.dim]
        seats = range(len(reference_nodes(self.parent_cell, 2)))
        homes = np.array([sum(1 << k for k, c in enumerate(closures) if s in c) for s in seats])
        local = np.array(basix.topology(basix.CellType[self.cell])[group.dim])
        shared = np.bitwise_and.reduce(homes[self.seats[some]][:, local], axis=2)
        rows, entities = np.nonzero(shared & bits[self.parents[some], None])
        members = np.column_stack([some[rows], entities]).astype(np.int32)
        if group.dim < self.seats.shape[1] - 2:  # siblings may share an edge or a vertex
            keys = np.sort(self.vertices[members[:, :1], local[entities]], axis=1)
            members = members[np.unique(keys, axis=0, return_index=True)[1]]
        return replace(group, entities=members)


def refine_cells(domain: Domain, marked: Flags, table: Reals, degree: int) -> tuple[Domain, Reals]:
    """Halve the edges of the `marked` owned cells, and as many more as keep the mesh conforming.

    `table` has a function's coefficients (cell, node), and is returned for the new cells.
    """
    coarse, count = domain.mesh, cell_count(domain.mesh)
    comm, cell, order = coarse.comm, coarse.topology.cell_name(), coarse.geometry.cmaps[0].degree
    straight = coarse if order == 1 else _straightened(domain)
    mesh, children = _bisected(straight, marked)
    if order > 1:
        nodes = lagrange_space(mesh, order)
        x = np.zeros((nodes.dofmap.index_map.size_local + nodes.dofmap.index_map.num_ghosts, 3))
        corners = coarse.geometry.x[coarse.geometry.dofmaps[0]]
        x[nodes.dofmap.list] = children.interpolate(coordinate_element(coarse), corners, order)
        mesh = _with_geometry(mesh, nodes, x, order)
    groups = [children.inherit(group, count) for group in domain.all_groups]
    table = children.interpolate(lagrange(cell, degree), table, degree)

    counts = comm.allgather(cell_count(mesh))
    if max(counts) > _IMBALANCE * np.mean(counts):
        numbers = global_numbers(mesh.geometry.index_map())[mesh.geometry.dofmaps[0]]
        mesh, groups, table = _dealt_out(mesh, cell, numbers, groups, table)
    return follow_outline(domain.carried_over(lagrange_space(mesh, 1), groups)), table


def into_simplices(domain: Domain) -> Domain:
    """Quadrilaterals or hexahedra are cut without new nodes."""
    from obstacle.mesh.files import raw, split  # slow to import

    mesh, count = domain.mesh, cell_count(domain.mesh)
    cell, geometry = mesh.topology.cell_name(), mesh.geometry
    nodes = global_numbers(geometry.index_map())[geometry.dofmaps[0][:count]]
    pieces, parents = split.into_simplices(raw.Block(cell, nodes))
    seats = (pieces.vertices[:, :, None] == nodes[parents][:, None]).argmax(axis=2)
    children = _Children(cell, pieces.cell, parents, seats, pieces.vertices)
    groups = [children.inherit(group, count) for group in domain.all_groups]
    nothing = np.empty((len(parents), 0))
    mesh, groups, _ = _dealt_out(mesh, pieces.cell, pieces.nodes, groups, nothing)
    note = f"the {cell} cells are cut into {pieces.cell} cells, which alone can be refined locally"
    return replace(
        domain.carried_over(lagrange_space(mesh, 1), groups), notes=(*domain.notes, note)
    )


def _bisected(coarse: Any, marked: Flags) -> tuple[Any, _Children]:
    topology, tdim, cell = coarse.topology, coarse.topology.dim, coarse.topology.cell_name()
    topology.create_entities(1)
    topology.create_connectivity(tdim, 1)
    edges = topology.connectivity(tdim, 1).array.reshape(-1, tdim * (tdim + 1) // 2)
    layout = Layout.of(coarse.comm, topology.index_map(1))
    is_cut = np.zeros(layout.size, np.bool_)
    is_cut[edges[: marked.size][marked]] = True
    layout.agree(is_cut, MPI.MAX)
    mesh, parents, _ = dolfinx.mesh.refine(coarse, np.flatnonzero(is_cut).astype(np.int32), None)
    # DOLFINx lists the parents in the order in which it made the cells, and then sorts the cells.
    first = mesh.topology.index_map(tdim).local_range[0]
    parents = parents[mesh.topology.original_cell_index - first]

    hats = tabulate(lagrange(cell, 1), reference_nodes(cell, 2))
    vertices, corners = mesh.geometry.dofmaps[0], coarse.geometry.dofmaps[0][parents]
    seats = np.empty(vertices.shape, np.uint8)
    for part in chunks(len(seats), len(hats)):
        distances: Any = 0.0
        for new, old in zip(
            mesh.geometry.x.T, coarse.geometry.x.T[: mesh.geometry.dim], strict=False
        ):
            distances += (
                new[vertices[part]][:, :, None] - (old[corners[part]] @ hats.T)[:, None]
            ) ** 2
        seats[part] = distances.argmin(axis=2)
    return mesh, _Children(cell, cell, parents, seats, vertices)


def _straightened(domain: Domain) -> Any:
    """DOLFINx refines straight cells only."""
    return _with_geometry(domain.mesh, domain.linear, node_coordinates(domain.linear), 1)


def _with_geometry(mesh: Any, nodes: Any, x: Reals, order: int) -> Any:
    """The same cells through the points x of the space `nodes`."""
    topology, tdim = mesh.topology, mesh.topology.dim
    cells = np.array(topology.connectivity(tdim, 0).array).reshape(-1, tdim + 1)
    tables = topology.index_map(0), cells, nodes.dofmap.index_map, np.array(nodes.dofmap.list)
    return mesh_like(mesh, topology.index_map(tdim), *tables, x[:, : mesh.geometry.dim], order)


def _dealt_out(
    old: Any, cell: str, nodes: Any, groups: list[Group], table: Reals
) -> tuple[Any, list[Group], Reals]:
    """A newly partitioned mesh of cells with these global numbers of `old`'s nodes."""
    comm, geometry, ranges = old.comm, old.geometry, ranges_of(old.comm, len(nodes))
    x = geometry.x[: geometry.index_map().size_local, : geometry.dim]
    mesh = create_mesh(comm, cell, geometry.cmaps[0].degree, nodes, np.ascontiguousarray(x))
    bits = np.zeros((len(groups), len(nodes), 1), np.int64)
    for column, group in zip(bits, groups, strict=True):
        np.bitwise_or.at(column[:, 0], group.entities[:, 0], 1 << group.entities[:, 1])
    origins = np.array(mesh.topology.original_cell_index)
    table, *columns = fetch_rows(comm, ranges, origins, table, *bits)
    moved = []
    for column, group in zip(columns, groups, strict=True):
        cells = np.flatnonzero(column)
        rows, local = np.nonzero(column[cells] >> np.arange(6) & 1)
        moved.append(
            replace(group, entities=np.column_stack([cells[rows], local]).astype(np.int32))
        )
    return mesh, moved, table
