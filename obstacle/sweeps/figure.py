"""The plot of a sweep: the main results against one varied key, a curve for each of the rest."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from io import BytesIO
from statistics import median
from typing import Any

import matplotlib
from matplotlib.axes import Axes as Panel
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from obstacle.output import MARK, NO_LATEX
from obstacle.sweeps.plan import Axes, refine_key
from obstacle.sweeps.table import Row
from obstacle.sweeps.values import are_numbers, identity, label

_RESULTS = {
    "energy": "energy",
    "contact_measure": "size of the contact set",
    "contact_force": "contact force",
    "steps": "steps",
}
_ERRORS = {"error.h1": "error in $H^1$", "error.l2": "error in $L^2$"}
_MOST_IN_LEGEND = 12


@matplotlib.rc_context(NO_LATEX)
def png(axes: Axes, rows: Sequence[Row]) -> bytes:
    """Draw the converged runs, of which there must be one. The others leave gaps."""
    key = refine_key(axes) or ""
    if len(axes.get(key, ())) < 2 or "error.h1" not in rows[0]:
        key = max(reversed(axes), key=lambda key: _merit(axes[key]))
    numeric = are_numbers(axes[key])
    places = {identity(value): value if numeric else k for k, value in enumerate(axes[key])}
    curves = defaultdict(list)
    for row in sorted(rows, key=lambda row: places[identity(row[key])]):
        rest = {name: row[name] for name in axes if name != key and len(axes[name]) > 1}
        curves[label(rest)].append(row)

    results = _RESULTS | (_ERRORS if "error.h1" in rows[0] else {})
    if "probes.0" in rows[0]:
        results = {"probes.0": "$u$ at the first probe", "volume": "integral of $u$"} | results
    figure = Figure(figsize=(1.8 * len(results) + 0.6, 5.8), layout="constrained")
    panels = figure.subplots(2, len(results) // 2, sharex=True).T.ravel()
    for panel, (column, title) in zip(panels, results.items(), strict=True):
        for k, curve in enumerate(curves.values()):
            x = [places[identity(row[key])] for row in curve]
            y = [_value(row, column) for row in curve]
            colour = f"C{k}" if len(curves) <= 10 else matplotlib.cm.viridis(k / len(curves))
            panel.plot(x, y, "o-" if numeric else "o", color=colour, markersize=4)
        panel.set_ylabel(title)
        _scale(panel, column, rows)
    for panel in panels[1::2]:
        _abscissa(panel, key, axes[key])

    if len(curves) > 1:
        stride = math.ceil(len(curves) / _MOST_IN_LEGEND)
        names = [_literal(name, 70) for name in curves][::stride]
        columns = max(1, 90 // (max(map(len, names)) + 8))
        lines = panels[0].lines[::stride]
        figure.legend(lines, names, loc="outside lower center", ncols=columns, frameon=False)
    name = next((row["name"] for row in rows if row.get("name")), "sweep")
    left_out = sum(row["status"] != "converged" for row in rows)
    gaps = f" ({left_out} of {len(rows)} runs failed and are left out)" if left_out else ""
    figure.suptitle(_literal(name, 40) + gaps)

    content = BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        figure.savefig(content, format="png", dpi=150, metadata={"Software": MARK})
    return content.getvalue()


def _merit(values: Sequence[Any]) -> tuple[bool, int]:
    return len(values) > 1 and are_numbers(values), len(values)


def _value(row: Row, column: str) -> float:
    value = row.get(column) if row["status"] == "converged" else None
    return math.nan if value is None else value


def _scale(panel: Panel, column: str, rows: Sequence[Row]) -> None:
    panel.grid(alpha=0.3)
    if column == "steps":
        panel.set_ylim(0, max(1.0, 1.1 * panel.dataLim.y1))
        panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    elif column in _ERRORS and any(_value(row, column) > 0 for row in rows):
        panel.set_yscale("log", nonpositive="mask")
    else:
        panel.ticklabel_format(axis="y", useOffset=False)


def _abscissa(panel: Panel, key: str, values: Sequence[Any]) -> None:
    panel.set_xlabel(_literal(key, 40))
    if not are_numbers(values):
        ticks = list(enumerate(_literal(str(value), 24) for value in values))
        ticks = ticks[:: math.ceil(len(ticks) / _MOST_IN_LEGEND)]
        panel.set_xticks(*zip(*ticks, strict=True), rotation=30, ha="right")
    elif 0 < 50 * min(values) <= max(values) and (
        len(values) < 4 or median(values) < max(values) / 4
    ):
        panel.set_xscale("log")
    elif all(isinstance(value, int) for value in values):
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _literal(text: str, most: int) -> str:
    """A user's text, shortened, and kept from being read as mathematics."""
    text = text.encode(errors="replace").decode()
    return (text if len(text) <= most else f"…{text[1 - most :]}").replace("$", r"\$")
