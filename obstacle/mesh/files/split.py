"""Bringing a file's cells to one kind, with all the nodes of one order."""

from __future__ import annotations

from functools import cache

import numpy as np

from obstacle.mesh.files import reference
from obstacle.mesh.files.entities import distinct
from obstacle.mesh.files.raw import Block
from obstacle.mesh.files.source import Array, Indices


def complete(points: Array, blocks: list[Block]) -> tuple[Array, list[Block]]:
    """Give second-order cells the face and cell centres that serendipity cells leave out.

    A centre goes where the serendipity map puts it, so no cell changes its shape.
    """
    if all(b.nodes.shape[1] == len(reference.node_entities(b.cell)) for b in blocks):
        return points, blocks
    columns = [
        [b.nodes[:, k] for k, node in enumerate(reference.node_entities(b.cell)) if len(node) <= 2]
        for b in blocks
    ]
    for size, edge_weight in ((4, 0.5), (8, 0.25)):
        owners, corners, centres = [], [], []
        for block, own in zip(blocks, columns, strict=True):
            nodes = reference.node_entities(block.cell)
            for entity in (node for node in nodes if len(node) == size):
                edges = [k for k, node in enumerate(nodes) if len(node) == 2 and node < entity]
                owners.append(own)
                corners.append(block.nodes[:, list(entity)])
                centres.append(
                    edge_weight * points[block.nodes[:, edges]].sum(axis=1)
                    - 0.25 * points[corners[-1]].sum(axis=1)
                )
        if owners:
            first, ids = distinct(np.concatenate(corners))
            parts = np.split(len(points) + ids, np.cumsum([len(c) for c in corners])[:-1])
            for own, part in zip(owners, parts, strict=True):
                own.append(part)
            points = np.concatenate([points, np.concatenate(centres)[first]])
    return points, [
        Block(b.cell, np.column_stack(own)) for b, own in zip(blocks, columns, strict=True)
    ]


def has_repeated_vertex(block: Block) -> Array:
    repeated: Array = (np.diff(np.sort(block.vertices, axis=1), axis=1) == 0).any(axis=1)
    return repeated


def into_simplices(block: Block) -> tuple[Block, Indices]:
    """Cut cells into triangles or tetrahedra, and give the parent of each piece.

    Every cell and every face is cut from its lowest-numbered vertex, so neighbours agree on the
    face between them and no node is added. The flat pieces of a collapsed cell are left out.
    """
    if block.cell in reference.SIMPLICES:
        return block, np.arange(len(block.nodes))
    simplex = reference.SIMPLICES[block.dim]
    whole = reference.topology(block.cell)[block.dim][0]
    parents, local = _pull(block, np.arange(len(block.nodes)), block.dim, whole)
    if block.nodes.shape[1] > len(whole):
        ends = local[:, reference.topology(simplex)[1]]
        local = np.hstack([local, _midpoints(block.cell)[ends[..., 0], ends[..., 1]]])
    pieces = Block(simplex, block.nodes[parents[:, None], local])
    keep = np.flatnonzero(~has_repeated_vertex(pieces))
    keep = keep[np.argsort(parents[keep], kind="stable")]
    return Block(simplex, pieces.nodes[keep]), parents[keep]


def _pull(block: Block, rows: Indices, dim: int, entity: list[int]) -> tuple[Indices, Indices]:
    """The simplices, as parent rows and local vertices, that fill one sub-entity of the cells."""
    if len(entity) == dim + 1:
        return rows, np.tile(entity, (len(rows), 1))
    apex = np.zeros(len(block.nodes), dtype=np.int64)
    apex[rows] = np.array(entity)[block.nodes[rows][:, entity].argmin(axis=1)]
    parents, pieces = [], []
    for side in reference.topology(block.cell)[dim - 1]:
        if set(side) < set(entity):
            owners, bases = _pull(block, rows[~np.isin(apex[rows], side)], dim - 1, side)
            parents.append(owners)
            pieces.append(np.column_stack([apex[owners], bases]))
    return np.concatenate(parents), np.concatenate(pieces)


@cache
def _midpoints(cell: str) -> Indices:
    """For each two vertices of a second-order cell, the node halfway between them."""
    nodes, count = reference.node_entities(cell), reference.vertex_count(cell)
    return np.array(
        [
            [next(k for k, node in enumerate(nodes) if {a, b} <= node) for b in range(count)]
            for a in range(count)
        ]
    )
