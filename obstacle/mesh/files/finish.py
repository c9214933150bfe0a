"""From what a file holds to a checked mesh with one kind of cell."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.data import MeshData
from obstacle.mesh.files import reference
from obstacle.mesh.files.entities import distinct, entity_vertices, facet_numbers, is_exterior
from obstacle.mesh.files.geometry import check_cells, place
from obstacle.mesh.files.groups import find_groups, find_parts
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
    if all(curved):
        points, cells = _shared_nodes(raw, points, cells)

    used = np.zeros(len(points), dtype=bool)
    used[cells.nodes] = True
    number = np.where(used, np.cumsum(used) - 1, used.sum())
    mesh = MeshData(cells.cell, _trim(points[used], tdim), number[cells.nodes], 1 + all(curved))
    facets = facet_numbers(mesh)
    check_cells(mesh, facets)
    exterior = is_exterior(facets)
    _note_cracks(raw, mesh, exterior)
    groups = tuple(find_groups(raw, mesh, number[same], exterior))
    return replace(
        mesh,
        groups=groups,
        notes=tuple(dict.fromkeys(raw.notes)),
        fit=raw.fit,
        parts=tuple(part for part, _ in raw.parts),
        on_parts=find_parts(raw, mesh, number[same]),
    )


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


def _shared_nodes(raw: RawMesh, points: Array, cells: Block) -> tuple[Array, Block]:
    """One node for each edge and face, and a node of its own. DOLFINx crashes on anything else."""
    nodes, entities = cells.nodes.copy(), reference.node_entities(cells.cell)
    uses = np.minimum(np.bincount(cells.vertices.ravel(), minlength=len(points)), 1)
    for size in sorted({len(entity) for entity in entities} - {1}):
        columns = [k for k, entity in enumerate(entities) if len(entity) == size]
        corners = nodes[:, [list(entities[k]) for k in columns]].reshape(-1, size)
        (first, ids), listed = distinct(corners), nodes[:, columns].ravel()
        own = listed[first]
        width = np.abs(points[corners[:, 0]] - points[corners[:, 1]]).max(axis=1)
        for node in listed[np.abs(points[listed] - points[own[ids]]).max(axis=1) > 0.01 * width]:
            raise InputError(f"two cells curve their common side apart at {place(points[[node]])}")
        if count := np.count_nonzero(own[ids] != listed):
            raw.notes.append(f"joined {count} mid-side node(s) that neighbours did not share")
        np.add.at(uses, own, 1)
        shared = uses[own] > 1
        points = np.concatenate([points, points[own[shared]]])
        own[shared] = np.arange(len(points) - shared.sum(), len(points))
        nodes[:, columns] = own[ids].reshape(len(nodes), -1)
    return points, Block(cells.cell, nodes)


def _trim(points: Array, tdim: int) -> Array:
    """Drop z, and then y, where they are zero but for the rounding of a CAD kernel."""
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    noise = 1e-13 * np.ptp(points, axis=0).max()
    gdim = 3
    while gdim > tdim and np.abs(points[:, gdim - 1]).max() <= noise:
        gdim -= 1
    return np.ascontiguousarray(points[:, :gdim])


def _note_cracks(raw: RawMesh, mesh: MeshData, exterior: Array) -> None:
    """Coincident or hanging nodes may be a slit or a meshing mistake; only the user can tell."""
    from scipy.spatial import KDTree

    dim = reference.dimension(mesh.cell) - 1
    facets = entity_vertices(mesh, dim, np.argwhere(exterior))
    points = mesh.points[np.unique(facets)]
    tree = KDTree(points)
    pairs = tree.query_pairs(1e-11 * np.abs(mesh.points).max(), output_type="ndarray")
    found = {"separate nodes coincide": points[np.setdiff1d(pairs[:, 0], pairs[:, 1])]}
    if dim and len(points) > 2:
        sides = reference.topology(reference.entity_cell(dim, facets.shape[1]))[1]
        start, end = mesh.points[facets[:, sides].reshape(-1, 2).T][:, :, None]
        near = points[tree.query((start + end)[:, 0] / 2, k=3)[1]]
        edge, offset = end - start, near - start
        along = (offset * edge).sum(axis=2, keepdims=True) / (edge**2).sum(axis=2, keepdims=True)
        beside = np.linalg.norm(offset - along * edge, axis=2) / np.linalg.norm(edge, axis=2)
        inside = (beside < 1e-4) & (np.abs(along[..., 0] - 0.5) < 0.499)
        found["hanging nodes lie on other cells' edges"] = np.unique(near[inside], axis=0)
    for what, where in found.items():
        if len(where):
            raw.notes.append(
                f"{what} at {len(where)} place(s), such as {place(where[:1])}: the cells are not "
                'joined there, and "all" takes the seam for boundary'
            )
