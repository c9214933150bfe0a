"""The figures of a run's series."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from obstacle.output.pictures.figures import new_figure
from obstacle.output.pictures.scenes import CONTACT, INK, MEMBRANE
from obstacle.output.series import Columns

_MOST_PROBES = 10


def history(series: Columns, summary: dict[str, Any]) -> Figure:
    figure, t = new_figure(summary, 9.0, 5.6), series["time"]
    panels = figure.subplots(2, 2, sharex=True).ravel()
    points = summary["problem"].get("output", {}).get("probes", [])[:_MOST_PROBES]
    columns = {
        "energy": ("energy", MEMBRANE),
        "volume": ("integral of $u$", MEMBRANE),
        "contact_measure": ("size of the contact set", CONTACT["lower"]),
        "contact_force": ("contact force", CONTACT["lower"]),
    }
    if "idle_measure" in series:  # as in the other pictures, that part is left out
        active = series["contact_measure"] - np.nan_to_num(series["idle_measure"])
        series = series | {"contact_measure": active}
    marker = "o" if len(t) < 25 else ""
    for axes, (name, (label, colour)) in zip(panels, columns.items(), strict=True):
        if name == "energy" and points:
            for k, point in enumerate(points):
                place = ", ".join(f"{x:g}" if isinstance(x, float) else x for x in point)
                axes.plot(t, series.get(f"probes.{k}", t), marker=marker, label=f"$u$({place})")
            figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize=9)
            label = "$u$"
        else:
            axes.plot(t, series.get(name, t), color=colour, marker=marker)
        axes.set(ylabel=label, xlim=(0, summary["time"]["end"]))
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(alpha=0.25)
    for axes in panels[2:]:
        axes.set_xlabel("$t$")
    return figure


def free_boundary(series: Columns, summary: dict[str, Any], ends: NDArray[np.float64]) -> Figure:
    """On an interval with these `ends`. A curve breaks where points appear or vanish."""
    figure, t = new_figure(summary, 6.4, 4.0), series["time"]
    axes = figure.subplots()
    fronts = np.array([x for name, x in series.items() if name.startswith("free_boundary.")])
    if fronts.size:
        changes = np.flatnonzero(np.diff(np.isfinite(fronts).sum(axis=0))) + 1
        for times, xs in zip(np.split(t, changes), np.split(fronts, changes, axis=1), strict=True):
            axes.plot(times, xs.T, color=CONTACT["lower"], marker="." if len(times) < 25 else "")
    else:
        axes.text(0.5, 0.5, "no free boundary", color=INK, ha="center", transform=axes.transAxes)
        axes.set_ylim(*ends)
    axes.set(xlabel="$t$", ylabel="$x$ of the free boundary", xlim=(0, summary["time"]["end"]))
    axes.grid(alpha=0.25)
    return figure
