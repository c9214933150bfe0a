"""The domain of a problem: read or generate its mesh, refine it and spread it over the ranks."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from obstacle.backend import MPI, dolfinx
from obstacle.errors import InputError
from obstacle.mesh.data import Fit, Group, MeshData, Snap
from obstacle.mesh.distribute import distribute, spread
from obstacle.mesh.domain import Domain, cell_entities
from obstacle.mesh.follow import follow_outline
from obstacle.mesh.geometry import cell_count
from obstacle.mesh.memory import check_size
from obstacle.mesh.outline import Outline, circle
from obstacle.mesh.refine import refine
from obstacle.mesh.shapes import shape_mesh, shape_snap
from obstacle.parallel import together, unlimited
from obstacle.problem.model import Problem, Shape

_CELLS_PER_RANK = 1000  # a smaller mesh cannot be shared evenly, so rank 0 refines it first
_CELLS_PER_BLOCK = {"triangle": 2, "tetrahedron": 6}

_CURVES_NOTE = (
    "the error bound is for this mesh's polygon, and leaves out how far that is from the curved "
    "shape; with accuracy.target, refinement follows the curves and takes their error into account"
)
_FILE_NOTE = (
    "the error bound is for the mesh's polygon: if that stands for a curved shape, the difference "
    "is not in the bound, and refinement cannot follow the curves unless a .geo script draws them"
)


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
        domain = follow_outline(refine(domain, snap))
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
    data, facts = None, None
    with together(comm):
        if comm.rank == 0:
            data = _mesh_data(source, problem)
            note = _polygon_note(source, data)
            facts = data.cell, len(data.cells), len(data.groups), data.parts, note
            # The outline's groups are distributed behind the mesh's own.
            groups = data.groups + Outline.of(data.parts, data.on_parts).groups
            data = replace(data, groups=groups, parts=(), on_parts={})
    cell, cells, own_groups, parts, polygon_note = unlimited(comm).bcast(facts)
    check_size(comm, cell, cells, refinements, problem.degree)

    def with_outline(domain: Domain) -> Domain:
        own, others = domain.groups[:own_groups], domain.groups[own_groups:]
        outline = Outline(parts, others) if others else None
        return replace(domain, groups=own, outline=outline, polygon_note=polygon_note)

    if comm.size == 1 or refinements == 0 or cells >= _CELLS_PER_RANK * comm.size:
        return follow_outline(with_outline(distribute(comm, data))), refinements
    serial = None
    with together(comm):
        if data is not None:
            serial = follow_outline(with_outline(distribute(MPI.COMM_SELF, data)))
            while refinements and cell_count(serial.mesh) < _CELLS_PER_RANK * comm.size:
                serial, refinements = follow_outline(refine(serial, snap)), refinements - 1
            serial = replace(serial, groups=serial.all_groups[1:], outline=None)
    return with_outline(spread(comm, serial)), comm.bcast(refinements)


def _mesh_data(source: Shape | Path, problem: Problem) -> MeshData:
    if isinstance(source, Shape):
        return shape_mesh(source, problem.degree)
    from obstacle.mesh.files import read_mesh  # slow to import, and shapes do without
    from obstacle.mesh.files.for_curves import ready_for_curves

    has_target = problem.accuracy is not None and problem.accuracy.target is not None
    data = read_mesh(source, problem.tags or (), with_charts=has_target or problem.refine > 0)
    return ready_for_curves(data, problem.degree, is_uniform=problem.refine > 0)


def _polygon_note(source: Shape | Path, data: MeshData) -> str | None:
    if isinstance(source, Shape):
        return _CURVES_NOTE if source.shape == "disk" else None
    if data.fit is Fit.EXACT or data.points.shape[1] == 1:
        return None
    return _CURVES_NOTE if data.fit is Fit.CURVED else _FILE_NOTE


def for_adaptation(domain: Domain, problem: Problem) -> Domain:
    """The problem's `domain` with the outline that local refinement follows, if it has curves."""
    source = problem.mesh
    if domain.polygon_note != _CURVES_NOTE:
        return domain
    if isinstance(source, Shape):
        outline = circle(source.center, source.radius, domain.exterior.entities)
        domain = replace(domain, outline=outline)
    elif domain.outline is None:  # a sweep has kept it from a run without refinement
        domain = build_domain(problem, domain.mesh.comm)
    return replace(domain, polygon_note=None) if domain.polygon_note == _CURVES_NOTE else domain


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
