"""Interpolation of heights at points (dim, n). The first point outside the data gets NaN."""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]
type Plane = NDArray[np.complex128]  # points as x + iy

_BLOCK = 32768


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
    """Linear on the Delaunay triangles of points (n, 2), with `slack` as for a grid.

    Matplotlib triangulates. Its own search for a point's triangle is not used, because it gives
    up on the slivers that rounded points leave along a straight edge, as on a rotated grid.
    """

    def __init__(self, points: Array, heights: Array, slack: float) -> None:
        from matplotlib.tri import Triangulation  # slow to import, and seldom needed

        # Map coordinates are far from the origin, where the triangulation would lose digits.
        extent = np.ptp(points, axis=0)
        self._origin, self._size = points.min(axis=0), extent.max()
        self._points = self._scaled(points)
        self._heights = heights
        self._slack = slack * extent.min() / extent.max()
        mesh = Triangulation(self._points.real, self._points.imag)
        self._triangles, self._neighbours = mesh.triangles, mesh.neighbors

        corners = self._points[self._triangles]
        sides = np.roll(corners, -1, axis=1) - corners
        longest = np.abs(sides).max(axis=1)
        width = (sides[:, 0].conj() * sides[:, 1]).imag / longest
        # A sliver joins points that lie far apart, so the triangles beside it know better.
        self._sliver = width < np.minimum(self._slack, 1e-3 * width.max())
        sound = np.flatnonzero(~self._sliver)
        beside = self._neighbours[sound]
        cell, side = np.nonzero((beside < 0) | self._sliver[beside])
        self._outline = self._triangles[sound[cell], [side, (side + 1) % 3]]

        keys = self._keys(corners[sound].mean(axis=1))
        order = keys.argsort()
        self._starts, self._start_keys = sound[order], keys[order]

    def __call__(self, points: Array) -> Array:
        result = np.full(points.shape[1], np.nan)
        for start in range(0, len(result), _BLOCK):
            scaled = self._scaled(points[:, start : start + _BLOCK].T)
            heights = result[start : start + _BLOCK]
            doubtful = self._walk(scaled, heights)
            batch = max(1, 10**6 // self._outline.shape[1])
            for first in range(0, len(doubtful), batch):
                part = doubtful[first : first + batch]
                heights[part] = self._on_outline(scaled[part], heights[part])
                if np.isnan(heights[part]).any():
                    return result  # the first NaN is outside, and one is enough to refuse
        return result

    def _scaled(self, points: Array) -> Plane:
        x, y = ((points - self._origin) / self._size).T
        return x + 1j * y

    def _keys(self, points: Plane) -> Array:
        """An order in which neighbours are near each other: by strip, then along it."""
        return np.floor(points.real * math.sqrt(len(self._points))) + points.imag / 2

    def _walk(self, points: Plane, heights: Array) -> NDArray[np.intp]:
        """Cross sides towards each point, and set its height. Return those in no sound triangle."""
        nearby = np.searchsorted(self._start_keys, self._keys(points))
        cells = self._starts[np.minimum(nearby, len(self._starts) - 1)]
        walking = np.arange(len(points))
        doubtful = np.ones(len(points), dtype=bool)
        for _ in self._triangles:  # in a Delaunay triangulation no walk meets a triangle twice
            corners = self._triangles[cells]
            offsets = self._points[corners] - points[walking, None]
            areas = (offsets.conj() * np.roll(offsets, -1, axis=1)).imag  # one for each side
            total = areas.sum(axis=1)
            inside = (areas.min(axis=1) >= -1e-12 * total) & (total > 0)
            opposite = self._heights[np.roll(corners[inside], -2, axis=1)]
            heights[walking[inside]] = (areas[inside] * opposite).sum(axis=1) / total[inside]
            doubtful[walking[inside]] = self._sliver[cells[inside]]
            following = self._neighbours[cells, areas.argmin(axis=1)]
            # On the line of a triangle without area the signs are noise, and could lead in circles.
            lost = self._sliver[cells] & (np.abs(areas).max(axis=1) < 1e-14)
            onward = ~inside & ~lost & (following >= 0)
            walking, cells = walking[onward], following[onward]
            if not len(walking):
                break
        return np.flatnonzero(doubtful)

    def _on_outline(self, points: Plane, otherwise: Array) -> Array:
        """The height at the nearest point of the sound triangles, if that is within the slack."""
        start, end = self._points[self._outline]
        offset = points[:, None] - start
        along = np.clip((offset / (end - start)).real, 0, 1)
        distance = np.abs(offset - along * (end - start))
        nearest = distance.argmin(axis=1)
        weight = along[np.arange(len(points)), nearest]
        first, second = self._heights[self._outline[:, nearest]]
        near = distance.min(axis=1) <= self._slack
        return np.where(near, first + weight * (second - first), otherwise)
