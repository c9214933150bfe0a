"""Measured heights as a function of position."""

from __future__ import annotations

import hashlib
import math
import os
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from obstacle.errors import InputError
from obstacle.problem.bundled import TABLE_PREFIX, example_table
from obstacle.problem.formula import coordinates
from obstacle.problem.interpolation import Grid, Scatter
from obstacle.problem.spreadsheet import read_rows
from obstacle.problem.text import as_path

# Spreadsheets often keep six digits, so a table may fall short by this part of its extent.
_ROUNDING = 1e-5


class Table:
    """Heights from a CSV file with the columns x, y, height, or x, height on an interval.

    It is a function of points with shape (3, n): bilinear where the rows form a grid, and
    otherwise linear on their Delaunay triangles. Tables with the same rows are equal.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if isinstance(path, str) and path.startswith(TABLE_PREFIX):
            self.source, self.path = path, example_table(path)
        else:
            self.path = as_path(path)
            self.source = str(self.path)
        rows = self._distinct(*read_rows(self.path))
        self._points, self._heights = rows[:, :-1], rows[:, -1]
        self.digest = hashlib.sha256(repr(rows.shape).encode() + rows.tobytes()).hexdigest()
        self._low, self._high = self._points.min(axis=0), self._points.max(axis=0)
        self._axes = [np.unique(column) for column in self._points.T]
        self._is_grid = math.prod(map(len, self._axes)) == len(rows)
        self._check_extent()

    def _distinct(self, rows: NDArray[np.float64], lines: NDArray[np.int64]) -> NDArray[np.float64]:
        """The rows sorted by x and then y, with each point once."""
        order = np.lexsort(rows[:, -2::-1].T)
        rows, lines = rows[order] + 0.0, lines[order]  # -0.0 is the same point as 0.0
        repeated = (rows[1:, :-1] == rows[:-1, :-1]).all(axis=1)
        for i in np.flatnonzero(repeated & (rows[1:, -1] != rows[:-1, -1])):
            raise InputError(
                f"{self.path}, lines {lines[i]} and {lines[i + 1]}: the point "
                f"{_point(rows[i, :-1])} has two heights, {rows[i, -1]:g} and {rows[i + 1, -1]:g}"
            )
        return rows[np.append(True, ~repeated)]

    def _check_extent(self) -> None:
        extent = self._high - self._low
        if extent.all():
            # A grid may have any proportions; triangles need some width.
            scaled = (self._points - self._low) / (extent if self._is_grid else extent.max())
            spread = np.linalg.svd(scaled - scaled.mean(axis=0), compute_uv=False)
            if spread[-1] > 1e-8 * spread[0]:
                return
        if len(extent) == 1:
            raise InputError(f"{self.path}: a table needs at least two different points")
        raise InputError(
            f"{self.path}: the points lie on one line and cover no area; "
            "for an interval give only the columns x and height"
        )

    @cached_property
    def _interpolant(self) -> Grid | Scatter:
        if self._is_grid:
            return Grid(self._axes, self._heights, _ROUNDING)
        return Scatter(self._points, self._heights, _ROUNDING)

    def __call__(self, x: ArrayLike) -> NDArray[np.float64]:
        points = coordinates(x)
        dim = len(self._low)
        if dim == 1 and (np.abs(points[1]) > _ROUNDING * (self._high - self._low)).any():
            raise InputError(
                f"the table {self.path} does not cover the mesh: it has only the columns x and "
                "height, and the mesh extends in y"
            )
        heights = self._interpolant(points[:dim])
        for i in np.flatnonzero(np.isnan(heights)):
            extent = " and ".join(
                f"{axis} from {low:.9g} to {high:.9g}"
                for axis, low, high in zip("xy", self._low, self._high, strict=False)
            )
            outline = "" if self._is_grid else "the outline of "
            raise InputError(
                f"the table {self.path} does not cover the mesh: the point "
                f"{_point(points[:dim, i])} is outside {outline}its points, "
                f"which have {extent}"
            )
        return heights

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Table({self.source!r})"


def _point(point: NDArray[np.float64]) -> str:
    return f"({', '.join(f'{value:.9g}' for value in point)})"
