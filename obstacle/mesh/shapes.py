"""The built-in shapes, and the maps that keep their refinements exact."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate, permutations
from math import lcm

import basix
import numpy as np
from numpy.typing import NDArray

from obstacle.mesh.data import Group, MeshData, Points, Snap
from obstacle.problem.model import Shape

type _Cells = NDArray[np.int64]

_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))

# How a lattice box is cut into cells. Bit k of a corner's number is its offset along axis k.
_CORNERS = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 3], [0, 2, 3]],
    "quadrilateral": [[0, 1, 2, 3]],
    "tetrahedron": [[0, *accumulate(path)] for path in permutations((1, 2, 4))],
    "hexahedron": [list(range(8))],
}


def shape_mesh(shape: Shape, degree: int) -> MeshData:
    """The unrefined mesh of `shape`. The disk's cells are curved when `degree` is 2."""
    return _disk(shape, degree) if shape.shape == "disk" else _lattice(shape)


def shape_snap(shape: Shape, refinements: int) -> Snap:
    """The map that puts the points of up to `refinements` refinements where they belong."""
    if shape.shape == "disk":
        center = np.asarray(shape.center, dtype=np.float64)

        def onto_circle(points: Points, boundary: NDArray[np.integer]) -> None:
            offset = points[boundary, :2] - center
            direction = offset / np.hypot(offset[:, 0], offset[:, 1])[:, None]
            points[boundary, :2] = center + shape.radius * direction

        return onto_circle

    axes = _axes(shape, refinements)

    def onto_lattice(points: Points, boundary: NDArray[np.integer]) -> None:
        for k, axis in enumerate(axes):
            position = points[:, k] - axis[0]
            position *= (len(axis) - 1) / (axis[-1] - axis[0])
            position += 0.5
            points[:, k] = axis[position.astype(np.intp)]

    return onto_lattice


def _axes(shape: Shape, refinements: int) -> list[Points]:
    return [
        _axis(low, high, count << refinements)
        for low, high, count in zip(*shape.corners, shape.cells, strict=True)
    ]


def _axis(low: float, high: float, count: int) -> Points:
    """Equal steps between the ends as typed, rounded once, so that `x <= 0.3` finds its nodes."""
    ends = Fraction(repr(float(low))), Fraction(repr(float(high)))
    scale = lcm(ends[0].denominator, ends[1].denominator)
    first, last = (int(end * scale) for end in ends)
    exact_in_floats = max(abs(first), abs(last), scale) * count < 2**53
    i = np.arange(count + 1).astype(np.float64 if exact_in_floats else object)
    return np.asarray((first * (count - i) + last * i) / (scale * count), dtype=np.float64)


def _grid(counts: Sequence[int]) -> NDArray[np.int64]:
    """All index tuples below `counts`, one a row, the first index running fastest."""
    return np.indices(counts[::-1]).reshape(len(counts), -1)[::-1].T


def _lattice_cells(boxes: NDArray[np.int64], counts: Sequence[int], cell: str) -> _Cells:
    strides = np.cumprod([1, *(count + 1 for count in counts[:-1])])
    offsets = (_grid([2] * len(counts)) @ strides)[_CORNERS[cell]]
    return ((boxes @ strides)[:, None, None] + offsets).reshape(-1, offsets.shape[1])


def _lattice(shape: Shape) -> MeshData:
    counts = tuple(shape.cells)
    boxes = _grid(counts)
    nodes = _grid([count + 1 for count in counts])
    points = np.column_stack([axis[nodes[:, k]] for k, axis in enumerate(_axes(shape, 0))])
    if shape.shape == "l-shape":
        boxes = boxes[(boxes[:, 0] < counts[0] // 2) | (boxes[:, 1] >= counts[1] // 2)]
    cells = _lattice_cells(boxes, counts, shape.cell)
    if shape.shape == "l-shape":
        used = (nodes[:, 0] <= counts[0] // 2) | (nodes[:, 1] >= counts[1] // 2)
        points, cells = points[used], (np.cumsum(used) - 1)[cells]
    return MeshData(shape.cell, points, cells, groups=_sides(boxes, counts, shape.cell))


def _sides(boxes: NDArray[np.int64], counts: Sequence[int], cell: str) -> tuple[Group, ...]:
    dim = len(counts) - 1
    facets = np.array(_CORNERS[cell])[:, basix.topology(basix.CellType[cell])[dim]]
    groups = []
    for k, count in enumerate(counts):
        for end, name in enumerate(_SIDES[k]):
            piece, facet = np.nonzero(((facets >> k) & 1 == end).all(axis=2))
            outer = np.flatnonzero(boxes[:, k] == end * (count - 1))
            owners = (outer[:, None] * len(facets) + piece).ravel()
            entities = np.column_stack([owners, np.tile(facet, len(outer))])
            groups.append(Group(dim, entities.astype(np.int32), name))
    return tuple(groups)


def _disk(shape: Shape, degree: int) -> MeshData:
    build = _triangle_disk if shape.cell == "triangle" else _quadrilateral_disk
    z, cells = build(shape.cells[0])
    if degree == 2:
        z, cells = _curved(z, cells, shape.cell)
    unit = np.column_stack([z.real, z.imag])
    unit[np.abs(unit) < 1e-14] = 0.0  # nodes on the axes must answer `x <= 0` as expected
    points = np.asarray(shape.center, dtype=np.float64) + shape.radius * unit
    return MeshData(shape.cell, points, cells, order=2 if degree == 2 else 1)


def _triangle_disk(rings: int) -> tuple[NDArray[np.complex128], _Cells]:
    """A hexagonal lattice bent into circles: ring k has 6k nodes."""
    nodes: list[NDArray[np.inexact]] = [np.zeros(1, dtype=np.complex128)]
    cells = []
    inner = np.zeros(1, dtype=np.int64)
    for k in range(1, rings + 1):
        j = np.arange(6 * k)
        nodes.append(k / rings * np.exp(2j * np.pi * j / (6 * k)))
        outer = inner[-1] + 1 + j
        below = inner[(j - j // k) % len(inner)]
        cells.append(np.column_stack([below, outer, np.roll(outer, -1)]))
        cells.append(np.column_stack([np.roll(below, 1), outer, below])[j % k > 0])
        inner = outer
    return np.concatenate(nodes), np.concatenate(cells)


def _quadrilateral_disk(rings: int) -> tuple[NDArray[np.complex128], _Cells]:
    """A rounded square of rings x rings cells, wrapped in layers that reach the circle."""
    s, t = (2 * _grid([rings + 1] * 2) / rings - 1).T
    z = 0.5 * (s * (1 - 0.15 * t**2) + 1j * t * (1 - 0.15 * s**2))
    cells = [_lattice_cells(_grid([rings] * 2), [rings] * 2, "quadrilateral")]
    inner = np.flatnonzero(np.maximum(np.abs(s), np.abs(t)) == 1)
    inner = inner[np.argsort((np.angle(z[inner]) + np.pi / 4 + 1e-9) % (2 * np.pi))]
    rim, circle = z[inner], np.exp(0.5j * np.pi * (np.arange(4 * rings) / rings - 0.5))
    layers = (rings + 1) // 2
    nodes = [z]
    for k in range(1, layers + 1):
        outer = len(z) + 4 * rings * (k - 1) + np.arange(4 * rings)
        nodes.append((1 - k / layers) * rim + k / layers * circle)
        cells.append(np.column_stack([inner, outer, np.roll(inner, -1), np.roll(outer, -1)]))
        inner = outer
    return np.concatenate(nodes), np.concatenate(cells)


def _curved(
    z: NDArray[np.complex128], cells: _Cells, cell: str
) -> tuple[NDArray[np.complex128], _Cells]:
    """Add the second-order nodes, with those of the outer edges on the unit circle."""
    ends = np.sort(cells[:, basix.topology(basix.CellType[cell])[1]], axis=2)
    keys, edges, uses = np.unique(
        ends[..., 0] * len(z) + ends[..., 1], return_inverse=True, return_counts=True
    )
    middle = (z[keys // len(z)] + z[keys % len(z)]) / 2
    middle[uses == 1] /= np.abs(middle[uses == 1])
    nodes, columns = [z, middle], [cells, len(z) + edges.reshape(cells.shape)]
    if cell == "quadrilateral":
        nodes.append(middle[edges.reshape(cells.shape)].sum(axis=1) / 2 - z[cells].sum(axis=1) / 4)
        columns.append(len(z) + len(middle) + np.arange(len(cells))[:, None])
    return np.concatenate(nodes), np.hstack(columns)
