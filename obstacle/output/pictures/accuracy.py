"""The figures of an error bound: where it lies, and how it fell from mesh to mesh."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyvista as pv
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from obstacle.output.pictures.figures import new_figure, plan
from obstacle.output.pictures.geometry import Fields, outline
from obstacle.output.pictures.renderers import Renderer
from obstacle.output.pictures.scenes import INK, MEMBRANE, Colours, Layer, Scene
from obstacle.output.vtk import CELL_TYPES, Grid

_COLOURS = ListedColormap(colormaps["YlOrRd"](np.linspace(0, 0.65, 256)))  # the edges stay visible
_PIXELS = 400  # across the image of the smallest cells


def error_map(grid: Grid, fields: Fields, summary: dict[str, Any], render: Renderer) -> Figure:
    errors, figure = grid.cell_fields["error"], new_figure(summary, 6.4, 5.2)
    axes, top = figure.subplots(), errors.max() or 1.0
    scale = ScalarMappable(LogNorm(top / 100, top, clip=True), _COLOURS)
    label = f"each cell's share of the error {_kind(summary)}"
    if fields.flat and grid.tdim == 1:
        ends = np.sort(grid.points[grid.cells[:, :2], 0], axis=1)
        order = np.argsort(ends[:, 0])
        axes.plot(ends[order].ravel(), np.repeat(errors[order], 2), color=MEMBRANE)
        axes.plot(ends[:, 0], np.zeros(len(ends)), "|", color=INK, markeredgewidth=0.4)
        axes.set(xlabel="$x$, with the mesh", ylabel=label)
        return figure
    if grid.tdim == 3 or fields.flat:
        polygons, values = _section(grid, fields) if grid.tdim == 3 else _polygons(grid)
        _paint(axes, polygons, np.maximum(values, top / 100), scale)
        plan(axes, fields, [Layer(outline(fields.cut[2] if grid.tdim == 3 else fields.skin), INK)])
    else:
        skin = _cells(grid).cell_data_to_point_data().extract_surface(algorithm=None)
        scale = ScalarMappable(Normalize(0, top), _COLOURS)
        render(axes, Scene([Layer(skin, Colours("error", scale), width=3)], fields.box))
    figure.colorbar(scale, ax=axes, label=label, shrink=0.8)
    return figure


def meshes(summary: dict[str, Any]) -> Figure:
    figure = new_figure(summary, 5.8, 4.0)
    rows = [row for row in summary["meshes"] if row["bound"] and np.isfinite(row["bound"])]
    unknowns, bounds = ([row[key] for row in rows] for key in ("unknowns", "bound"))
    axes = figure.subplots()
    axes.loglog(unknowns, bounds, color=MEMBRANE, marker="o", markersize=4, label=_kind(summary))
    target = summary["problem"]["accuracy"]["target"]
    axes.axhline(target, color=INK, linestyle="--", linewidth=0.8, label="target")
    axes.set(xlabel="unknowns", ylabel="relative error in the energy norm")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
        low, high = axis.get_view_interval()
        if high < 200 * low:  # too few powers of ten to read the axis by
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:,.10g}")
    axes.grid(alpha=0.25, which="both")
    axes.legend(frameon=False)
    return figure


def _kind(summary: dict[str, Any]) -> str:
    return "bound" if summary.get("error_bound", {}).get("guaranteed") else "estimate"


def _paint(axes: Axes, polygons: Any, values: Any, scale: ScalarMappable) -> None:
    """Cells of a few pixels go into an image, and the others get edges that suit their size."""
    low, high = polygons.min(axis=(0, 1)), polygons.max(axis=(0, 1))
    sizes = np.ptp(polygons, axis=1).max(axis=1) / (pixel := (high - low).max() / _PIXELS)
    if (is_tiny := sizes < 2).sum() > 20_000:
        image = np.zeros(np.ceil((high - low) / pixel).astype(int)[::-1] + 1)
        corners, centres = polygons[is_tiny], polygons[is_tiny].mean(axis=1)
        for points in (
            centres,
            *corners.swapaxes(0, 1),
            *(corners + np.roll(corners, 1, 1)).swapaxes(0, 1) / 2,
        ):
            np.maximum.at(
                image, tuple(((points - low) / pixel).astype(int).T[::-1]), values[is_tiny]
            )
        ends = low + pixel * np.array(image.shape[::-1])
        extent = low[0], ends[0], low[1], ends[1]
        colours = scale.to_rgba(np.maximum(image, values.min()))
        colours[..., 3] = image > 0
        axes.imshow(colours, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
        polygons, values, sizes = polygons[~is_tiny], values[~is_tiny], sizes[~is_tiny]
    widths = np.minimum(sizes / 40, 0.35)
    style = {"edgecolors": INK, "linewidths": widths, "rasterized": True}
    axes.add_collection(PolyCollection(polygons, facecolors=scale.to_rgba(values), **style))


def _polygons(grid: Grid) -> tuple[Any, Any]:
    corners = CELL_TYPES[grid.cell, 1][1]
    return grid.points[grid.cells[:, corners], :2], grid.cell_fields["error"]


def _section(grid: Grid, fields: Fields) -> tuple[Any, Any]:
    normal, _, cut = fields.cut
    section = _cells(grid).slice("xyz"[normal], origin=cut.center, generate_triangles=True)
    points = np.delete(np.asarray(section.points), normal, axis=1)
    return points[section.regular_faces], np.asarray(section.cell_data["error"])


def _cells(grid: Grid) -> pv.UnstructuredGrid:
    """Straight, and with their errors."""
    kind, corners = CELL_TYPES[grid.cell, 1]
    mesh = pv.UnstructuredGrid({kind: grid.cells[:, corners].astype(np.int64)}, grid.points)
    mesh.cell_data["error"] = grid.cell_fields["error"]
    return mesh
