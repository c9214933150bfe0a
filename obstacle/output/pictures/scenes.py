"""What a 3D view shows, whichever renderer draws it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pyvista as pv
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from obstacle.output.pictures.geometry import Fields, above, level_set, lifted, outline

INK = "#1c2733"
MEMBRANE = "#2166ac"
OBSTACLE = "#bdb7ad"
CONTACT = {"lower": "#e2672a", "upper": "#f2b134"}


@dataclass(frozen=True)
class Colours:
    """How an array is coloured."""

    array: str
    scale: ScalarMappable
    extend: str = "neither"


@dataclass(frozen=True)
class Layer:
    """Triangles or lines, in one colour or coloured by an array."""

    mesh: pv.PolyData
    colour: str | Colours
    opacity: float = 1.0
    width: float = 1.0  # of lines, in points


@dataclass(frozen=True)
class Scene:
    """Layers in a box, whose axes may be stretched, seen from the direction `eye`."""

    layers: list[Layer]
    box: NDArray[np.float64]
    labels: str = "xyz"
    stretch: tuple[float, ...] = (1.0, 1.0, 1.0)
    eye: NDArray[np.float64] = field(default_factory=lambda: np.array([0.48, -0.72, 0.5]))

    def placed(self, points: NDArray) -> NDArray[np.float64]:
        """Points as the renderers take them: about the origin, and of size one in any units."""
        scale = np.array(self.stretch)
        size = np.ptp(self.box * scale, axis=0).max()
        return (np.asarray(points) - self.box.mean(axis=0)) * scale / size

    def camera(self) -> NDArray[np.float64]:
        """The rows are the directions right, up and towards the eye."""
        towards = self.eye / np.linalg.norm(self.eye)
        right = np.cross([0.0, 0.0, 1.0], towards)
        right /= np.linalg.norm(right)
        return np.array([right, np.cross(towards, right), towards])

    def light(self) -> NDArray[np.float64]:
        """Where the light is, in the camera's frame: beyond the eye, whether over or under."""
        return np.array([-0.25, np.copysign(0.55, self.eye[2]), 0.8])

    def from_behind(self) -> Scene:
        return replace(self, eye=-self.eye)


def widening(extents: NDArray) -> NDArray[np.float64]:
    """Factors for two axes. A long, thin domain is stretched, or nothing in it could be seen."""
    is_thin = (extents > 0) & (extents < extents.max() / 8)
    return np.divide(0.6 * extents.max(), extents, out=np.ones(2), where=is_thin)


def height_colours(fields: Fields) -> Colours:
    low, high = fields.mesh["u"].min(), fields.mesh["u"].max()
    blues = ListedColormap(colormaps["Blues"](np.linspace(0.1, 0.85, 256)))
    margin = 0.0 if high > low else abs(high) or 1.0
    return Colours("u", ScalarMappable(Normalize(low - margin, high + margin), blues))


def pressure_colours(fields: Fields) -> Colours:
    """A scale that the few nodes on a kink of the obstacle, where force concentrates, overflow."""
    values = fields.mesh["pressure"]
    acting = np.abs(values[(fields.mesh["contact"] > 0.5) & (values != 0)])
    top = min(acting.max(), 2 * np.percentile(acting, 85)) if len(acting) else 1.0
    pushes, pulls = fields.touched != ["upper"], "upper" in fields.touched
    name = "RdBu_r" if pushes and pulls else "Oranges" if pushes else "Blues_r"
    extend = ("neither", "max", "min", "both")[(values.max() > top) + 2 * (values.min() < -top)]
    scale = ScalarMappable(Normalize(-top * pulls, top * pushes), name)
    return Colours("pressure", scale, extend)


def isolines(fields: Fields, surface: pv.PolyData) -> Layer:
    """Level lines of u, off the contact set."""
    low, high = fields.mesh["u"].min(), fields.mesh["u"].max()
    margin = 1e-3 * (high - low)
    levels = [v for v in MaxNLocator(10).tick_values(low, high) if low + margin < v < high - margin]
    lines = level_set(surface, "u", levels)
    if lines.n_cells:
        lines = above(lines, -lines["contact"], -0.5)
    return Layer(lines, "#3d6185", width=0.35)


def contact_layers(fields: Fields, surface: pv.PolyData) -> list[Layer]:
    """The contact sets on a surface or curve, and the free boundary round them."""
    sets = [
        Layer(above(surface, surface[f"on_{s}"], 0.5), CONTACT[s], width=3) for s in fields.touched
    ]
    return sets if surface.n_lines else [*sets, free_boundary(surface)]


def free_boundary(surface: pv.PolyData) -> Layer:
    return Layer(level_set(surface, "contact", [0.5]), INK, width=0.45)


def painted(fields: Fields, surface: pv.PolyData) -> list[Layer]:
    """A surface or curve coloured by u, with its contact sets."""
    if surface.n_cells == 0:
        return []
    if fields.on_boundary_only and fields.tdim == 2:
        rim = outline(surface)
        held = Layer(above(rim, fields.bounded(rim), 0.99), OBSTACLE, width=3)
        membrane = Layer(surface, height_colours(fields))
        return [membrane, isolines(fields, surface), held, *contact_layers(fields, rim)]
    free = Layer(above(surface, -surface["contact"], -0.5), height_colours(fields), width=2)
    lines = [] if surface.n_lines else [isolines(fields, surface)]
    return [free, *lines, *contact_layers(fields, surface)]


def solution(fields: Fields) -> Scene:
    if fields.tdim == 3:
        return _solid(fields)
    if fields.flat:
        return _membrane(fields)
    return Scene([*painted(fields, fields.skin), Layer(outline(fields.skin), INK)], fields.box)


def pressure(fields: Fields) -> Scene:
    """The pressure on a surface in space, or on the boundary of a solid."""
    skin = fields.skin
    layers = [Layer(skin, pressure_colours(fields), width=3), Layer(outline(skin, True), INK)]
    return Scene(layers if skin.n_lines else [*layers, free_boundary(skin)], fields.box)


def _membrane(fields: Fields) -> Scene:
    """The graph of u over its obstacles, with a quarter cut away to show the lower one."""
    skin, u = fields.skin, fields.skin["u"]
    shown = fields.touched or fields.bounds
    reach = np.ptp(u) or 4 * max((np.abs(skin[s] - u).max() for s in shown), default=0.0) or 1.0
    # An obstacle is cut off where it is far from the membrane.
    floor, ceiling = u.min() - 0.3 * reach, u.max() + 0.3 * reach

    graph, layers, heights, box = lifted(skin, u), [], [u], fields.box.copy()
    beneath = "lower" in shown and fields.tdim == 2 and not fields.on_boundary_only
    for side in shown:
        heights.append(np.clip(skin[side], floor, ceiling))
        # A hair's breadth away, or the two surfaces would flicker through each other.
        body = lifted(skin, skin[side] + (4e-3 if side == "upper" else -4e-3) * reach)
        body = outline(body) if fields.on_boundary_only else body
        body = above(body, body[f"has_{side}"], 0.99)
        if body.n_cells:
            body = above(body, np.minimum(body[side] - floor, ceiling - body[side]), 0.0)
        if side == "upper" and body.n_cells > body.n_lines:
            layers.append(Layer(above(body, -body["contact"], -0.5), OBSTACLE, opacity=0.3))
            continue
        if beneath and body.n_cells and np.ptp(skin[side]) == 0:
            # A level floor needs no window: it is drawn wider than the membrane.
            sides = np.ptp(box[:, :2], axis=0)
            box[:, :2] += 0.05 * sides.max() / widening(sides) * np.array([[-1], [1]])
            body, beneath = _plate(box, body.points[0, 2]), False
        layers.append(Layer(body, OBSTACLE, width=3))

    box[:, 2] = min(map(np.min, heights)), max(map(np.max, heights))
    extents = np.ptp(box[:, :2], axis=0)
    wider = widening(extents)
    stretch = 0.45 * (wider @ extents) / fields.tdim / (np.ptp(box[:, 2]) or 1.0)
    scene = Scene([], box, "xyu", (*wider, float(stretch)))
    # An obstacle along the rim lies under the membrane's edge, so look at that from outside.
    eye = _facing(scene, layers[0].mesh) if fields.on_boundary_only else _downhill(scene, graph)
    membrane = painted(fields, graph)
    if beneath and layers[0].mesh.n_cells and (free := membrane[0].mesh).n_cells:
        x, y, _ = ((np.asarray(free.points) - box.mean(axis=0)) * np.sign(eye)).T
        front = np.minimum(x, y)
        kept = above(free, -front, 0.0)
        window = Layer(above(free, front, 0.0), membrane[0].colour, opacity=0.22)
        edge = Layer(outline(kept), INK, width=0.5)
        membrane[:1] = [Layer(kept, membrane[0].colour), window, edge]
    layers += [Layer(outline(graph), INK, width=0.7), *membrane]
    return replace(scene, layers=layers, eye=eye)


def _plate(box: NDArray, height: float) -> pv.PolyData:
    """A level rectangle, in cells small enough for the renderer that sorts them by depth."""
    x, y = np.meshgrid(*np.linspace(box[0, :2], box[1, :2], 120).T)
    return pv.StructuredGrid(x, y, np.full_like(x, height)).extract_surface(algorithm=None)


def _downhill(scene: Scene, graph: pv.PolyData) -> NDArray[np.float64]:
    """A place for the eye: a membrane that slopes away from it would be seen edge-on."""
    points = scene.placed(graph.points)
    slope = np.linalg.lstsq(np.column_stack([points[:, :2], np.ones(len(points))]), points[:, 2])[0]
    return scene.eye * np.append(np.where(slope[:2] * scene.eye[:2] > 0.04, -1.0, 1.0), 1.0)


def _facing(scene: Scene, part: pv.PolyData) -> NDArray[np.float64]:
    centre = scene.placed(np.array(part.center))
    return scene.eye * np.append(np.where(centre[:2] * scene.eye[:2] < -0.01, -1.0, 1.0), 2.2)


def _solid(fields: Fields) -> Scene:
    """The larger part of a solid behind its cut, and the contact region standing out of it."""
    axis, place, section = fields.cut
    scene, skin = Scene([], fields.box), fields.skin
    side = np.sign(round((place - fields.box.mean(axis=0)[axis]) / np.ptp(fields.box[:, axis]), 1))
    eye = scene.eye.copy()
    eye[axis] = abs(eye[axis]) * (side or np.sign(eye[axis]))
    behind = above(skin, np.sign(eye[axis]) * (place - np.asarray(skin.points)[:, axis]), 0.0)
    layers = [*painted(fields, behind), *painted(fields, section)]
    layers += [Layer(outline(skin, True), INK, width=0.5), Layer(outline(section), INK, width=0.7)]
    for bound in [] if fields.on_boundary_only else fields.touched:
        region = level_set(fields.mesh, f"on_{bound}", [0.5])
        if region.n_cells:  # shading shows bumps far smaller than a cell
            region = region.smooth_taubin(
                pass_band=0.02, boundary_smoothing=False, normalize_coordinates=True
            )
        layers.append(Layer(region, CONTACT[bound]))
    return replace(scene, layers=layers, eye=eye)
