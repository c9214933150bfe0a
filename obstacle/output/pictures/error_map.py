"""Where the error lies, beside the sizes of the cells.

Refinement gives all cells about the same share of the error, so a map of the shares is speckle.
This one shows the density: the square root of the squared error per unit length, area or volume.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyvista as pv
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import NDArray

from obstacle.output.pictures.accuracy import error_kind
from obstacle.output.pictures.figures import new_figure, plan
from obstacle.output.pictures.geometry import Fields, outline
from obstacle.output.pictures.renderers import Renderer
from obstacle.output.pictures.scenes import INK, MEMBRANE, Colours, Layer, Scene, widening
from obstacle.output.vtk import CELL_TYPES, Grid

type Values = NDArray[np.float64]

# Without their darkest ends, on which the edges of the cells would not show.
_ERROR_COLOURS = ListedColormap(colormaps["YlOrRd"](np.linspace(0, 0.9, 256)))
_SIZE_COLOURS = ListedColormap(colormaps["Blues"](np.linspace(0.9, 0.03, 256)))
_PIXELS = 400  # across a map
_SMALL = 6  # pixels: a smaller cell gets no edges, and is averaged with those around it
_BLUR = 3  # pixels: the standard deviation of that average
_MOST_POLYGONS = 20_000  # with more cells under two pixels, those go into an image


@dataclass(frozen=True)
class _Map:
    array: str
    label: str
    colours: Colormap
    greatest_ratio: float  # of the ends of its scale


def error_map(grid: Grid, fields: Fields, summary: dict[str, Any], render: Renderer) -> Figure:
    maps = (
        _Map("density", f"density of the error {error_kind(summary)}", _ERROR_COLOURS, 100.0),
        _Map("size", "size of the cells", _SIZE_COLOURS, np.inf),
    )
    cells = _cells(grid)
    if grid.tdim == 1 and fields.flat:
        return _on_interval(grid, cells, maps, summary)
    if grid.tdim < 3 and not fields.flat:
        return _in_space(cells, fields, maps, summary, render)

    if grid.tdim == 3:
        normal, _, surface = fields.cut
        cells = cells.slice("xyz"[normal], origin=surface.center, generate_triangles=True)
        polygons = np.delete(np.asarray(cells.points), normal, axis=1)[cells.regular_faces]
    else:
        surface, polygons = fields.skin, grid.points[grid.cells[:, CELL_TYPES[grid.cell, 1][1]], :2]
    canvas = _Canvas(polygons)
    is_wide = canvas.aspect < 0.6
    size = (7.0, 1.2 + 10.5 * canvas.aspect) if is_wide else (11.0, 4.6)
    figure = new_figure(summary, *size)
    panels = figure.subplots(*((2, 1) if is_wide else (1, 2)))
    density = np.sqrt(canvas.averaged(np.asarray(cells.cell_data["density"]) ** 2))
    sizes = 1 / np.sqrt(canvas.averaged(np.asarray(cells.cell_data["size"]) ** -2.0))
    for axes, shown, values in zip(panels, maps, (density, sizes), strict=True):
        scale = _log_scale(values, shown)
        canvas.paint(axes, scale.to_rgba(np.maximum(values, scale.norm.vmin)))
        plan(axes, fields, [Layer(outline(surface), INK)])
        bar = axes.inset_axes((1.04, 0.0, 0.04, 1.0))
        figure.colorbar(scale, cax=bar, label=shown.label)
        _number(bar)
    return figure


def _cells(grid: Grid) -> pv.UnstructuredGrid:
    """Straight, with their "density" of the error and their "size"."""
    kind, corners = CELL_TYPES[grid.cell, 1]
    cells = pv.UnstructuredGrid({kind: grid.cells[:, corners].astype(np.int64)}, grid.points)
    name = ("Length", "Area", "Volume")[grid.tdim - 1]
    measures = np.abs(cells.compute_cell_sizes().cell_data[name])
    cells.cell_data["density"] = np.nan_to_num(grid.cell_fields["error"]) / np.sqrt(measures)
    # The side of the square or cube that two triangles or six tetrahedra like this one would fill.
    cells_in_cube = {"triangle": 2, "tetrahedron": 6}.get(grid.cell, 1)
    cells.cell_data["size"] = (cells_in_cube * measures) ** (1 / grid.tdim)
    return cells


def _on_interval(
    grid: Grid, cells: pv.UnstructuredGrid, maps: tuple[_Map, _Map], summary: dict[str, Any]
) -> Figure:
    figure = new_figure(summary, 6.4, 5.6)
    ends = np.sort(grid.points[grid.cells[:, :2], 0], axis=1)
    order = np.argsort(ends[:, 0])
    errors, sizes = figure.subplots(2, 1, sharex=True, height_ratios=[3, 2])
    for axes, shown in zip((errors, sizes), maps, strict=True):
        values = np.repeat(cells.cell_data[shown.array][order], 2)
        axes.plot(ends[order].ravel(), values, color=MEMBRANE)
        axes.set_ylabel(shown.label)
        axes.grid(alpha=0.25)
    limits = _log_scale(cells.cell_data["size"], maps[1]).get_clim() * np.array([0.8, 1.25])
    sizes.set(xlabel="$x$", yscale="log", ylim=limits)
    _number(sizes)
    return figure


def _in_space(
    cells: pv.UnstructuredGrid,
    fields: Fields,
    maps: tuple[_Map, _Map],
    summary: dict[str, Any],
    render: Renderer,
) -> Figure:
    figure = new_figure(summary, 11.0, 4.6)
    skin = cells.cell_data_to_point_data().extract_surface(algorithm=None)
    for axes, shown in zip(figure.subplots(1, 2), maps, strict=True):
        scale = ScalarMappable(Normalize(0, skin[shown.array].max() or 1.0), shown.colours)
        render(axes, Scene([Layer(skin, Colours(shown.array, scale), width=3)], fields.box))
        figure.colorbar(scale, ax=axes, label=shown.label, shrink=0.7)
    return figure


def _log_scale(values: Values, shown: _Map) -> ScalarMappable:
    high = values.max() or 1.0
    low = max(values.min(), high / shown.greatest_ratio)
    margin = max(2 * low / high, 1.0)  # equal values lie in the middle of a scale
    return ScalarMappable(LogNorm(low / margin, high * margin, clip=True), shown.colours)


def _number(axes: Axes) -> None:
    """A logarithmic y axis, which may span too few powers of ten to be read by them."""
    low, high = sorted(axes.get_ylim())
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)))
    axes.yaxis.set_major_formatter("{x:g}")


class _Canvas:
    """Polygons (cell, corner, axis) on a grid of pixels, stretched as `plan` stretches them."""

    def __init__(self, polygons: Values) -> None:
        self._polygons, self._low = polygons, polygons.min(axis=(0, 1))
        extents = polygons.max(axis=(0, 1)) - self._low
        width, height = drawn = extents * widening(extents)
        self.aspect = float(np.clip(height / width, 0.25, 4.0))
        self._shape = np.ceil(_PIXELS * drawn / drawn.max()).astype(int)
        self._pixel = extents / self._shape
        self._sizes = (np.ptp(polygons, axis=1) / self._pixel).max(axis=1)

    def averaged(self, values: Values) -> Values:
        """Each small cell gets the mean of the small cells around it, by area."""
        from scipy.ndimage import gaussian_filter  # slow to load, and only this picture needs it

        is_small = self._sizes < _SMALL
        small = self._polygons[is_small]
        centres = small.mean(axis=1)
        spokes = small - centres[:, None]
        x, y = spokes.transpose(2, 0, 1)
        areas = np.abs((x * np.roll(y, 1, axis=1) - y * np.roll(x, 1, axis=1)).sum(axis=1))
        pixels, sums = self._pixels_of(centres), np.zeros((2, *self._shape))
        np.add.at(sums[0], pixels, areas * values[is_small])
        np.add.at(sums[1], pixels, areas)
        total, area = (gaussian_filter(image, _BLUR)[pixels] for image in sums)
        averaged = values.copy()
        averaged[is_small] = np.divide(total, area, out=values[is_small], where=area > 0)
        return averaged

    def paint(self, axes: Axes, colours: Values) -> None:
        polygons, sizes = self._polygons, self._sizes
        if (is_tiny := sizes < 2).sum() > _MOST_POLYGONS:
            image, corners = np.zeros((*self._shape, 4)), polygons[is_tiny]
            midpoints = (corners + np.roll(corners, 1, axis=1)) / 2
            for points in (
                *corners.swapaxes(0, 1),
                *midpoints.swapaxes(0, 1),
                corners.mean(axis=1),
            ):
                image[self._pixels_of(points)] = colours[is_tiny]
            extent = np.column_stack([self._low, self._low + self._pixel * self._shape]).ravel()
            style = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
            axes.imshow(image.swapaxes(0, 1), extent=extent, **style)
            polygons, sizes, colours = polygons[~is_tiny], sizes[~is_tiny], colours[~is_tiny]
        is_small = sizes < _SMALL
        # An edge in the face's colour closes the seams between cells.
        small = PolyCollection(polygons[is_small], color=colours[is_small], linewidths=0.3)
        large = PolyCollection(polygons[~is_small], facecolors=colours[~is_small], edgecolors=INK)
        large.set_linewidth(np.minimum(sizes[~is_small] / 70, 0.3))
        for collection in (small, large):
            collection.set_rasterized(True)
            axes.add_collection(collection)

    def _pixels_of(self, points: Values) -> tuple[Any, ...]:
        return tuple(
            np.clip(((points - self._low) / self._pixel).astype(int), 0, self._shape - 1).T
        )
