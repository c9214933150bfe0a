"""Lagrange elements on the reference cell, and where their points lie in a mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from itertools import accumulate, permutations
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
    return dolfinx.fem.functionspace(
        mesh, usual_lagrange(cell, degree) if degree <= 2 else lagrange(cell, degree)
    )


@cache
def usual_lagrange(cell: str, degree: int) -> Any:
    """The element that ("Lagrange", degree) gives a caller."""
    return basix.ufl.element("Lagrange", cell, degree)


def reference_nodes(cell: str, degree: int) -> Reals:
    return np.array(lagrange(cell, degree).basix_element.points)


def tabulate(element: Any, points: Reals) -> Reals:
    """Basis values (point, function), exact where they are simple binary fractions."""
    table = element.tabulate(0, points)[0].reshape(len(points), -1)
    nearest = np.round(table * 4096) / 4096
    return np.where(np.abs(table - nearest) < 1e-13, nearest, table)


def kuhn_simplices(lattice: NDArray[np.integer], is_simplex: bool) -> NDArray[np.integer]:
    """Those that fill a reference cell, between the nodes with these whole coordinates."""
    if is_simplex:  # sheared, it is one of Kuhn's itself
        lattice = lattice[:, ::-1].cumsum(axis=1)
    index = {tuple(node): k for k, node in enumerate(lattice)}
    paths = (
        [index.get(tuple(node), -1) for node in accumulate(order, initial=start)]
        for start in lattice
        for order in permutations(np.eye(lattice.shape[1], dtype=int))
    )
    return np.array([path for path in paths if min(path) >= 0])


def coordinate_element(mesh: Any) -> Any:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def cell_count(mesh: Any) -> int:
    """Cells that this rank owns."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def cell_function(mesh: Any, values: Reals, name: str) -> Any:
    """With one value for each owned cell. Collective."""
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name=name)
    function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


def is_cellwise(function: Any) -> bool:
    return bool(function.function_space.ufl_element().degree == 0)


def cell_values(function: Any) -> Reals:
    V = function.function_space
    return np.asarray(function.x.array[V.dofmap.list[: cell_count(V.mesh), 0]])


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
    count = index_map.size_local + index_map.num_ghosts
    if table.shape[0] == table.shape[1] and np.array_equal(table, np.eye(len(table))):
        nodes = mesh.geometry.dofmaps[0]
        if count == len(mesh.geometry.x) and np.array_equal(dofs, nodes):
            return np.array(mesh.geometry.x)
        source = np.zeros(count, np.int32)
        source[dofs] = nodes
        return np.asarray(mesh.geometry.x.take(source, axis=0))
    x, mapped = np.zeros((count, 3)), point_map(mesh)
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


def entity_keys(vertices: NDArray[np.integer]) -> NDArray[np.void]:
    """One value for each row of vertices, whatever their order, that NumPy can sort and compare."""
    rows = np.ascontiguousarray(np.sort(vertices, axis=-1))
    return rows.view(f"V{rows.itemsize * rows.shape[-1]}")[..., 0]


def entity_nodes(V_dofs: NDArray[np.integer], element: Any, dim: int, entities: Any) -> Any:
    """The nodes on the closure of each (cell, local index) entity, a row each."""
    closure = np.array(element.entity_closure_dofs[dim])
    return V_dofs[entities[:, :1], closure[entities[:, 1]]]
