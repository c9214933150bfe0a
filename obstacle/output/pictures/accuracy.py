"""The figure of an error bound that falls from mesh to mesh."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from obstacle.output.pictures.figures import new_figure
from obstacle.output.pictures.scenes import INK, MEMBRANE


def meshes(summary: dict[str, Any]) -> Figure:
    figure = new_figure(summary, 5.8, 4.0)
    rows = [row for row in summary["meshes"] if row["bound"] and np.isfinite(row["bound"])]
    unknowns, bounds = ([row[key] for row in rows] for key in ("unknowns", "bound"))
    axes = figure.subplots()
    axes.loglog(
        unknowns, bounds, color=MEMBRANE, marker="o", markersize=4, label=error_kind(summary)
    )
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


def error_kind(summary: dict[str, Any]) -> str:
    return "bound" if summary.get("error_bound", {}).get("guaranteed") else "estimate"
