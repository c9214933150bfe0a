"""Reference cells, and the orders in which file formats list their nodes."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

import basix

# For each cell, the nodes that follow its vertices, each named by the vertices it lies between.
type Layout = Mapping[str, str]

VTK: Layout = {
    "interval": "01",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 03 13 23",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0473 1265 0154 2376 0123 4567 01234567",
    "prism": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    "pyramid": "01 12 23 30 04 14 24 34 0123",
}
GMSH: Layout = {
    **VTK,
    "tetrahedron": "01 12 20 03 23 13",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0123 0154 0473 1265 2376 4567 01234567",
    "prism": "01 02 03 12 14 25 34 35 45 0143 2035 1254",
    "pyramid": "01 03 04 12 14 23 24 34 0123",
}

SIMPLICES = ("point", "interval", "triangle", "tetrahedron")

# Files go round a quadrilateral where Basix goes row by row. Each swap is its own inverse.
_SWAPS = {
    "quadrilateral": [0, 1, 3, 2],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
    "pyramid": [0, 1, 3, 2, 4],
}
_PLURALS = {"tetrahedron": "tetrahedra", "hexahedron": "hexahedra"}


def plural(cell: str) -> str:
    return _PLURALS.get(cell, f"{cell}s")


@cache
def topology(cell: str) -> list[list[list[int]]]:
    """The vertices of each sub-entity, by dimension."""
    return [[[0]]] if cell == "point" else basix.topology(basix.CellType[cell])


def dimension(cell: str) -> int:
    return len(topology(cell)) - 1


def vertex_count(cell: str) -> int:
    return len(topology(cell)[0])


def vertex_order(cell: str) -> list[int]:
    """Basix's number of each vertex in a file, and the other way round."""
    return _SWAPS.get(cell, list(range(vertex_count(cell))))


def entity_cell(dim: int, vertices: int) -> str:
    """The kind of a cell's sub-entity."""
    if vertices == dim + 1:
        return SIMPLICES[dim]
    return "quadrilateral" if dim == 2 else "hexahedron"


@cache
def node_entities(cell: str) -> list[frozenset[int]]:
    """The vertices around each node of the second-order Lagrange cell, in Basix's order."""
    return [
        frozenset(entity)
        for dim, entities in enumerate(topology(cell))
        for entity in entities
        if len(entity) == 2**dim
    ]


def node_order(cell: str, layout: Layout, count: int) -> list[int]:
    """The columns of a file's cell that hold the first `count` nodes of Basix's."""
    swap = vertex_order(cell)
    listed = [frozenset([vertex]) for vertex in swap]
    listed += [frozenset(swap[int(v)] for v in node) for node in layout.get(cell, "").split()]
    return [listed.index(entity) for entity in node_entities(cell)[:count]]


def entity_nodes(cell: str, order: int, dim: int) -> list[list[int]]:
    """The nodes of each sub-entity of dimension `dim`, in the order of a cell of its own kind."""
    return element(cell, order).entity_closure_dofs[dim]


def element(cell: str, order: int) -> basix.finite_element.FiniteElement:
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell], order, variant)
