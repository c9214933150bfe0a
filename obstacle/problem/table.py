"""Measured heights as a function of position."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from obstacle.errors import InputError
from obstacle.problem.bundled import TABLE_PREFIX, example_table
from obstacle.problem.formula import coordinates
from obstacle.problem.no_data import suspect_values
from obstacle.problem.raster import Raster, read_raster
from obstacle.problem.spreadsheet import read_rows
from obstacle.problem.text import as_path
from obstacle.problem.values import as_list, as_number, shown

type Array = NDArray[np.float64]

OPTIONS = ("variable", "corners", "missing")
_NO_HEIGHT = 0.999e30


class Table:
    """Heights from a list of points or from a raster, as a function of points with shape (3, n).

    It is bilinear on a grid, otherwise linear on the Delaunay triangles, and NaN where it would
    need a height that is missing. Tables with the same heights at the same places are equal.

    Args:
        path: CSV or other text, GeoTIFF, an ESRI or ENVI grid, NetCDF or .npy.
        variable: The name of a NetCDF variable, or the number of a band.
        corners: For a matrix without coordinates, where its first and its last value lie.
        missing: The number, or in text the word, that stands for no data.

    Raises:
        InputError: The file cannot be read, or is ambiguous.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        variable: str | int | None = None,
        corners: ArrayLike | None = None,
        missing: float | str | None = None,
    ) -> None:
        is_ours = isinstance(path, str) and path.startswith(TABLE_PREFIX)
        self.path = example_table(str(path)) if is_ours else as_path(path)
        self.source = str(path if is_ours else self.path)
        ends = None if corners is None else _ends(corners)
        given = zip(OPTIONS, (variable, ends, missing), strict=True)
        self.options = {key: value for key, value in given if value is not None}
        number = None if str(missing).lower() == "nan" else as_number(missing)
        raster = read_raster(self.path, variable, ends is not None)
        self._raster = raster  # while it lives, other tables of the file share it
        self._points: Array | None = None
        self._rotation = None if raster is None else raster.rotation
        if raster is None:
            self._take_rows(*read_rows(self.path, None if missing is None else str(missing)))
        elif raster.may_be_points and ends is None and raster.heights.shape[1:] in ((2,), (3,)):
            self._take_rows(raster.heights.astype(np.float64), 1 + np.arange(len(raster.heights)))
        else:
            self._take_raster(raster, ends)
        self.notes = self._leave_out(number)

    def _take_raster(self, raster: Raster, ends: list[list[float]] | None) -> None:
        self._heights, shape = raster.heights.T, raster.heights.shape[::-1]
        if raster.axes and ends:
            raise InputError(f"{self.path} has coordinates of its own, so it takes no corners")
        if not raster.axes and (not ends or len(ends[0]) != len(shape)):
            example = [[0, 0], [1, 1]] if len(shape) == 2 else [0, 1]
            raise InputError(f"{self.path} has no coordinates; add corners, such as {example}")
        self._axes = raster.axes or list(map(np.linspace, *ends or (), shape))
        if not all(len(a) > 1 and abs(np.sign(np.diff(a)).sum()) == len(a) - 1 for a in self._axes):
            raise InputError(f"{self.path}: each axis needs two or more coordinates, in order")
        # A file's own coordinates are the centres of cells, which reach half a cell further.
        margin = 0.5 if raster.axes else 0.0
        outer = [a[[0, -1]] + margin * (a[[0, -1]] - a[[1, -2]]) for a in self._axes]
        self._limits = np.sort(outer).T

    def _take_rows(self, rows: Array, lines: NDArray[np.int64]) -> None:
        """Sorted by x and then y, with each point once."""
        if not np.isfinite(rows[:, :-1]).all():
            raise InputError(f"{self.path}: a coordinate is not finite")
        order = np.lexsort(rows[:, -2::-1].T)
        rows, lines = rows[order] + 0.0, lines[order]  # -0.0 is the same point as 0.0
        repeated = (rows[1:, :-1] == rows[:-1, :-1]).all(axis=1)
        for i in np.flatnonzero(repeated & (rows[1:, -1] != rows[:-1, -1])):
            raise InputError(
                f"{self.path}, lines {lines[i]} and {lines[i + 1]}: the point "
                f"{_point(rows[i, :-1])} has two heights, {rows[i, -1]:g} and {rows[i + 1, -1]:g}"
            )
        points, self._heights = (rows := rows[np.append(True, ~repeated)])[:, :-1], rows[:, -1]
        self._points, self._limits = points, np.array([points.min(axis=0), points.max(axis=0)])
        self._axes, extent = [np.unique(column) for column in points.T], np.ptp(points, axis=0)
        # A grid may have any proportions; triangles need some width.
        spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        if len(points) < 2:
            raise InputError(f"{self.path}: a table needs at least two different points")
        if not extent.all() or not (self._is_grid or spread[-1] > 1e-8 * spread[0]):
            fix = "for an interval give only the columns x and height"
            raise InputError(f"{self.path}: the points lie on one line and cover no area; {fix}")

    def _leave_out(self, missing: float | None) -> list[str]:
        """Turn the heights that stand for no data into NaN, and say what there is to say."""
        notes, heights = [], self._heights
        with np.errstate(over="ignore"):
            declared = np.isclose(heights, math.nan if missing is None else missing, 1e-7, 0)
        if (huge := (np.abs(heights) >= _NO_HEIGHT) & ~declared).any():
            notes.append(f"has the value {heights[huge][0]:.3g}, which is taken for no data")
        if (huge | declared).any():
            self._heights = heights = np.where(huge | declared, np.nan, heights)
        if (count := np.count_nonzero(np.isnan(heights))) == heights.size:
            raise InputError(f"{self.path}: all its heights are marked as no data")
        if count:
            notes.append(f"has no data at {count:,} of its points; no bound applies around them")
        for value in suspect_values(heights):
            notes.append(f"has a value that looks like no data; if so, set missing = {value:.7g}")
        return [f"the table {self.path.name} {note}" for note in notes]

    @property
    def _is_grid(self) -> bool:
        return math.prod(map(len, self._axes)) == self._heights.size

    @cached_property
    def digest(self) -> str:
        if self._points is not None:
            rows = np.column_stack([self._points, self._heights])
            return hashlib.sha256(repr(rows.shape).encode() + rows.tobytes()).hexdigest()
        parts = [*self._axes, self._limits, self._heights.T, self._rotation]
        return hashlib.sha256(b"".join(p.tobytes() for p in parts if p is not None)).hexdigest()

    @cached_property
    def _interpolants(self) -> list[Callable[[Array], Array]]:
        """Of the heights and, if there are holes, of the share that those have at a point."""
        from obstacle.problem.interpolation import Grid, Scatter  # SciPy is slow to import

        layers = [self._heights]
        if (holes := np.isnan(self._heights)).any():
            layers = [np.where(holes, 0, self._heights), holes.astype(np.float32)]
        if self._points is not None and not self._is_grid:
            return [Scatter(self._points, layer) for layer in layers]
        shape = [len(axis) for axis in self._axes]
        return [Grid(self._axes, self._limits, layer.reshape(shape)) for layer in layers]

    def __call__(self, x: ArrayLike) -> Array:
        x, dim = coordinates(x), len(self._axes)
        beyond = f"the table {self.path} does not cover the mesh"
        if dim == 1 and (np.abs(x[1]) > 1e-5 * np.ptp(self._limits)).any():
            raise InputError(f"{beyond}: it has heights along x alone, and the mesh extends in y")
        points, turn = x[:dim].T, self._rotation
        turned = points if turn is None else points @ turn[:2] + turn[2]
        heights, *holes = (interpolant(turned) for interpolant in self._interpolants)
        for point in points[np.isnan(heights)]:
            spans = map("{} from {:.9g} to {:.9g}".format, "xy", *self._limits)
            known = "its points" if self._is_grid else "the outline of its points"
            known += f", which have {' and '.join(spans)}" if turn is None else ""
            raise InputError(f"{beyond}: the point {_point(point)} is outside {known}")
        # A point that is on a known height but for rounding keeps it.
        return heights / np.where(holes[0] > 1e-6, np.nan, 1 - holes[0]) if holes else heights

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Table({self.source!r}{''.join(f', {k}={v!r}' for k, v in self.options.items())})"


def _ends(corners: object) -> list[list[float]]:
    ends = [[as_number(v) for v in as_list(end) or [end]] for end in as_list(corners) or []]
    is_pair = len(ends) == 2 and len(ends[0]) == len(ends[1])
    if not is_pair or not np.isfinite(np.array(ends, float)).all():
        raise InputError(f"corners are two points, such as [[0, 0], [1, 1]], not {shown(corners)}")
    return list(np.array(ends).tolist())


def _point(point: Array) -> str:
    return f"({', '.join(f'{value:.9g}' for value in point)})"
