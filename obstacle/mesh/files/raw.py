"""What a reader finds in a file: points, elements of any kind, and groups of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.charts import Part
from obstacle.mesh.data import Fit
from obstacle.mesh.files import reference
from obstacle.mesh.files.reference import VTK, Layout
from obstacle.mesh.files.source import Array, Indices

# Second-order cells with extra nodes inside, which add nothing to their shape.
_ENRICHED = {
    "triangle": (7,),
    "tetrahedron": (11, 14, 15),
    "prism": (16, 20, 21),
    "pyramid": (18, 19),
}


@dataclass(frozen=True)
class Block:
    """Elements of one kind, nodes in Basix's order: vertices, then any edges, then any faces."""

    cell: str
    nodes: Indices

    @property
    def dim(self) -> int:
        return reference.dimension(self.cell)

    @property
    def vertices(self) -> Indices:
        return self.nodes[:, : reference.vertex_count(self.cell)]

    def rows(self, chosen: Array) -> Block:
        return Block(self.cell, self.vertices[chosen])

    def side(self, corners: str) -> Block:
        """The same side of every element; `corners` goes round it, numbered as in files."""
        cell = ("point", "interval", "triangle", "quadrilateral")[len(corners) - 1]
        swap = reference.vertex_order(self.cell)
        columns = [swap[int(corners[k])] for k in reference.vertex_order(cell)]
        return Block(cell, self.nodes[:, columns])


type Label = tuple[str | None, int | None]  # a group's name and tag


@dataclass
class RawMesh:
    points: Array
    blocks: list[Block] = field(default_factory=list)
    groups: dict[tuple[int, Label], list[Block]] = field(default_factory=dict)  # by dimension
    node_sets: dict[Label, Indices] = field(default_factory=dict)
    tag_owners: dict[tuple[int, int], str] = field(default_factory=dict)  # the array of each tag
    notes: list[str] = field(default_factory=list)
    repeats_cells: bool = False  # the format lists a cell again for each of its groups
    in_pieces: bool = False  # the pieces have their own copies of the nodes they share
    node_numbers: Indices = field(default_factory=lambda: np.empty(0, np.int64))  # the file's own
    fit: Fit = Fit.UNKNOWN
    parts: list[tuple[Part, list[Block]]] = field(default_factory=list)  # with their elements

    def add(self, cell: str, nodes: Array, layouts: Sequence[Layout] = (VTK,)) -> Block:
        """Add elements as the file lists them. Of several layouts, the one that fits is used."""
        vertices, listed = reference.vertex_count(cell), nodes.shape[1]
        if listed < vertices:
            raise InputError(f"it has {reference.plural(cell)} with only {listed} nodes")
        self.check_nodes(nodes)
        entities = reference.node_entities(cell)
        serendipity = sum(len(entity) <= 2 for entity in entities)
        if listed in (vertices, serendipity, len(entities)):
            count = listed
        elif listed in _ENRICHED.get(cell, ()):
            count = serendipity
        else:
            count = vertices
            self.notes.append(
                f"{listed}-node {reference.plural(cell)} were made straight: only first- and "
                "second-order cells keep their shape"
            )
        orders = [reference.node_order(cell, layout, count) for layout in layouts]
        order = min(orders, key=lambda order: self._misfit(entities, nodes[:1000, order]))
        block = Block(cell, nodes[:, order].astype(np.int64, copy=False))
        if len(nodes):
            self.blocks.append(block)
        return block

    def check_nodes(self, nodes: Array) -> None:
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(self.points):
            raise InputError(f"it refers to a node that is not among its {len(self.points)} nodes")

    def _misfit(self, entities: list[frozenset[int]], nodes: Array) -> float:
        x = self.points[nodes]
        return sum(
            float(np.abs(x[:, k] - x[:, list(entities[k])].mean(axis=1)).sum())
            for k in range(nodes.shape[1])
        )

    def mark(self, block: Block, name: str | None = None, tag: int | None = None) -> None:
        """Put the elements of `block` into a group."""
        if len(block.nodes):
            self.groups.setdefault((block.dim, (name or None, tag)), []).append(block)

    def take_groups(self, other: RawMesh) -> None:
        """Add the groups of another file, whose nodes are known by their places."""
        from scipy.spatial import KDTree

        own, theirs = (
            np.pad(m.points, ((0, 0), (0, 3 - m.points.shape[1]))) for m in (self, other)
        )
        number, distance = np.arange(len(own)), np.zeros(len(own))
        if not np.array_equal(own, theirs):  # which keeps the two sides of a slit apart
            distance, number = KDTree(own).query(theirs)
        for key, blocks in other.groups.items():
            for block in blocks:
                if distance[block.nodes].max() > 1e-6 * np.ptp(own, axis=0).max():
                    raise InputError("its nodes are not those of the mesh")
                self.groups.setdefault(key, []).append(Block(block.cell, number[block.nodes]))
        if not other.groups:
            raise InputError(" and ".join(["it holds no tags", *other.notes]))


def by_value(values: Array) -> Iterator[tuple[int, Indices]]:
    """Each distinct value with the positions that hold it."""
    order = np.argsort(values, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
        if len(rows):
            yield int(values[rows[0]]), rows


class Numbering:
    """Finds positions from the numbers that a file gives its nodes or elements."""

    def __init__(self, labels: Indices, what: str) -> None:
        self.what = what
        self.order = np.argsort(labels, kind="stable")
        self.labels = labels[self.order]
        repeated = self.labels[1:][np.diff(self.labels) == 0]
        if len(repeated):
            raise InputError(f"it defines {what} {repeated[0]} twice")

    def knows(self, wanted: Indices) -> Array:
        found = np.searchsorted(self.labels, wanted).clip(0, len(self.labels) - 1)
        return np.asarray(self.labels[found] == wanted)

    def __call__(self, wanted: Indices) -> Indices:
        count = len(self.labels)
        gapless = count and wanted.size and self.labels[-1] - self.labels[0] == count - 1
        if gapless and self.labels[0] <= wanted.min() <= wanted.max() <= self.labels[-1]:
            return self.order[wanted - self.labels[0]]
        found = np.searchsorted(self.labels, wanted).clip(0, max(count - 1, 0))
        missing = wanted[self.labels[found] != wanted] if count else wanted.ravel()
        if len(missing):
            raise InputError(f"it refers to {self.what} {missing[0]}, which it does not define")
        return self.order[found]


def numbered(labels: list[Indices], points: list[Array], **more: Any) -> tuple[RawMesh, Numbering]:
    """A mesh of these nodes, and their numbering. A node may be listed twice, at one place."""
    numbers, x = np.concatenate(labels), np.concatenate(points)
    _, first, copies = np.unique(numbers, return_index=True, return_inverse=True)
    keep = (first[copies] == np.arange(len(x))) | (x != x[first[copies]]).any(axis=1)
    numbers = numbers[keep]
    return RawMesh(x[keep], node_numbers=numbers, **more), Numbering(numbers, "node")
