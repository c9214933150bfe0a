"""Interpolation of heights at points (dim, n). Both kinds give NaN outside their data."""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]


class Grid:
    """Linear along each axis of a grid, which need not be evenly spaced.

    Points outside by no more than `slack`, as a part of the extent, get the height at the edge.
    """

    def __init__(self, axes: list[Array], heights: Array, slack: float) -> None:
        self._axes = axes
        self._heights = heights.reshape([len(axis) for axis in axes])
        self._slack = slack

    def __call__(self, points: Array) -> Array:
        result = np.zeros(points.shape[1])
        ends = []
        for axis, values in zip(self._axes, points, strict=True):
            inside = np.clip(values, axis[0], axis[-1])
            result[np.abs(values - inside) > self._slack * (axis[-1] - axis[0])] = np.nan
            left = np.minimum(np.searchsorted(axis, inside, side="right"), len(axis) - 1) - 1
            weight = (inside - axis[left]) / np.diff(axis)[left]
            ends.append([(left, 1 - weight), (left + 1, weight)])
        for corner in itertools.product(*ends):
            indices, weights = zip(*corner, strict=True)
            result += math.prod(weights) * self._heights[indices]
        return result


class Scatter:
    """Linear on the Delaunay triangles of points (n, 2), with `slack` as for a grid."""

    def __init__(self, points: Array, heights: Array, slack: float) -> None:
        from matplotlib import tri  # slow to import, and seldom needed

        # Map coordinates are far from the origin, where the triangulation would lose digits.
        self._origin = points.min(axis=0)
        self._size = np.ptp(points, axis=0).max()
        self._points = (points - self._origin) / self._size
        self._heights = heights
        self._slack = slack
        mesh = tri.Triangulation(*self._points.T)
        # Points in a row along the outline leave triangles without area, which defeat the search.
        mesh.set_mask(tri.TriAnalyzer(mesh).get_flat_tri_mask(min_circle_ratio=1e-12))
        self._linear = tri.LinearTriInterpolator(mesh, heights)
        shown = np.flatnonzero(~mesh.mask)
        cell, side = np.nonzero(mesh.neighbors[shown] < 0)
        self._outline = mesh.triangles[shown[cell, None], (side[:, None] + [0, 1]) % 3]

    def __call__(self, points: Array) -> Array:
        scaled = (points.T - self._origin) / self._size
        result: Array = self._linear(*scaled.T).filled(np.nan)
        missed = np.flatnonzero(np.isnan(result))
        batch = max(1, 10**6 // len(self._outline))
        for start in range(0, len(missed), batch):
            part = missed[start : start + batch]
            result[part] = self._on_outline(scaled[part])
            if np.isnan(result[part]).any():
                break  # the table is refused, so the rest is not needed
        return result

    def _on_outline(self, points: Array) -> Array:
        """The height at the nearest point of the outline, where that is within the slack."""
        start, end = self._points[self._outline.T]
        offset, edge = points[:, None] - start, end - start
        along = np.clip((offset * edge).sum(axis=2) / (edge * edge).sum(axis=1), 0, 1)
        distance = np.linalg.norm(offset - along[..., None] * edge, axis=2)
        nearest = distance.argmin(axis=1)
        weight = along[np.arange(len(points)), nearest]
        first, second = self._heights[self._outline[nearest].T]
        return np.where(
            distance.min(axis=1) <= self._slack, first + weight * (second - first), np.nan
        )
