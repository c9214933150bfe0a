"""Lagrange elements on the reference cell, and where their points lie in a mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from obstacle.backend import basix, dolfinx
from obstacle.compiled import Reals

_CHUNK = 1 << 15  # points at a time, so that the temporaries of a formula stay in the cache


@cache
def lagrange(cell: str, degree: int) -> Any:
    return basix.ufl.element("P", cell, degree, lagrange_variant=basix.LagrangeVariant.equispaced)


def lagrange_space(mesh: Any, degree: int) -> Any:
    cell = mesh.topology.cell_name()
    element = ("Lagrange", degree) if degree <= 2 else lagrange(cell, degree)
    return dolfinx.fem.functionspace(mesh, element)


def reference_nodes(cell: str, degree: int) -> Reals:
    return np.array(lagrange(cell, degree).basix_element.points)


def tabulate(element: Any, points: Reals) -> Reals:
    """Basis values (point, function), exact where they are simple binary fractions."""
    table = element.tabulate(0, points)[0].reshape(len(points), -1)
    nearest = np.round(table * 4096) / 4096
    return np.where(np.abs(table - nearest) < 1e-13, nearest, table)


def coordinate_element(mesh: Any) -> Any:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def cell_count(mesh: Any) -> int:
    """Cells that this rank owns."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def chunks(count: int, points_each: int = 1) -> Iterator[slice]:
    step = max(1, _CHUNK // points_each)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def point_map(mesh: Any) -> Callable[[Reals, Any], Reals]:
    """A function that applies a table (point, function) of the geometry's basis in some cells.

    Its result is (3, cell, point).
    """
    x, dofmap = mesh.geometry.x, mesh.geometry.dofmaps[0]  # DOLFINx copies the latter each time

    def apply(table: Reals, cells: Any) -> Reals:
        return np.ascontiguousarray(x.take(dofmap[cells], axis=0).transpose(2, 0, 1)) @ table.T

    return apply


def node_coordinates(V: Any) -> Reals:
    """The (n, 3) coordinates of a Lagrange space's nodes; vertices keep every bit."""
    mesh, dofs, index_map = V.mesh, V.dofmap.list, V.dofmap.index_map
    table = tabulate(coordinate_element(mesh), np.array(V.element.interpolation_points))
    x = np.zeros((index_map.size_local + index_map.num_ghosts, 3))
    if table.shape[0] == table.shape[1] and np.array_equal(table, np.eye(len(table))):
        source = np.zeros(len(x), np.int32)
        source[dofs] = mesh.geometry.dofmaps[0]
        return np.asarray(mesh.geometry.x.take(source, axis=0))
    mapped = point_map(mesh)
    for part in chunks(len(dofs), len(table)):
        x[dofs[part]] = mapped(table, part).transpose(1, 2, 0)
    return x


def stretches(mesh: Any) -> Reals:
    """Length over width, for a sample of this rank's cells; 1 for a regular cell."""
    count = cell_count(mesh)
    cells = np.random.default_rng(0).integers(count, size=500) if count > 500 else slice(count)
    cell = mesh.topology.cell_name()
    table = tabulate(coordinate_element(mesh), reference_nodes(cell, 1))
    spokes = point_map(mesh)(table - table.mean(axis=0), cells).transpose(1, 0, 2)
    axes = np.linalg.svd(spokes, compute_uv=False)
    return np.asarray(axes[:, 0] / axes[:, mesh.topology.dim - 1])


def entity_nodes(V_dofs: NDArray[np.int32], element: Any, dim: int, entities: Any) -> Any:
    """The nodes on the closure of each (cell, local index) entity, a row each."""
    closure = np.array(element.entity_closure_dofs[dim])
    return V_dofs[entities[:, :1], closure[entities[:, 1]]]
