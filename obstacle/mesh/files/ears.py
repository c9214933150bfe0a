"""Cutting the cells that uniform refinement would flatten against a curve or a surface.

An *ear* is a triangle, be it a cell or an inner face, with two edges on the curved outline. Each
refinement leaves a smaller ear at the corner between those edges, with all its vertices on the
outline. So it becomes ever flatter, and on a concave surface the cells beside it turn inside out.
Halving the third edge gives that corner an edge which leads away from the outline.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from obstacle.mesh.charts import Chart
from obstacle.mesh.data import MeshData
from obstacle.mesh.files import reference
from obstacle.mesh.files.entities import entity_vertices
from obstacle.mesh.files.source import Array, Indices


def without_ears(mesh: MeshData) -> MeshData:
    """For a mesh of straight triangles or tetrahedra."""
    before = len(mesh.cells)
    while len(edges := _third_edges(mesh)):
        mesh = _halve(mesh, edges)
    if len(mesh.cells) == before:
        return mesh
    note = f"cut {len(mesh.cells) - before} cell(s) in two, which refinement would have flattened"
    return replace(mesh, notes=(*mesh.notes, note))


def _edge_keys(mesh: MeshData, simplices: Indices) -> Indices:
    """A number for each edge of each simplex: (simplex, edge)."""
    ends = simplices[:, list(combinations(range(simplices.shape[1]), 2))]
    return np.asarray(ends.min(axis=2) * len(mesh.points) + ends.max(axis=2))


def _third_edges(mesh: MeshData) -> Indices:
    """The keys of the ears' third edges, unless those lie on the outline too."""
    tdim = reference.dimension(mesh.cell)
    curved, drawn = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for (dim, index), entities in mesh.on_parts.items():
        if 0 < dim < tdim:
            vertices = entity_vertices(mesh, dim, entities.astype(np.int64))
            drawn.append(_edge_keys(mesh, vertices).ravel())
            if dim == tdim - 1 and isinstance(mesh.parts[index], Chart):
                curved.append(drawn[-1])
    sides = _edge_keys(mesh, entity_vertices(mesh, 2))
    ears = sides[np.isin(sides, np.concatenate(curved)).sum(axis=1) == 2]
    return np.setdiff1d(ears, np.concatenate(drawn))


def _halve(mesh: MeshData, edges: Indices) -> MeshData:
    """Halve those of the `edges` that share no cell with an earlier one."""
    keys = _edge_keys(mesh, mesh.cells)
    is_listed = np.isin(keys, edges)
    earliest = np.where(is_listed, keys, edges[-1] + 1).min(axis=1)
    edges = np.setdiff1d(edges, keys[is_listed & (keys > earliest[:, None])])
    parents = np.flatnonzero(np.isin(earliest, edges))
    which = np.searchsorted(edges, earliest[parents])
    ends = np.column_stack(np.divmod(edges, len(mesh.points)))

    # The midpoint takes the second end's place in the parent, and the first's in the new cell.
    is_first, is_second = (mesh.cells[parents] == end[:, None] for end in ends[which].T)
    middles = len(mesh.points) + which[:, None]
    cells = np.concatenate([mesh.cells, np.where(is_first, middles, mesh.cells[parents])])
    cells[parents] = np.where(is_second, middles, cells[parents])
    place = np.full(len(mesh.cells), -1)
    place[parents] = np.arange(len(parents))

    def carry(dim: int, entities: Array) -> Array:
        """What has the first end stays in the parent. What has the second is in the new cell."""
        is_cut = place[entities[:, 0]] >= 0
        cut, rows = entities[is_cut], place[entities[is_cut, 0]]
        corners = np.array(reference.topology(mesh.cell)[dim])[cut[:, 1]]
        has_first = is_first[rows[:, None], corners].any(axis=1)
        has_second = is_second[rows[:, None], corners].any(axis=1)
        moved = np.column_stack([len(mesh.cells) + rows, cut[:, 1]])[has_second]
        kept = cut[has_first | ~has_second]
        return np.concatenate([entities[~is_cut], kept, moved]).astype(np.int32)

    points = np.concatenate([mesh.points, mesh.points[ends].mean(axis=1)])
    halves = cells[np.append(parents, len(mesh.cells) + np.arange(len(parents)))]
    points[len(mesh.points) :] = _better_places(points, halves, np.tile(which, 2))
    return replace(
        mesh,
        points=points,
        cells=cells,
        groups=tuple(replace(g, entities=carry(g.dim, g.entities)) for g in mesh.groups),
        on_parts={key: carry(key[0], entities) for key, entities in mesh.on_parts.items()},
    )


def _better_places(points: Array, cells: Indices, owners: Indices) -> Array:
    """For the last of the `points`, the new ones. `owners` says which of them each cell has.

    The middle of an ear's third edge is near the outline, or even beyond it. So it goes towards
    the centre of the cells around it, as far as makes the worst of them best.
    """
    count = int(owners.max()) + 1
    middles = points[-count:]
    if points.shape[1] >= cells.shape[1]:  # the cells of a shell have no inside to go to
        return middles
    volumes = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])
    centres = np.zeros_like(middles)
    np.add.at(centres, owners, np.abs(volumes)[:, None] * points[cells].mean(axis=1))
    centres /= np.bincount(owners, np.abs(volumes))[:, None]

    candidates = middles + np.linspace(0, 1, 5)[:, None, None] * (centres - middles)
    worst = np.full(candidates.shape[:2], np.inf)
    for places, least in zip(candidates, worst, strict=True):
        corners = np.concatenate([points[:-count], places])[cells]
        spokes = corners - corners.mean(axis=1, keepdims=True)
        sizes = np.linalg.norm(spokes, axis=(1, 2)) ** points.shape[1]
        shapes = np.sign(volumes) * np.linalg.det(corners[:, 1:] - corners[:, :1]) / sizes
        np.minimum.at(least, owners, shapes)
    return np.asarray(candidates[worst.argmax(axis=0), np.arange(count)])
