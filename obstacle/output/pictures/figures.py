"""The figures, laid out by matplotlib."""

from __future__ import annotations

from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from obstacle.output import MARK
from obstacle.output.pictures import scenes
from obstacle.output.pictures.geometry import Fields, above, outline, simplices
from obstacle.output.pictures.renderers import Renderer
from obstacle.output.pictures.scenes import CONTACT, INK, MEMBRANE, OBSTACLE, Colours, Layer

_PRESSURE = "contact pressure"


class _Ticks(ScalarFormatter):
    """A common power of ten is set as a formula. The ticks are plain text, which is far quicker."""

    def __init__(self) -> None:
        super().__init__(useMathText=True)
        self.set_powerlimits((-3, 5))

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos).removeprefix(r"$\mathdefault{").removesuffix("}$")


def title(summary: dict[str, Any]) -> str:
    status = "" if summary["status"] == "converged" else f" ({summary['status']})"
    name = summary.get("name")
    moment = f", t = {summary['time']['end']:.6g}" if "time" in summary else ""
    return f"{f'{name}, ' if name else ''}{summary['unknowns']:,} unknowns{moment}{status}"


def encode(figure: Figure, kind: str = "png") -> bytes:
    """The figure as a file's content, marked as ours."""
    content = BytesIO()
    mark = {"Software" if kind == "png" else "Creator": MARK}
    quick = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
    # Left to find the layout and the margins itself, savefig would draw everything twice.
    figure.set_dpi(180)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    figure.set_layout_engine(None)
    box = figure.get_tightbbox().padded(0.1)
    figure.savefig(content, format=kind, dpi=180, metadata=mark, bbox_inches=box, **quick)
    return content.getvalue()


def load_fonts() -> None:
    """The first formula in a figure is slow, and that time can pass while waiting."""
    (figure := Figure((1, 1))).text(0, 0, "$u$ 1")
    encode(figure)


def solution(fields: Fields, summary: dict[str, Any], render: Renderer) -> Figure:
    if fields.tdim == 1 and fields.flat:
        figure = new_figure(summary, 6.4, 4.0)
        _profile(figure.subplots(), fields)
        return figure
    figure = new_figure(summary, 10.0, 4.6)
    in_space = fields.tdim < 3 and not fields.flat
    left, right = figure.subplots(1, 2, width_ratios=[1.0 if in_space else 1.45, 1.0])
    scene = scenes.solution(fields)
    render(left, scene)
    if in_space:
        render(right, scene.from_behind())
    else:
        surface = fields.cut[2] if fields.tdim == 3 else fields.skin
        plan(
            right,
            fields,
            [Layer(outline(surface), INK, width=0.7), *scenes.painted(fields, surface)],
        )
    _colour_bar(right, scenes.height_colours(fields), "$u$")

    both = len(fields.bounds) == 2
    keys = [
        Patch(color=CONTACT[side], label=f"contact with the {side} obstacle" if both else "contact")
        for side in fields.touched
    ]
    if keys and fields.tdim - fields.on_boundary_only > 1:
        keys.append(Line2D([], [], color=INK, linewidth=0.9, label="free boundary"))
    if any(layer.colour == OBSTACLE and layer.mesh.n_cells for layer in scene.layers):
        keys.append(Patch(color=OBSTACLE, label="obstacle"))
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure


def pressure(fields: Fields, summary: dict[str, Any], render: Renderer) -> Figure:
    colours = scenes.pressure_colours(fields)
    if (fields.tdim < 3 and not fields.flat) or (fields.tdim == 3 and fields.on_boundary_only):
        figure, scene = new_figure(summary, 10.0, 4.6), scenes.pressure(fields)
        front, axes = figure.subplots(1, 2)
        render(front, scene)
        render(axes, scene.from_behind())
        _colour_bar(axes, colours, _PRESSURE)
        return figure

    figure = new_figure(summary, 5.8, 4.6)
    axes = figure.subplots()
    surface = fields.cut[2] if fields.tdim == 3 else fields.skin
    rim = outline(surface)
    if fields.tdim == 1 or fields.on_boundary_only:
        curve = surface
        if fields.on_boundary_only:
            curve = above(rim, fields.bounded(rim), 0.999)
        extents = np.ptp(curve.points, axis=0) if curve.n_cells else np.ones(3)
        if np.count_nonzero(extents > 1e-2 * extents.max()) == 1:  # a straight piece: a line plot
            along = np.asarray(curve.points)[:, extents.argmax()]
            x, p = along[np.argsort(along)], curve["pressure"][np.argsort(along)]
            axes.fill_between(x, p, color=CONTACT["lower"], alpha=0.25, linewidth=0)
            axes.plot(x, p, color=CONTACT["lower"])
            axes.set(xlabel=f"${'xyz'[extents.argmax()]}$", ylabel=_PRESSURE, xlim=(x[0], x[-1]))
            return figure
        layers = [Layer(rim, INK, width=0.7), Layer(curve, colours, width=4)]
    else:
        contact = Layer(above(surface, surface["contact"], 0.5), colours)
        layers = [contact, Layer(rim, INK, width=0.7), scenes.free_boundary(surface)]
    plan(axes, fields, layers)
    _colour_bar(axes, colours, _PRESSURE)
    return figure


def convergence(history: list[dict[str, Any]], summary: dict[str, Any]) -> Figure:
    figure = new_figure(summary, 5.8, 4.0)
    axes = figure.subplots()
    rows = [row for row in history if 0 < row["residual"] < np.inf]
    steps, residuals = [row["step"] for row in rows], [row["residual"] for row in rows]
    marker = "o" if len(rows) <= 60 else ""
    axes.plot(
        steps, residuals, color=MEMBRANE, marker=marker, markersize=4, label=summary["method"]
    )
    if rows:
        axes.set_yscale("log")
    tolerance = summary.get("problem", {}).get("solver", {}).get("tolerance")
    if isinstance(tolerance, float):
        axes.axhline(tolerance, color=INK, linestyle="--", linewidth=0.8, label="tolerance")
    axes.set(xlabel="step on the finest mesh", ylabel="residual")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    return figure


def new_figure(summary: dict[str, Any], width: float, height: float) -> Figure:
    figure = Figure((width, height), layout="constrained")
    figure.suptitle(title(summary), fontsize=11, parse_math=False)
    return figure


def _colour_bar(axes: Axes, colours: Colours, label: str) -> None:
    unit = 0.04 * max(axes.get_box_aspect() or 1.0, 1.0)  # as wide beside a narrow domain
    height = 1.0 if axes.axison else 0.7
    bar = axes.inset_axes((1 + 1.2 * unit, (1 - height) / 2, unit, height))
    axes.figure.colorbar(colours.scale, cax=bar, extend=colours.extend, format=_Ticks())
    bar.set_ylabel(label, rotation=90 if label == _PRESSURE else 0, va="center", labelpad=12)


def _profile(axes: Axes, fields: Fields) -> None:
    """u and its obstacles over an interval."""
    mesh = fields.mesh
    order = np.argsort(mesh.points[:, 0])
    x, u = np.asarray(mesh.points)[order, 0], mesh["u"][order]
    axes.plot(x, u, color=MEMBRANE, linewidth=2, label="$u$", zorder=3)
    margin = 0.3 * np.ptp(u) or 1.0
    heights = np.concatenate([u, *(mesh[side] for side in fields.bounds)])
    limits = {
        "lower": max(heights.min(), u.min() - margin) - 0.2 * margin,
        "upper": min(heights.max(), u.max() + margin) + 0.2 * margin,
    }
    for side in fields.bounds:
        bound = np.where(mesh[f"has_{side}"] > 0, mesh[side], np.nan)[order]
        edge = (np.minimum if side == "lower" else np.maximum)(bound, limits[side])
        label = "obstacle" if side == fields.bounds[0] else None
        axes.fill_between(x, bound, edge, color=OBSTACLE, linewidth=0, label=label)
    for side in fields.touched:
        on = mesh[f"on_{side}"][order] > 0.5
        alone = on & ~np.r_[False, on[:-1]] & ~np.r_[on[1:], False]
        label = f"contact with the {side} obstacle" if len(fields.bounds) == 2 else "contact"
        style = {"color": CONTACT[side], "zorder": 4, "clip_on": False, "in_layout": False}
        axes.plot(x, np.where(on, u, np.nan), linewidth=3, label=label, **style)
        axes.plot(x[alone], u[alone], "o", **style)
    axes.set(xlabel="$x$", ylabel="$u$", xlim=(x[0], x[-1]), ylim=tuple(limits.values()))
    axes.figure.legend(loc="outside lower center", ncols=4, frameon=False)


def plan(axes: Axes, fields: Fields, layers: list[Layer]) -> None:
    """Flat layers seen from above; of a solid, its cut."""
    plane = [0, 1]
    if fields.tdim == 3:
        normal, place, _ = fields.cut
        plane = [axis for axis in range(3) if axis != normal]
        axes.set_title(f"cut at ${'xyz'[normal]}$ = {place:.4g}", fontsize=10)
    for layer in layers:
        if layer.mesh.n_cells == 0:
            continue
        mesh = layer.mesh.triangulate(pass_lines=True)
        points, colour = np.asarray(mesh.points)[:, plane], layer.colour
        triangles, segments = simplices(mesh)
        if len(segments):
            if isinstance(colour, Colours):
                colour = colour.scale.to_rgba(mesh[colour.array][segments].mean(axis=1))
            lines = LineCollection(points[segments], colors=colour, linewidths=layer.width)
            lines.set(capstyle="round", clip_on=False, zorder=3)
            axes.add_collection(lines)
        elif isinstance(colour, Colours):
            style = {"cmap": colour.scale.cmap, "norm": colour.scale.norm, "rasterized": True}
            axes.tripcolor(*points.T, triangles, mesh[colour.array], shading="gouraud", **style)
        else:
            axes.add_collection(
                PolyCollection(
                    points[triangles],
                    color=colour,
                    linewidths=0,
                    antialiased=False,
                    rasterized=True,
                )
            )
    (left, right), (bottom, top) = fields.box.T[plane]
    axes.set(xlim=(left, right), ylim=(bottom, top))
    width, height = (sides := np.array([right - left, top - bottom])) * scenes.widening(sides)
    axes.set_box_aspect(np.clip(height / width, 0.25, 4.0))
    axes.xaxis.set_major_formatter(_Ticks())
    axes.yaxis.set_major_formatter(_Ticks())
    axes.set(xlabel=f"${'xyz'[plane[0]]}$", ylabel=f"${'xyz'[plane[1]]}$")
    axes.locator_params(nbins=5, steps=[1, 2, 5])
    axes.spines[:].set_color("#c9c9c9")
