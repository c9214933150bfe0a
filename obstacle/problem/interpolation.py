"""Interpolation of heights at points (n, dim), by SciPy. Points outside the data get NaN."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

type Array = NDArray[np.float64]

# Spreadsheets often keep six digits, so a table may fall short by this part of its extent.
ROUNDING = 1e-5


class Grid:
    """Linear along each axis. Between the outer points and the `limits`, heights stay level."""

    def __init__(self, axes: list[Array], limits: Array, heights: Array) -> None:
        self._linear, self._limits = RegularGridInterpolator(axes, heights), limits

    def __call__(self, points: Array) -> Array:
        ends = np.transpose([axis[[0, -1]] for axis in self._linear.grid])
        beyond = np.abs(points - np.clip(points, *self._limits))
        outside = (beyond > ROUNDING * np.ptp(self._limits, axis=0)).any(axis=1)
        return np.where(outside, np.nan, self._linear(np.clip(points, *ends)))


class Scatter:
    """Linear on the Delaunay triangles.

    Rounded points leave slivers along a straight edge, as on a rotated grid. A sliver joins points
    that lie far apart, so there, and just outside, the nearest sound triangle gives the height.
    """

    def __init__(self, points: Array, heights: Array) -> None:
        # Map coordinates are far from the origin, where the triangulation would lose digits.
        extent = np.ptp(points, axis=0)
        self._origin, self._size, self._heights = points.min(axis=0), extent.max(), heights
        self._slack = ROUNDING * extent.min() / extent.max()
        self._linear = LinearNDInterpolator((points - self._origin) / self._size, heights)
        mesh = self._linear.tri
        corners = (mesh.points @ [1, 1j])[mesh.simplices]
        sides = np.roll(corners, -1, axis=1) - corners
        width = np.abs((sides[:, 0].conj() * sides[:, 1]).imag) / np.abs(sides).max(axis=1)
        # The last entry is for SciPy's triangle -1, which is the outside.
        self._unsound = np.append(width < min(self._slack, 1e-3 * width.max()), True)
        cell, side = np.nonzero(self._unsound[mesh.neighbors] & ~self._unsound[:-1, None])
        self._outline = mesh.simplices[cell, [(side + 1) % 3, (side + 2) % 3]]

    def triangulation(self) -> tuple[Array, float, Array, NDArray[np.int32]]:
        """An origin and a size, the points less that origin over that size, and the triangles."""
        mesh = self._linear.tri
        return self._origin, self._size, mesh.points, mesh.simplices[~self._unsound[:-1]]

    def __call__(self, points: Array) -> Array:
        points, mesh = (points - self._origin) / self._size, self._linear.tri
        heights, (start, end) = self._linear(points), mesh.points[self._outline] @ [1, 1j]
        for i in np.flatnonzero(self._unsound[mesh.find_simplex(points)]):
            offset = complex(*points[i]) - start
            along = np.clip((offset / (end - start)).real, 0, 1)
            distance = np.abs(offset - along * (end - start))
            if distance[k := distance.argmin()] <= self._slack:
                heights[i] = self._heights[self._outline[:, k]] @ [1 - along[k], along[k]]
            elif np.isnan(heights[i]):
                break  # one point outside is enough to refuse
        return heights
