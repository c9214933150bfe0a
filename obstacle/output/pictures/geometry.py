"""The surfaces and curves that pictures are made of. VTK's filters need no OpenGL."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pyvista as pv
from numpy.typing import NDArray

from obstacle.output.vtk import CELL_TYPES, Grid


class Fields:
    """A result on straight cells, with arrays like `has_lower` and `on_lower` for each bound."""

    def __init__(self, grid: Grid) -> None:
        self.tdim = grid.tdim
        # A plane or a line that a file stores with more coordinates is still drawn flat.
        self.flat = not np.ptp(grid.points[:, grid.tdim :], axis=0).any()
        self.bounds = [side for side in ("lower", "upper") if side in grid.fields]
        cell_type, order = CELL_TYPES[grid.cell, grid.degree]
        mesh = pv.UnstructuredGrid({cell_type: grid.cells[:, order].astype(np.int64)}, grid.points)
        for name in ("u", "pressure"):  # a diverged run may hold anything
            mesh.point_data[name] = np.nan_to_num(grid.fields[name], posinf=0.0, neginf=0.0)
        u, touching = np.asarray(mesh["u"]), grid.fields["contact"] > 0.5
        gaps = {side: np.abs(grid.fields[side] - u) for side in self.bounds}
        for side in self.bounds:
            applies = np.isfinite(grid.fields[side])
            on = touching & applies & (gaps[side] <= np.fmin.reduce(list(gaps.values())))
            touching = touching & ~on
            mesh.point_data[side] = np.where(applies, grid.fields[side], u)
            mesh.point_data[f"has_{side}"] = applies.astype(float)
            mesh.point_data[f"on_{side}"] = _indicator(grid, on, gaps[side] == 0, applies)
        sets = [mesh[f"on_{side}"] for side in self.bounds]
        mesh.point_data["contact"] = np.max([np.zeros_like(u), *sets], axis=0)
        self.mesh = mesh if grid.degree == 1 else mesh.triangulate()
        self.touched = [side for side in self.bounds if mesh[f"on_{side}"].max() > 0.5]
        self.box = np.array([grid.points.min(axis=0), grid.points.max(axis=0)])

    @cached_property
    def skin(self) -> pv.PolyData:
        """The mesh itself as lines or triangles, or the boundary of a solid."""
        return self.mesh.extract_surface(algorithm=None).triangulate(pass_lines=True)

    @cached_property
    def on_boundary_only(self) -> bool:
        """Whether the bounds apply on a boundary part alone, as in Signorini's problem."""
        if not self.bounds or self.tdim == 1:
            return False
        applies = sum(self.mesh[f"has_{side}"] for side in self.bounds) > 0
        if applies.all():
            return False
        rim = self.skin if self.tdim == 3 else outline(self.skin)
        return bool(applies.sum() <= (sum(rim[f"has_{side}"] for side in self.bounds) > 0).sum())

    @cached_property
    def cut(self) -> tuple[int, float, pv.PolyData]:
        """The axis, place and slice of a plane along a solid's contact set."""
        points = np.asarray(self.mesh.points)
        chosen = points[self.mesh["contact"] > 0.5] if self.touched else points
        size = self.box[1] - self.box[0]
        axis = int(np.argmin(np.ptp(chosen, axis=0) / size * [1.2, 1.1, 1.0]))
        along = chosen[:, axis]
        place = float(along[np.abs(along - along.mean()).argmin()])
        origin = self.box.mean(axis=0)
        # Just off a layer of nodes, where the slice would be degenerate.
        origin[axis] = place + 1e-6 * size[axis] * (1 if place <= origin[axis] else -1)
        section = self.mesh.slice("xyz"[axis], origin=origin, generate_triangles=True)
        section = section.clean(tolerance=1e-5, absolute=False, polys_to_lines=False)
        return axis, place, section.triangulate()


def _indicator(grid: Grid, on: NDArray, level: NDArray, applies: NDArray) -> NDArray[np.float64]:
    """Values over one half at the nodes `on` a bound and under it elsewhere.

    Their level set is smooth, where that of ones and zeros would zigzag from cell to cell.
    """
    # Prescribed nodes never count as contact, but a set that reaches them does not end before them.
    near = grid.cells[on[grid.cells].any(axis=1)]
    on = on.copy()
    on[near] |= level[near]
    # Only the cells round the edge of the set take part.
    edge = np.zeros(len(on), bool)
    edge[near[~on[near].all(axis=1)]] = True
    cells = grid.cells[edge[grid.cells].any(axis=1)]
    nodes, width, weights = cells.ravel(), cells.shape[1], applies[cells].astype(float)
    counts = np.maximum(np.bincount(nodes, minlength=len(on)), 1)
    values, least = on.astype(float), np.ones(len(on))
    least[near[on[near].all(axis=1)]] = 0.56  # a set thinner than a cell keeps its width
    for _ in range(4):
        means = (values[cells] * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), 1)
        mean = np.bincount(nodes, np.repeat(means, width), len(on)) / counts
        moved = np.where(on, np.maximum(mean, least), np.minimum(mean, 0.44))
        values = np.where(edge & applies, moved, values)
    return values


def above(surface: pv.PolyData, values: NDArray, level: float) -> pv.PolyData:
    """The part of a surface or curve on which `values` exceeds `level`."""
    if surface.n_cells == 0 or values.min() > level:
        return surface
    if values.max() <= level:
        return pv.PolyData()
    surface = surface.copy(deep=False)
    surface.point_data["clip"] = values
    return surface.clip_scalar(scalars="clip", value=level, invert=False)


def level_set(mesh: pv.DataSet, name: str, levels: list[float]) -> pv.PolyData:
    return mesh.contour(levels, scalars=name) if mesh.n_cells and levels else pv.PolyData()


def outline(surface: pv.PolyData, creases: bool = False) -> pv.PolyData:
    """The open edges of a surface, and its sharp ones if `creases`."""
    if surface.n_cells == surface.n_lines:
        return pv.PolyData()
    if creases:  # an angle between two faces needs them oriented alike
        surface = surface.compute_normals(point_normals=False)
    return surface.extract_feature_edges(
        40, feature_edges=creases, manifold_edges=False, non_manifold_edges=False
    )


def lifted(surface: pv.PolyData, heights: NDArray) -> pv.PolyData:
    """The graph of `heights` over a flat surface."""
    graph = surface.copy()
    graph.points[:, 2] = heights
    return graph


def simplices(surface: pv.PolyData) -> tuple[NDArray, NDArray]:
    """The points' indices of each triangle, and of each line segment, after `triangulate`."""
    triangles = surface.faces.reshape(-1, 4)[:, 1:]
    return triangles, surface.lines.reshape(-1, 3)[:, 1:]


def thinned(points: NDArray, triangles: NDArray, bins: int) -> NDArray:
    """Fewer triangles for the same picture: nodes in one box of a grid collapse to one of them."""
    if len(triangles) < 4 * bins**2:
        return triangles
    scaled = (points - points.min(axis=0)) / np.ptp(points, axis=0).max() * bins
    boxes = np.rint(scaled).astype(np.int64) @ (bins + 1) ** np.arange(points.shape[1])
    _, first, box = np.unique(boxes, return_index=True, return_inverse=True)
    a, b, c = (collapsed := first[box][triangles]).T
    return collapsed[(a != b) & (b != c) & (c != a)]
