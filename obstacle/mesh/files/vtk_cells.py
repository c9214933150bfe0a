"""VTK's cell types, which its legacy and XML formats share."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.files import reference
from obstacle.mesh.files.arrays import mark_from_arrays
from obstacle.mesh.files.raw import RawMesh, by_value
from obstacle.mesh.files.reference import VTK
from obstacle.mesh.files.source import Array, Indices, cut_off

# The number of nodes of each type; None for the Lagrange cells, which come in any order.
_NODES: dict[str, dict[int, int | None]] = {
    "point": {1: 1},
    "interval": {3: 2, 21: 3, 35: 4, 68: None},
    "triangle": {5: 3, 22: 6, 34: 7, 69: None},
    "quadrilateral": {8: 4, 9: 4, 23: 8, 28: 9, 70: None},
    "tetrahedron": {10: 4, 24: 10, 71: None},
    "hexahedron": {11: 8, 12: 8, 25: 20, 29: 27, 72: None},
    "prism": {13: 6, 26: 15, 32: 18, 73: None},
    "pyramid": {14: 5, 27: 13, 37: 19},
}
_TYPES = {code: (cell, size) for cell, sizes in _NODES.items() for code, size in sizes.items()}
_PIXEL, _VOXEL = 8, 11
_POLY_VERTEX, _POLY_LINE, _STRIP, _POLYGON = 2, 4, 6, 7
POLYDATA = {"verts": _POLY_VERTEX, "lines": _POLY_LINE, "polys": _POLYGON, "strips": _STRIP}

# Before VTK 9.1, Lagrange hexahedra had two edges the other way round.
_OLD_LAGRANGE = {**VTK, "hexahedron": VTK["hexahedron"].replace("26 37", "37 26")}


def vtk_mesh(
    points: Array, types: Indices, sizes: Indices, nodes: Indices, arrays: Mapping[str, Array]
) -> RawMesh:
    """The cells of the given types and sizes, whose nodes follow one another in `nodes`."""
    if len(types) != len(sizes) or np.any(sizes < 0) or sizes.sum() != len(nodes):
        raise cut_off("its cells")
    raw = RawMesh(points)
    starts = np.cumsum(sizes) - sizes
    parts = []
    for code, of_type in by_value(types):
        for size, of_size in by_value(sizes[of_type]):
            rows = of_type[of_size]
            if size:
                cell, columns = _pieces(code, size)
                table = nodes[starts[rows, None, None] + columns].reshape(-1, columns.shape[1])
                block = raw.add(cell, table, [VTK, _OLD_LAGRANGE])
                parts.append((block, np.repeat(rows, len(columns))))
    # A poly-line is many cells here, and each takes its value.
    owners = np.concatenate([np.empty(0, dtype=np.int64), *(rows for _, rows in parts)])
    spread = [(name, a.ravel()[owners]) for name, a in arrays.items() if a.size == len(types)]
    mark_from_arrays(raw, [block for block, _ in parts], spread)
    return raw


def _pieces(code: int, size: int) -> tuple[str, Indices]:
    """The kind of cell that a VTK cell consists of, and the nodes of each."""
    columns = np.arange(size)
    if code in (_POLY_VERTEX, _POLY_LINE, _STRIP):
        dim = (_POLY_VERTEX, _POLY_LINE, _STRIP).index(code)
        return reference.SIMPLICES[dim], columns[: max(size - dim, 0), None] + np.arange(dim + 1)
    if code == _POLYGON and size in (3, 4):
        return reference.entity_cell(2, size), columns[None]
    if code not in _TYPES:
        kind = {_POLYGON: f"polygons of {size} corners", 42: "polyhedra"}
        raise InputError(
            f"it has {kind.get(code, f'cells of VTK type {code}')}, which are not finite elements "
            "that DOLFINx knows; triangulate the mesh first"
        )
    cell, expected = _TYPES[code]
    if expected not in (None, size):
        raise InputError(f"a cell of VTK type {code} has {size} nodes instead of {expected}")
    return cell, (columns[reference.vertex_order(cell)] if code in (_PIXEL, _VOXEL) else columns)[
        None
    ]
