"""The surfaces and curves that pictures are made of. VTK's filters need no OpenGL."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pyvista as pv
from numpy.typing import NDArray

from obstacle.output import UNSEEN_GAP
from obstacle.output.vtk import CELL_TYPES, Grid

_BINS = 250  # across a picture, for colours that vary smoothly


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
        u = np.asarray(mesh["u"])
        shown = grid.fields.get("idle", np.zeros_like(u)) < 0.5
        touching = (grid.fields["contact"] > 0.5) & shown
        gaps = {side: np.abs(grid.fields[side] - u) for side in self.bounds}
        for side in self.bounds:
            applies = np.isfinite(grid.fields[side])
            on = touching & applies & (gaps[side] <= np.fmin.reduce(list(gaps.values())))
            touching = touching & ~on
            level = (gaps[side] <= UNSEEN_GAP * np.ptp(u)) & shown
            mesh.point_data[side] = np.where(applies, grid.fields[side], u)
            mesh.point_data[f"has_{side}"] = applies.astype(float)
            mesh.point_data[f"on_{side}"] = _indicator(grid, on, level, applies)
        sets = [mesh[f"on_{side}"] for side in self.bounds]
        mesh.point_data["contact"] = np.max([np.zeros_like(u), *sets], axis=0)
        # Nodes that only the picture counts as contact have no pressure of their own.
        carrying = grid.fields["contact"] > 0.5
        added = (mesh["contact"] > 0.5) & ~carrying
        around = _averaged(mesh["pressure"], grid.cells[added[grid.cells].any(axis=1)], carrying)
        mesh.point_data["pressure"] = np.where(added, around, mesh["pressure"])
        self.mesh = mesh if grid.degree == 1 else mesh.triangulate()
        self.touched = [side for side in self.bounds if mesh[f"on_{side}"].max() > 0.5]
        self.box = np.array([grid.points.min(axis=0), grid.points.max(axis=0)])

    @cached_property
    def skin(self) -> pv.PolyData:
        """The mesh itself as lines or triangles, or the boundary of a solid."""
        skin = self.mesh.extract_surface(algorithm=None).triangulate(pass_lines=True)
        if self.tdim != 2 or skin.n_cells < 4 * _BINS**2:
            return skin
        # Far finer than a picture: keep all nodes only along the rim and the free boundary.
        skin.point_data["node"] = np.arange(skin.n_points)
        kept = (skin["contact"] > 0) & (skin["contact"] < 1)
        kept[outline(skin).point_data.get("node", [])] = True
        points = np.asarray(skin.points)
        triangles = thinned(points, simplices(skin)[0], _BINS, kept)
        used, compact = np.unique(triangles, return_inverse=True)
        thin = pv.PolyData.from_regular_faces(points[used], compact.reshape(-1, 3))
        thin.point_data.update({name: skin[name][used] for name in self.mesh.point_data})
        return thin

    @cached_property
    def on_boundary_only(self) -> bool:
        """Whether the bounds apply on a boundary part alone, as in Signorini's problem."""
        if not self.bounds or self.tdim == 1:
            return False
        applies = self.bounded(self.mesh) > 0
        if applies.all():
            return False
        rim = self.skin if self.tdim == 3 else outline(self.skin)
        return bool(applies.sum() <= np.count_nonzero(self.bounded(rim)))

    def bounded(self, part: pv.DataSet) -> NDArray[np.float64]:
        """1 at the nodes of `part` where a bound applies."""
        return np.max([part[f"has_{side}"] for side in self.bounds], axis=0)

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
    cells = grid.cells
    # A set goes on to prescribed nodes, and over cells that lie on the bound without pressure;
    # but a single such cell is only a corner, all of whose nodes are prescribed.
    lying = np.bincount(cells[level[cells].all(axis=1)].ravel(), minlength=len(on)) > 1
    on = on | lying
    near = cells[on[cells].any(axis=1)]
    on[near] |= level[near]
    if grid.degree == 2:  # vertices carry next to no force, and hover among edges that touch
        on |= applies & (_averaged(on, cells, applies) > 0.49)
    count = on[cells].sum(axis=1)
    edge, least = np.zeros(len(on), bool), np.ones(len(on))
    edge[cells[(count > 0) & (count < cells.shape[1])]] = True
    least[cells[count == cells.shape[1]]] = 0.56  # a set thinner than a cell keeps its width
    values, band = on.astype(float), cells[edge[cells].any(axis=1)]
    for _ in range(4):
        mean = _averaged(values, band, applies)
        moved = np.where(on, np.maximum(mean, least), np.minimum(mean, 0.44))
        values = np.where(edge & applies, moved, values)
    return values


def _averaged(values: NDArray, cells: NDArray, counted: NDArray) -> NDArray[np.float64]:
    """At each node, the mean over the `counted` nodes of the cells round it."""
    total, count = (
        np.bincount(cells.ravel(), np.repeat(part[cells].sum(axis=1), cells.shape[1]), len(values))
        for part in (values * counted, counted)
    )
    return total / np.maximum(count, 1)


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


def thinned(points: NDArray, triangles: NDArray, bins: int, kept: NDArray | None = None) -> NDArray:
    """Fewer triangles for the same picture: nodes in one box of a grid collapse to one of them.

    A box with a `kept` node keeps all its nodes.
    """
    if len(triangles) < 4 * bins**2:
        return triangles
    scaled = (points - points.min(axis=0)) / np.ptp(points, axis=0).max() * bins
    boxes = np.rint(scaled).astype(np.int64) @ (bins + 1) ** np.arange(points.shape[1])
    if kept is not None:
        whole = np.flatnonzero(np.isin(boxes, boxes[kept]))
        boxes[whole] = -1 - whole
    _, first, box = np.unique(boxes, return_index=True, return_inverse=True)
    a, b, c = (collapsed := first[box][triangles]).T
    return collapsed[(a != b) & (b != c) & (c != a)]
