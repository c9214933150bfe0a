"""Drawing a scene: by OpenGL into an image or a window, or by matplotlib alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from itertools import product

import numpy as np
import pyvista as pv
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from PIL import Image

from obstacle.output.pictures.geometry import simplices, thinned
from obstacle.output.pictures.scenes import INK, OBSTACLE, Colours, Layer, Scene

type Renderer = Callable[[Axes, Scene], None]

_PIXELS = 1800  # twice what a panel shows, which smooths the edges
_AMBIENT, _DIFFUSE = 0.56, 0.48


@cache
def start_opengl() -> pv.Plotter:
    """The one off-screen window. Opening it loads the driver, which can be done ahead."""
    plotter = pv.Plotter(off_screen=True, window_size=(8, 8), lighting="none")
    plotter.disable_anti_aliasing()
    plotter.add_mesh(pv.Triangle())
    plotter.screenshot(return_img=True)
    return plotter


def opengl(axes: Axes, scene: Scene) -> None:
    half = _frame(axes, scene)
    size = 2 * np.ceil(_PIXELS / 2 * half / half.max()).astype(int)
    width, height = half.max() * size / _PIXELS
    (plotter := start_opengl()).clear()
    plotter.suppress_rendering = True
    plotter.window_size = size.tolist()
    _fill(plotter, scene, pixels_a_point=_PIXELS / 330)
    plotter.camera.parallel_scale = height
    plotter.render_window.Render()
    image = plotter.screenshot(return_img=True)
    if image.min() == image.max():
        raise RuntimeError("OpenGL drew nothing")
    red, green, blue = np.asarray(image).transpose(2, 0, 1)
    alpha = ((red & green & blue) != 255) * np.uint8(255)
    smooth = Image.fromarray(np.dstack([image, alpha])).reduce(2)
    axes.imshow(np.asarray(smooth), extent=(-width, width, -height, height), zorder=2)


def window(scene: Scene, title: str) -> None:
    plotter = pv.Plotter(title=title, lighting="none")
    _fill(plotter, scene, pixels_a_point=2.0)
    plotter.reset_camera()
    plotter.add_axes(zlabel=scene.labels[2], xlabel="x", ylabel="y")
    plotter.show()


def plain(axes: Axes, scene: Scene) -> None:
    """Paint triangles and lines from the back to the front."""
    _frame(axes, scene)
    shapes, faces, edges, widths, depths = [], [], [], [], []
    for layer, mesh in _placed(scene):
        points = np.asarray(mesh.points) @ scene.camera().T
        triangles, segments = simplices(mesh)
        cells = segments[:, [0, 1, 1]] if len(segments) else thinned(points, triangles, 120)
        corners = points[cells]
        if isinstance(layer.colour, Colours):
            colour = layer.colour.scale.to_rgba(mesh[layer.colour.array][cells].mean(axis=1))
        else:
            colour = np.tile(to_rgba(layer.colour), (len(cells), 1))
        if not len(segments):
            normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
            normal /= np.copysign(np.linalg.norm(normal, axis=1) + 1e-300, normal[:, 2])[:, None]
            light = _AMBIENT + _DIFFUSE * np.maximum(normal @ scene.light(), 0.0)
            colour[:, :3] = np.minimum(colour[:, :3] * light[:, None], 1.0)
        colour[:, 3] = layer.opacity
        shapes.append(corners[:, :, :2])
        faces.append(colour)
        # An edge in the face's colour closes the seams between triangles.
        edges.append(colour * [1, 1, 1, layer.opacity == 1])
        widths.append(np.full(len(cells), layer.width if len(segments) else 0.3))
        # Sorting cannot part what touches: lines go in front, and obstacles behind.
        lead = 0.02 if len(segments) else -0.02 if layer.colour == OBSTACLE else 0.0
        depths.append(corners[:, :, 2].mean(axis=1) + lead * (layer.opacity == 1))
    order = np.argsort(np.concatenate(depths))
    shape, face, edge, width = (np.concatenate(a)[order] for a in (shapes, faces, edges, widths))
    polygons = PolyCollection(shape, facecolors=face, edgecolors=edge, linewidths=width, zorder=2)
    polygons.set_rasterized(True)
    axes.add_collection(polygons, autolim=False)


def _placed(scene: Scene) -> Iterator[tuple[Layer, pv.PolyData]]:
    for layer in scene.layers:
        if layer.mesh.n_cells:
            mesh = layer.mesh.triangulate(pass_lines=True).copy()
            mesh.points = scene.placed(mesh.points)
            yield layer, mesh


def _fill(plotter: pv.Plotter, scene: Scene, pixels_a_point: float) -> None:
    _, up, towards = scene.camera()
    plotter.set_background("white")
    plotter.add_light(pv.Light(position=scene.light(), light_type="camera light"))
    for layer, mesh in _placed(scene):
        style: dict[str, object] = {"color": layer.colour}
        if isinstance(layer.colour, Colours):
            scale = layer.colour.scale
            style = {"scalars": layer.colour.array, "cmap": scale.cmap, "clim": scale.get_clim()}
        if mesh.n_lines:
            mesh.points += 4e-3 * towards  # in front of the surface that they lie on
            style |= {"lighting": False, "line_width": layer.width * pixels_a_point}
        else:
            mesh.point_data.pop("Normals", None)
            style |= {
                "smooth_shading": True,
                "split_sharp_edges": True,
                "feature_angle": 60,
                "ambient": _AMBIENT,
                "diffuse": _DIFFUSE,
            }
        plotter.add_mesh(mesh, opacity=layer.opacity, show_scalar_bar=False, **style)
    plotter.camera_position = [4 * towards, (0, 0, 0), up]
    plotter.enable_parallel_projection()
    plotter.reset_camera_clipping_range()


def _frame(axes: Axes, scene: Scene) -> NDArray[np.float64]:
    """Draw three axes along the scene's box; returns half the width and height that it takes."""

    def project(points: NDArray) -> NDArray:
        return scene.placed(points) @ scene.camera()[:2].T

    corners = np.array(list(product(*scene.box.T)))
    seen = project(corners)
    for axis, label in enumerate(scene.labels):
        low, high = scene.box[:, axis]
        if low == high:
            continue
        # Of the box's four edges along this axis: the leftmost if upright, else the lowest.
        starts = corners[corners[:, axis] == low]
        start = starts[project(starts)[:, 0 if axis == 2 else 1].argmin()]
        edge = np.array([start, start])
        edge[1, axis] = high
        ends = project(edge)
        axes.plot(*ends.T, color=INK, linewidth=0.6, zorder=1)
        along = (ends[1] - ends[0]) / (length := np.linalg.norm(ends[1] - ends[0]))
        out = np.array([along[1], -along[0]])
        out *= np.sign(out @ ends[0]) or 1.0
        ticks = MaxNLocator(max(2, round(5 * length + 2.5)), steps=[1, 2, 5]).tick_values(low, high)
        power = int(np.floor(np.log10(max(abs(low), abs(high)))))
        if -3 <= power < 5:
            power = 0
        for tick in ticks:
            share = (tick - low) / (high - low)
            at = ends[0] + share * length * along
            # Where the two level axes meet, their labels would run into each other.
            crowded = axis == 0 and np.linalg.norm(at - ends[ends[:, 1].argmin()]) < 0.05
            if -1e-3 <= share <= 1 + 1e-3 and not (crowded and np.ptp(scene.box[:, 1])):
                axes.plot(*np.array([at, at + 0.012 * out]).T, color=INK, linewidth=0.6)
                text = f"{tick / 10.0**power:.10g}".replace("-", "−")
                side = "right" if out[0] < -0.5 else "left" if out[0] > 0.5 else "center"
                gap = 0.045 if side == "center" else 0.025
                axes.text(*(at + gap * out), text, ha=side, va="center", fontsize=8)
        away = 0.12 + 0.018 * abs(out[0]) * max(
            len(f"{tick / 10.0**power:.10g}") - 2 for tick in ticks
        )
        if power:
            label, away = rf"{label}\,/\,10^{{{power}}}", away + 0.04
        axes.text(*(ends.mean(axis=0) + away * out), f"${label}$", ha="center", va="center")
    low, high = seen.min(axis=0), seen.max(axis=0)
    axes.set(xlim=(low[0] - 0.17, high[0] + 0.06), ylim=(low[1] - 0.1, high[1]), aspect="equal")
    axes.set_axis_off()
    return np.abs(seen).max(axis=0) + 0.01
