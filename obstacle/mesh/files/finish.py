"""From what a file holds to a checked mesh with one kind of cell."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.data import MeshData
from obstacle.mesh.files import reference
from obstacle.mesh.files.entities import distinct, entity_vertices, facet_numbers, is_exterior
from obstacle.mesh.files.geometry import check_cells, place
from obstacle.mesh.files.groups import find_groups
from obstacle.mesh.files.raw import Block, RawMesh
from obstacle.mesh.files.source import Array
from obstacle.mesh.files.split import complete, has_repeated_vertex, into_simplices


def finish(raw: RawMesh) -> MeshData:
    tdim = max((block.dim for block in raw.blocks), default=0)
    if tdim == 0:
        raise InputError(f"it holds {len(raw.points)} nodes but no cells")
    points = np.asarray(raw.points, dtype=np.float64)
    same = np.arange(len(points))
    if raw.in_pieces:
        _, first, inverse = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
        same = first[inverse.ravel()]
    blocks = [Block(block.cell, same[block.nodes]) for block in raw.blocks if block.dim == tdim]
    _check_nodes(raw, blocks)

    curved = [block.nodes.shape[1] > block.vertices.shape[1] for block in blocks]
    if all(curved):
        points, blocks = complete(points, blocks)
        if len(points) > len(same):
            raw.notes.append(
                f"added {len(points) - len(same)} face and cell centres to the file's "
                f"{len(same)} nodes, to complete its second-order cells"
            )
    elif any(curved):
        blocks = [Block(block.cell, block.vertices) for block in blocks]
        raw.notes.append("the curved cells were made straight, because other cells are straight")
    cells = _one_kind(raw, points, blocks)

    used = np.zeros(len(points), dtype=bool)
    used[cells.nodes] = True
    number = np.where(used, np.cumsum(used) - 1, used.sum())
    mesh = MeshData(cells.cell, _trim(points[used], tdim), number[cells.nodes], 1 + all(curved))
    facets = facet_numbers(mesh)
    check_cells(mesh, facets)
    exterior = is_exterior(facets)
    _note_cracks(raw, mesh, exterior)
    groups = tuple(find_groups(raw, mesh, number[same], exterior))
    return replace(mesh, groups=groups, notes=tuple(dict.fromkeys(raw.notes)))


def _check_nodes(raw: RawMesh, blocks: list[Block]) -> None:
    used = np.zeros(len(raw.points), dtype=bool)
    for block in blocks:
        used[block.nodes] = True
    bad = np.flatnonzero(used & ~np.isfinite(raw.points).all(axis=1))
    if len(bad):
        raise InputError(
            f"a coordinate is not finite: node {bad[0] + 1} in the file's order is at "
            f"{place(raw.points[bad[:1]])}"
        )
    if not used.all() and not raw.in_pieces:
        raw.notes.append(
            f"dropped {np.count_nonzero(~used)} of the file's {len(used)} nodes, which no cell uses"
        )


def _one_kind(raw: RawMesh, points: Array, blocks: list[Block]) -> Block:
    """All cells once each, cut into simplices unless they are of one kind that DOLFINx takes."""
    kinds = {}
    for cell in dict.fromkeys(block.cell for block in blocks):
        block = Block(cell, np.concatenate([b.nodes for b in blocks if b.cell == cell]))
        first = np.sort(distinct(block.vertices)[0])
        kinds[cell] = Block(cell, block.nodes[first])
        if len(first) < len(block.nodes) and not raw.repeats_cells:
            raw.notes.append(f"dropped {len(block.nodes) - len(first)} repeated cell(s)")
    if len(kinds) == 1:
        (only,) = kinds.values()
        if only.cell in reference.SIMPLICES:
            return only
        if only.cell not in ("prism", "pyramid") and not has_repeated_vertex(only).any():
            return only
    parts = []
    for block in kinds.values():
        pieces, parents = into_simplices(block)
        lost = np.bincount(parents, minlength=len(block.nodes)) == 0
        if lost.any():
            corners = place(points[block.vertices[lost.argmax()]])
            raise InputError(f"the {block.cell} with corners {corners} is degenerate")
        if pieces.cell != block.cell:
            raw.notes.append(
                f"split {len(block.nodes)} {reference.plural(block.cell)} into "
                f"{len(pieces.nodes)} {reference.plural(pieces.cell)}"
            )
        parts.append(pieces)
    return Block(parts[0].cell, np.concatenate([part.nodes for part in parts]))


def _trim(points: Array, tdim: int) -> Array:
    """Drop z, and then y, where they are zero but for the rounding of a CAD kernel."""
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    noise = 1e-13 * np.ptp(points, axis=0).max()
    gdim = 3
    while gdim > tdim and np.abs(points[:, gdim - 1]).max() <= noise:
        gdim -= 1
    return np.ascontiguousarray(points[:, :gdim])


def _note_cracks(raw: RawMesh, mesh: MeshData, exterior: Array) -> None:
    """Coincident nodes may be a slit or a meshing mistake; only the user can tell."""
    dim = reference.dimension(mesh.cell) - 1
    points = mesh.points[np.unique(entity_vertices(mesh, dim, np.argwhere(exterior)))]
    boxes = np.rint(points / np.abs(mesh.points).max() * 1e11).astype(np.int64)
    _, first, copies = np.unique(boxes, axis=0, return_index=True, return_counts=True)
    doubled = first[copies > 1]
    if len(doubled):
        raw.notes.append(
            f"separate nodes coincide at {len(doubled)} place(s), such as "
            f"{place(points[doubled[:1]])}: the cells are not joined there"
        )
