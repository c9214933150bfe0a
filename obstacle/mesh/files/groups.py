"""Finding a file's groups among the cells, facets, edges and vertices of the finished mesh."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from obstacle.mesh.data import Group, MeshData
from obstacle.mesh.files import reference
from obstacle.mesh.files.entities import distinct, entities_within, entity_vertices
from obstacle.mesh.files.raw import Block, Label, RawMesh
from obstacle.mesh.files.source import Array, Indices
from obstacle.mesh.files.split import into_simplices


def find_groups(raw: RawMesh, mesh: MeshData, number: Indices, exterior: Array) -> list[Group]:
    """The groups of `raw` on `mesh`, noting in `raw` what lies off the mesh.

    `number` gives the mesh's node for each of the file's, or one past the last for a dropped node.
    """
    tdim = reference.dimension(mesh.cell)
    found: dict[tuple[int, Label], list[Indices]] = {}
    for dim in range(tdim + 1):
        labels = [label for own, label in raw.groups if own == dim]
        loose = [block for block in raw.blocks if 0 < block.dim == dim < tdim]
        wanted = [*(raw.groups[dim, label] for label in labels), loose]
        *located, (_, strays) = _locate(mesh, dim, wanted, number)
        for label, (entities, lost) in zip(labels, located, strict=True):
            found[dim, label] = [entities]
            if lost:
                raw.notes.append(
                    f"group {_describe(label)}: left out {lost} of its {lost + len(entities)} "
                    "elements, which are not part of any cell"
                )
        if strays:
            raw.notes.append(
                f"left out {strays} {('line', 'surface')[dim - 1]} element(s) that are not "
                f"{('edges', 'faces')[dim - 1]} of the {reference.plural(mesh.cell)}"
            )
    for label, nodes in raw.node_sets.items():
        marked = np.zeros(len(mesh.points) + 1, dtype=bool)
        marked[number[nodes]] = True
        spanned = [part for part in _spanned(mesh, marked[:-1], exterior) if len(part[1])]
        for dim, entities in spanned:
            own = label
            if dim < spanned[0][0]:  # a group has one dimension
                own = f"{label[0] or label[1]}:{('points', 'edges')[dim]}", None
                raw.notes.append(
                    f"some nodes of the set {_describe(label)} stand apart from the rest, and are "
                    f"in the group {_describe(own)}: name both"
                )
            found.setdefault((dim, own), []).append(entities)
    groups = []
    for (dim, (name, tag)), parts in found.items():
        entities = np.concatenate(parts)
        if len(parts) > 1:
            entities = entities[distinct(entity_vertices(mesh, dim, entities))[0]]
        if len(entities):
            groups.append(Group(dim, entities.astype(np.int32), name, tag))
    return sorted(groups, key=lambda group: (-group.dim, group.tag is None, group.tag or 0))


def find_parts(raw: RawMesh, mesh: MeshData, number: Indices) -> dict[tuple[int, int], Array]:
    """The entities of `mesh` for each (dimension, index into `raw.parts`) that has any."""
    found = {}
    for dim in {block.dim for _, blocks in raw.parts for block in blocks}:
        wanted = [[block for block in blocks if block.dim == dim] for _, blocks in raw.parts]
        for index, (entities, _) in enumerate(_locate(mesh, dim, wanted, number)):
            if len(entities):
                found[dim, index] = entities.astype(np.int32)
    return found


def _describe(label: Label) -> str:
    return str(label[1]) if label[0] is None else f'"{label[0]}"'


def _locate(
    mesh: MeshData, dim: int, wanted: Sequence[list[Block]], number: Indices
) -> list[tuple[Indices, int]]:
    """For each list of elements, the entities that they are and the count of those not found."""
    width = len(reference.topology(mesh.cell)[dim][0])
    rows, misfits = [], []
    for blocks in wanted:
        blocks = [Block(block.cell, number[block.vertices]) for block in blocks]
        if mesh.cell in reference.SIMPLICES:
            blocks = [into_simplices(block)[0] for block in blocks]
        fitting = [block.nodes for block in blocks if block.nodes.shape[1] == width]
        rows.append(np.concatenate([np.empty((0, width), dtype=np.int64), *fitting]))
        misfits.append(sum(len(block.nodes) for block in blocks) - len(rows[-1]))
    sought = np.concatenate(rows)
    if len(sought) == 0:
        return [(np.empty((0, 2), dtype=np.int64), misfit) for misfit in misfits]
    marked = np.zeros(len(mesh.points) + 1, dtype=bool)
    marked[sought] = True
    candidates = entities_within(mesh, dim, marked)
    first, ids = distinct(np.concatenate([entity_vertices(mesh, dim, candidates), sought]))
    matches = np.split(first[ids[len(candidates) :]], np.cumsum([len(part) for part in rows])[:-1])
    located = []
    for match, misfit in zip(matches, misfits, strict=True):
        match = np.sort(match)
        match = match[np.diff(match, prepend=-1) > 0]
        hits = match[match < len(candidates)]
        located.append((candidates[hits], misfit + len(match) - len(hits)))
    return located


def _spanned(mesh: MeshData, marked: Array, exterior: Array) -> Iterator[tuple[int, Indices]]:
    """The facets, edges and vertices that a set of nodes stands for.

    A value prescribed on a node set must hold between its nodes too, once the mesh is refined.
    The boundary comes first; other entities count only if they reach a node not yet covered.
    """
    tdim = reference.dimension(mesh.cell)
    boundary = np.argwhere(exterior)
    nodes = np.array(reference.entity_nodes(mesh.cell, mesh.order, tdim - 1))
    on_boundary = mesh.cells[boundary[:, :1], nodes[boundary[:, 1]]]
    spanned = marked[on_boundary].all(axis=1)
    left, outside_cells = marked.copy(), marked.copy()
    left[on_boundary[spanned]] = False
    outside_cells[mesh.cells[marked[mesh.cells].all(axis=1)]] = False
    if left.any() and not outside_cells.any():  # the nodes of a region, not of a boundary
        yield 0, entities_within(mesh, 0, marked)
        return
    yield tdim - 1, boundary[spanned]
    for dim in range(tdim - 1, -1, -1):
        if left.any():
            entities = entities_within(mesh, dim, marked)
            vertices = entity_vertices(mesh, dim, entities)
            reach = left[vertices].any(axis=1)
            left[vertices[reach]] = False
            yield dim, entities[reach]
