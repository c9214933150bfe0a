"""Enclosures of measured heights. A table knows where its slope changes, so none is missed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from obstacle.compiled import IndexTable, Indices, Reals, RealTable, kernel, piece
from obstacle.estimation.enclosure import arithmetic as rules
from obstacle.estimation.enclosure.record import (
    CORNERS,
    ERROR,
    HIGH,
    LOW,
    MEAN_ERROR,
    SECOND,
    SLOPE_ERROR,
    Enclosure,
)
from obstacle.problem.interpolation import Scatter
from obstacle.problem.table import Table

_ROUNDING = 1e-10  # of a table's spacing: a piece that reaches no further over a line ends on it


class GridEncloser:
    """For heights that are bilinear on a grid, and level beyond it.

    Where a height is missing, the table stands for `hole`: an infinity, or NaN for "unknown".
    """

    def __init__(self, table: Table, hole: float) -> None:
        axes, heights = table._axes, table._heights
        heights = heights.reshape([len(axis) for axis in axes])
        if len(axes) == 1:
            axes, heights = [axes[0], np.array([-1.0, 1.0])], np.column_stack([heights, heights])
        steps = [1 if axis[1] > axis[0] else -1 for axis in axes]
        self._axes = [np.array(a[::step], np.float64) for a, step in zip(axes, steps, strict=True)]
        self._heights = np.array(heights[:: steps[0], :: steps[1]], np.float64, order="C")
        self._rotation, self._hole, self._dimension = table._rotation, hole, len(table._axes)

    def __call__(self, corners: Reals, are_simplices: bool) -> Enclosure:
        points = corners[:, :, :2] * (np.arange(2) < self._dimension)
        if self._rotation is not None:
            points = points @ self._rotation[:2] + self._rotation[2]
        result = Enclosure.empty(*corners.shape[:2])
        pieces = _flat(points)
        xs, ys = self._axes
        _enclose_grid(xs, ys, self._heights, self._hole, pieces, result.rows)
        return result


class ScatterEncloser:
    """For heights that are linear on triangles. `hole` is as for a grid."""

    def __init__(self, table: Table, hole: float) -> None:
        scatter = table._interpolants[0]
        assert isinstance(scatter, Scatter)
        self._origin, self._size, vertices, triangles = scatter.triangulation()
        corners = vertices[triangles]
        # Each triangle's hat functions, as the coefficients of x, y and 1.
        hats = np.linalg.inv(np.concatenate([corners, np.ones((len(corners), 3, 1))], axis=2))
        self._hats = np.ascontiguousarray(hats.swapaxes(1, 2)).reshape(-1, 9)
        self._heights = np.array(table._heights[triangles], np.float64, order="C")
        self._boxes = np.hstack([corners.min(axis=1), corners.max(axis=1)])
        self._buckets = math.isqrt(len(triangles) // 2) + 1
        self._starts, self._members = _by_bucket(self._bucket_ranges(self._boxes), self._buckets)
        self._hole = hole

    def __call__(self, corners: Reals, are_simplices: bool) -> Enclosure:
        points = np.ascontiguousarray((corners[:, :, :2] - self._origin) / self._size)
        boxes = np.hstack([points.min(axis=1), points.max(axis=1)])
        result = Enclosure.empty(*corners.shape[:2])
        _enclose_scatter(
            self._hats,
            self._heights,
            self._boxes,
            self._starts,
            self._members,
            self._buckets,
            self._hole,
            _flat(points),
            boxes,
            self._bucket_ranges(boxes),
            np.empty((2, points.shape[1])),
            result.rows,
        )
        return result

    def _bucket_ranges(self, boxes: Reals) -> Any:
        """The unit square is cut into equal buckets. Each box's first and last along x and y."""
        return np.clip(boxes * self._buckets, 0, self._buckets - 1).astype(np.uint32)


def table_encloser(table: Table, hole: float) -> GridEncloser | ScatterEncloser:
    is_grid = table._points is None or table._is_grid
    return (GridEncloser if is_grid else ScatterEncloser)(table, hole)


def _flat(points: Reals) -> Reals:
    """A row for each piece, with x and y of each corner."""
    return np.ascontiguousarray(points).reshape(len(points), 2 * points.shape[1])


def _by_bucket(ranges: Any, buckets: int) -> tuple[Indices, Indices]:
    """Where each bucket's list starts, and those lists of the boxes that reach into it."""
    first_x, first_y, last_x, last_y = ranges.astype(np.int64).T
    heights = last_y - first_y + 1
    counts = (last_x - first_x + 1) * heights
    boxes = np.repeat(np.arange(len(ranges)), counts)
    places = np.arange(len(boxes)) - (np.cumsum(counts) - counts)[boxes]
    column, row = np.divmod(places, heights[boxes])
    homes = (first_x[boxes] + column) * buckets + first_y[boxes] + row
    starts = np.append(0, np.cumsum(np.bincount(homes, minlength=buckets**2)))
    return starts.astype(np.uint32), boxes[np.argsort(homes, kind="stable")].astype(np.uint32)


@piece
def _finish(out: Reals, has_hole: bool, hole: float) -> None:
    if has_hole:
        is_unknown = hole != hole
        low = -math.inf if is_unknown else min(out[LOW], hole)
        rules.set_rough(out, low, math.inf if is_unknown else max(out[HIGH], hole))
    out[MEAN_ERROR] = math.inf
    rules.tighten(out)


@piece
def _strips(axis: Reals, low: float, high: float) -> tuple[int, int]:
    """The first and last strip that [low, high] meets. Strip i lies between the lines i and i + 1,
    and the strips -1 and axis.size - 1 are what lies beyond the grid."""
    margin = min(_ROUNDING * (axis[-1] - axis[0]) / axis.size, 1e-6 * (high - low))
    return _strip(axis, low + margin), _strip(axis, high - margin)


@piece
def _strip(axis: Reals, x: float) -> int:
    below, above = -1, axis.size
    while above - below > 1:
        middle = (below + above) // 2
        below, above = (middle, above) if axis[middle] <= x else (below, middle)
    return below


@piece
def _overlap(axis: Reals, strip: int, low: float, high: float) -> tuple[float, float]:
    start = low if strip < 0 else max(low, axis[strip])
    return start, high if strip == axis.size - 1 else min(high, axis[strip + 1])


@piece
def _bilinear(
    xs: Reals, ys: Reals, heights: RealTable, i: int, j: int, x: float, y: float
) -> tuple[float, float, float, float]:
    """In the strips i and j: the height, its slopes along x and y, and its mixed derivative."""
    left, right, bottom, top = (
        max(i, 0),
        min(i + 1, xs.size - 1),
        max(j, 0),
        min(j + 1, ys.size - 1),
    )
    per_x = 1 / (xs[right] - xs[left]) if right > left else 0.0
    per_y = 1 / (ys[top] - ys[bottom]) if top > bottom else 0.0
    base = heights[left, bottom]
    slope_x, slope_y = (heights[right, bottom] - base) * per_x, (heights[left, top] - base) * per_y
    twist = ((heights[right, top] - heights[left, top]) * per_x - slope_x) * per_y
    dx, dy = x - xs[left], y - ys[bottom]
    height = base + slope_x * dx + (slope_y + twist * dx) * dy
    return height, slope_x + twist * dy, slope_y + twist * dx, twist


@piece
def _highest_known(xs: Reals, ys: Reals, heights: RealTable, i: int, j: int, sign: float) -> float:
    """Of sign times the heights around the strips i and j. They apply on the rim of a hole."""
    highest = -math.inf
    for column in range(max(i, 0), min(i + 2, xs.size)):
        for row in range(max(j, 0), min(j + 2, ys.size)):
            if sign * heights[column, row] > highest:
                highest = sign * heights[column, row]
    return highest


@piece
def _greatest_rise(points: Reals, slope_x: float, slope_y: float) -> float:
    """Of a plane, from one of the points to another."""
    low = high = 0.0
    for k in range(2, points.size, 2):
        height = slope_x * (points[k] - points[0]) + slope_y * (points[k + 1] - points[1])
        low, high = min(low, height), max(high, height)
    return high - low


@kernel
def _enclose_grid(
    xs: Reals, ys: Reals, heights: RealTable, hole: float, pieces: RealTable, results: RealTable
) -> None:
    """The grid cuts a piece's bounding box into rectangles. On each, the heights less an affine
    function, and their slopes, are greatest at a corner."""
    for index in range(len(pieces)):
        points, out = pieces[index], results[index]
        x0, x1, y0, y1 = math.inf, -math.inf, math.inf, -math.inf
        for k in range(0, points.size, 2):
            x0, x1 = min(x0, points[k]), max(x1, points[k])
            y0, y1 = min(y0, points[k + 1]), max(y1, points[k + 1])
        (first_i, last_i), (first_j, last_j) = _strips(xs, x0, x1), _strips(ys, y0, y1)

        # The affine function has the slopes between the box's corners.
        south_west = _bilinear(xs, ys, heights, first_i, first_j, x0, y0)[0]
        south_east = _bilinear(xs, ys, heights, last_i, first_j, x1, y0)[0]
        north_west = _bilinear(xs, ys, heights, first_i, last_j, x0, y1)[0]
        north_east = _bilinear(xs, ys, heights, last_i, last_j, x1, y1)[0]
        rise_x = (south_east - south_west + north_east - north_west) / 2
        rise_y = (north_west - south_west + north_east - south_east) / 2
        slope_x = rise_x / (x1 - x0) if x1 > x0 else 0.0
        slope_y = rise_y / (y1 - y0) if y1 > y0 else 0.0

        low, high, least, greatest = math.inf, -math.inf, math.inf, -math.inf
        slope_error, twist, has_hole = 0.0, 0.0, False
        for i in range(first_i, last_i + 1):
            for j in range(first_j, last_j + 1):
                for x in _overlap(xs, i, x0, x1):
                    for y in _overlap(ys, j, y0, y1):
                        height, along_x, along_y, twist = _bilinear(xs, ys, heights, i, j, x, y)
                        if height != height:
                            has_hole = True
                            low = min(low, -_highest_known(xs, ys, heights, i, j, -1.0))
                            high = max(high, _highest_known(xs, ys, heights, i, j, 1.0))
                            continue
                        low, high = min(low, height), max(high, height)
                        rest = height - slope_x * (x - x0) - slope_y * (y - y0)
                        least, greatest = min(least, rest), max(greatest, rest)
                        miss = _greatest_rise(points, along_x - slope_x, along_y - slope_y)
                        slope_error = max(slope_error, miss)

        out[LOW], out[HIGH] = low, high
        out[ERROR], out[SLOPE_ERROR] = (greatest - least) / 2, slope_error
        for k in range(points.size // 2):
            rise = slope_x * (points[2 * k] - x0) + slope_y * (points[2 * k + 1] - y0)
            out[CORNERS + k] = (least + greatest) / 2 + rise
        if first_i == last_i and first_j == last_j:
            out[SECOND] = abs(twist) * (x1 - x0) * (y1 - y0)
        else:
            rules.set_smoothness(out, math.inf)
        _finish(out, has_hole, hole)


@piece
def _hat(hats: Reals, vertex: int, points: Reals, corner: int) -> float:
    x, y = points[2 * corner], points[2 * corner + 1]
    return hats[3 * vertex] * x + hats[3 * vertex + 1] * y + hats[3 * vertex + 2]


@piece
def _is_outside(hats: Reals, points: Reals) -> bool:
    """Whether a side of the triangle has all the points beyond it."""
    for vertex in range(3):
        highest = -math.inf
        for corner in range(points.size // 2):
            highest = max(highest, _hat(hats, vertex, points, corner))
        if highest < -_ROUNDING:
            return True
    return False


@kernel
def _enclose_scatter(
    hats: RealTable,
    heights: RealTable,
    boxes: RealTable,
    starts: Indices,
    members: Indices,
    buckets: int,
    hole: float,
    pieces: RealTable,
    piece_boxes: RealTable,
    piece_buckets: IndexTable,
    planes: RealTable,
    results: RealTable,
) -> None:
    """The heights lie between the planes of the triangles that a piece meets. `planes` is work
    space, for the lowest and the highest of them at each corner."""
    corners = planes.shape[1]
    for index in range(len(pieces)):
        points, box, out = pieces[index], piece_boxes[index], results[index]
        low, high, has_hole = math.inf, -math.inf, False
        for corner in range(corners):
            planes[0, corner], planes[1, corner] = math.inf, -math.inf
        for column in range(piece_buckets[index, 0], piece_buckets[index, 2] + 1):
            first = starts[column * buckets + piece_buckets[index, 1]]
            for triangle in members[first : starts[column * buckets + piece_buckets[index, 3] + 1]]:
                other = boxes[triangle]
                gap = max(
                    box[0] - other[2], other[0] - box[2], box[1] - other[3], other[1] - box[3]
                )
                if gap > _ROUNDING or _is_outside(hats[triangle], points):
                    continue
                for height in heights[triangle]:
                    has_hole |= height != height
                    low, high = (
                        (height if height < low else low),
                        (height if height > high else high),
                    )
                for corner in range(corners):
                    plane = 0.0
                    for vertex in range(3):
                        plane += heights[triangle, vertex] * _hat(
                            hats[triangle], vertex, points, corner
                        )
                    planes[0, corner] = min(planes[0, corner], plane)
                    planes[1, corner] = max(planes[1, corner], plane)

        out[LOW], out[HIGH] = low, high
        for corner in range(corners):
            out[CORNERS + corner] = (planes[0, corner] + planes[1, corner]) / 2
            out[ERROR] = max(out[ERROR], (planes[1, corner] - planes[0, corner]) / 2)
        out[SLOPE_ERROR] = 2 * out[ERROR]
        rules.set_smoothness(out, math.inf if out[ERROR] > 0 else 0.0)
        if low > high and not has_hole:  # it meets no triangle
            rules.set_rough(out, -math.inf, math.inf)
        _finish(out, has_hole, hole)
