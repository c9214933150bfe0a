"""The domain of a problem: read or generate its mesh, refine it and spread it over the ranks."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from obstacle.backend import MPI, dolfinx
from obstacle.errors import InputError
from obstacle.mesh.data import Group, MeshData, Snap
from obstacle.mesh.distribute import distribute, spread
from obstacle.mesh.domain import Domain, cell_entities
from obstacle.mesh.geometry import cell_count
from obstacle.mesh.memory import check_size
from obstacle.mesh.refine import refine
from obstacle.mesh.shapes import shape_mesh, shape_snap
from obstacle.parallel import together
from obstacle.problem.model import Problem, Shape

_CELLS_PER_RANK = 1000  # a smaller mesh cannot be shared evenly, so rank 0 refines it first
_CELLS_PER_BLOCK = {"triangle": 2, "tetrahedron": 6}


def build_domain(problem: Problem, comm: MPI.Comm) -> Domain:
    source, refinements, snap = problem.mesh, problem.refine, None
    if isinstance(source, Shape):
        blocks = 3 * source.cells[0] ** 2 if source.shape == "disk" else math.prod(source.cells)
        cells = blocks * _CELLS_PER_BLOCK.get(source.cell, 1)
        check_size(comm, source.cell, cells, refinements, problem.degree)
        snap = shape_snap(source, refinements)
        source, refinements = _coarsest_lattice(source, refinements)
    if isinstance(source, Shape | Path):
        domain, refinements = _from_root(comm, problem, source, refinements, snap)
    else:
        domain = _callers_domain(problem)
    for _ in range(refinements):
        domain = refine(domain, snap)
    return domain


def _coarsest_lattice(shape: Shape, refinements: int) -> tuple[Shape, int]:
    """The same mesh as a refinement of a coarser one, which gives it a hierarchy for free."""
    multiple = 4 if shape.shape == "l-shape" else 2
    while shape.shape != "disk" and all(n % multiple == 0 and n > 2 for n in shape.cells):
        shape, refinements = replace(shape, cells=[n // 2 for n in shape.cells]), refinements + 1
    return shape, refinements


def _from_root(
    comm: MPI.Comm, problem: Problem, source: Shape | Path, refinements: int, snap: Snap | None
) -> tuple[Domain, int]:
    """The distributed domain, and the refinements that are still to do."""
    data = None
    with together(comm):
        if comm.rank == 0:
            data = _mesh_data(source, problem)
    cell, cells = comm.bcast(data and (data.cell, len(data.cells)))
    check_size(comm, cell, cells, refinements, problem.degree)
    if comm.size == 1 or refinements == 0 or cells >= _CELLS_PER_RANK * comm.size:
        return distribute(comm, data), refinements
    serial = None
    with together(comm):
        if data is not None:
            serial = distribute(MPI.COMM_SELF, data)
            while refinements and cell_count(serial.mesh) < _CELLS_PER_RANK * comm.size:
                serial, refinements = refine(serial, snap), refinements - 1
    return spread(comm, serial), comm.bcast(refinements)


def _mesh_data(source: Shape | Path, problem: Problem) -> MeshData:
    if isinstance(source, Shape):
        return shape_mesh(source, problem.degree)
    from obstacle.mesh.files import read_mesh  # slow to import, and shapes do without

    return read_mesh(source, problem.tags or ())


def check_cells(mesh: Any) -> None:
    cell = mesh.topology.cell_name()
    if cell in ("prism", "pyramid", "point") or mesh.geometry.x.dtype != np.float64:
        raise InputError(
            f"a mesh of {cell} cells with {mesh.geometry.x.dtype} coordinates is not supported: "
            "use intervals, triangles, quadrilaterals, tetrahedra or hexahedra, and float64"
        )


def _callers_domain(problem: Problem) -> Domain:
    mesh: Any = problem.mesh
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"mesh must be a Shape, a file or a DOLFINx mesh, not {type(mesh)}")
    check_cells(mesh)
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    check_size(mesh.comm, mesh.topology.cell_name(), cells, problem.refine, problem.degree)
    groups = [
        group
        for name in ("cell_tags", "facet_tags")
        if (tags := getattr(problem, name)) is not None
        for group in _tag_groups(mesh, name, tags)
    ]
    return Domain.around(mesh, tuple(groups))


def _tag_groups(mesh: Any, name: str, tags: Any) -> list[Group]:
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        raise InputError(f"{name} must be DOLFINx MeshTags, not {type(tags)}")
    if getattr(tags.topology, "_cpp_object", tags.topology) is not mesh.topology._cpp_object:
        raise InputError(f"{name} belong to another mesh")
    mesh.topology.create_entities(tags.dim)
    owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
    entities, values = cell_entities(mesh, tags.dim, tags.indices[owned]), tags.values[owned]
    numbers = np.unique(np.concatenate(mesh.comm.allgather(np.unique(values))))
    return [Group(tags.dim, entities[values == tag], tag=int(tag)) for tag in numbers]
