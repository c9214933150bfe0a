"""The size of cells, and the refusal of those that are flat, tangled or on top of each other."""

from __future__ import annotations

from collections.abc import Iterator

import basix
import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.data import MeshData
from obstacle.mesh.files import reference
from obstacle.mesh.files.entities import entity_vertices
from obstacle.mesh.files.source import Array, Indices

_CHUNK = 2**16  # Jacobians held at once


def place(points: Array) -> str:
    return ", ".join("(" + ", ".join(f"{x + 0.0:.8g}" for x in point) + ")" for point in points)


def measures(mesh: MeshData, dim: int, entities: Array) -> Array:
    """The length, area or volume of each (cell, local index); a vertex counts 1."""
    if dim == 0 or len(entities) == 0:
        return np.ones(len(entities))
    table = np.array(reference.entity_nodes(mesh.cell, mesh.order, dim))
    cell = reference.entity_cell(dim, len(reference.topology(mesh.cell)[dim][0]))
    degree = 1 if _is_affine(cell, mesh.order) else 4 * mesh.order
    where, weights = basix.make_quadrature(basix.CellType[cell], degree)
    nodes = mesh.cells[entities[:, :1], table[entities[:, 1]]]
    return np.concatenate(
        [
            np.linalg.norm(_wedge(tangents), axis=0) @ np.asarray(weights)
            for tangents in _tangents(mesh.points, nodes, cell, mesh.order, np.asarray(where))
        ]
    )


def check_cells(mesh: MeshData, facets: Indices) -> None:
    """Refuse flat, tangled and overlapping cells. `facets` is the mesh's `facet_numbers`."""
    corners = np.asarray(basix.geometry(basix.CellType[mesh.cell]))
    where = [corners.mean(axis=0)]
    if not _is_affine(mesh.cell, mesh.order):
        where += [corners[list(node)].mean(axis=0) for node in reference.node_entities(mesh.cell)]
    # With the largest coordinate at 1, rounding is the same size in every mesh.
    points = mesh.points / (np.abs(mesh.points).max() or 1.0)
    flat, tangled, signs = [], [], []
    for tangents in _tangents(points, mesh.cells, mesh.cell, mesh.order, np.array(where)):
        wedge = _wedge(tangents)
        size = np.linalg.norm(wedge[:, :, 0], axis=0)
        lengths = np.linalg.norm(tangents[..., 0], axis=1)
        base = sum(np.delete(lengths, k, axis=0).prod(axis=0) for k in range(len(lengths)))
        flat.append(size <= base * (1e-12 * lengths.max(axis=0) + 1e-15))
        tangled.append((wedge * wedge[:, :, :1]).sum(axis=0).min(axis=1) < -1e-6 * size**2)
        signs.append(np.sign(wedge[:, :, 0].sum(axis=0)))
    dim = reference.dimension(mesh.cell)
    extent = ("length", "area", "volume")[dim - 1]
    _refuse(mesh, np.concatenate(flat), f"degenerate (no {extent})")
    why = "twisted or not convex"
    if mesh.order == 2:
        why = "curved until it folds; mesh it finer, or with Gmsh's Mesh.HighOrderOptimize = 2"
    _refuse(mesh, np.concatenate(tangled), f"tangled ({why})")
    if dim == mesh.points.shape[1]:
        sides = np.concatenate(signs)[:, None] * _facet_orientations(mesh, corners)
        balance = np.bincount(facets.ravel(), weights=sides.ravel())
        overlap = (np.abs(balance) > 1) | (np.bincount(facets.ravel()) > 2)
        _refuse(mesh, overlap[facets].any(axis=1), "tangled (overlapping a neighbour)")


def _refuse(mesh: MeshData, bad: Array, fault: str) -> None:
    if bad.any():
        corners = mesh.points[mesh.cells[bad.argmax(), reference.vertex_order(mesh.cell)]]
        count = int(bad.sum())
        which = "1 cell is" if count == 1 else f"{count} cells are"
        raise InputError(
            f"{which} {fault}: {'' if count == 1 else 'the first is '}the {mesh.cell} "
            f"with corners {place(corners)}"
        )


def _is_affine(cell: str, order: int) -> bool:
    return order == 1 and cell in reference.SIMPLICES


def _tangents(
    points: Array, nodes: Indices, cell: str, order: int, where: Array
) -> Iterator[Array]:
    """The Jacobians of some cells at a time, indexed by (direction, coordinate, cell, point)."""
    slopes = np.asarray(reference.element(cell, order).tabulate(1, where))[1:, :, :, 0].mT
    coordinates = np.ascontiguousarray(points.T)
    step = _CHUNK // len(where)
    for start in range(0, len(nodes), step):
        x = coordinates[:, nodes[start : start + step]]
        yield (x - x[:, :, :1]) @ slopes[:, None]


def _wedge(tangents: Array) -> Array:
    """The vector whose length is the tangents' volume: a determinant, a normal or the tangent."""
    if len(tangents) == 1:
        return np.asarray(tangents[0])
    a, b = tangents[:2]
    if len(a) == 2:
        return np.asarray(a[:1] * b[1:] - a[1:] * b[:1])
    normal = np.cross(a, b, axis=0)
    return normal if len(tangents) == 2 else (normal * tangents[2]).sum(axis=0, keepdims=True)


def _facet_orientations(mesh: MeshData, corners: Array) -> Array:
    """±1 for each (cell, local facet): opposite in two positive cells on either side of it."""
    dim = reference.dimension(mesh.cell) - 1
    outward = [
        np.linalg.det(np.vstack([x[0] - corners.mean(axis=0), x[1 : dim + 1] - x[0]]))
        for x in corners[reference.topology(mesh.cell)[dim]]
    ]
    vertices = entity_vertices(mesh, dim)
    if dim < 2:
        rising = vertices[:, -1] >= vertices[:, 0]
    else:
        ring = vertices[:, reference.vertex_order(reference.entity_cell(2, vertices.shape[1]))]
        rows, lowest = np.arange(len(ring)), ring.argmin(axis=1)
        rising = ring[rows, (lowest + 1) % ring.shape[1]] < ring[rows, lowest - 1]
    return np.asarray(np.where(rising, 1, -1).reshape(len(mesh.cells), -1) * np.sign(outward))
