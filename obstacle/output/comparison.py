"""The table and the plot of `obstacle compare`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from obstacle.output import MARK, NO_LATEX, files
from obstacle.output import folder as layout
from obstacle.output.tables import csv_text

TABLE, PLOT = Path("compare.csv"), Path("compare.png")
_COLUMNS = "method,aids,status,steps,gradient_evaluations,pde_solves,seconds,error,reason"


@dataclass
class Entry:
    """One method's row of the table, and its error after each step."""

    row: dict[str, Any]
    aided: bool
    errors: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)


def check_replaceable(folder: Path) -> None:
    layout.check_replaceable(folder, [TABLE], _is_our_table)
    layout.check_replaceable(folder, [PLOT])


def write(folder: Path, entries: Sequence[Entry]) -> None:
    table = csv_text(_COLUMNS.split(","), (entry.row for entry in entries))
    from matplotlib import rc_context

    with rc_context(NO_LATEX):
        plot = _png(entries)
    with files.writing_to(folder), files.staging(folder) as stage:
        (stage / TABLE).write_bytes(table.encode())
        (stage / PLOT).write_bytes(plot)
        files.switch(folder, (), TABLE)


def _is_our_table(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_COLUMNS)) == _COLUMNS.encode()


def _png(entries: Sequence[Entry]) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.9), layout="constrained")
    by_solves, by_time = figure.subplots(1, 2, sharey=True)
    for k, entry in enumerate(entries):
        if not entry.errors:
            continue
        steps = np.arange(1, len(entry.errors) + 1)
        style = {
            "color": f"C{k % 5}",
            "linestyle": "-" if entry.aided else "--",
            "marker": "os^vD"[k % 5] if entry.aided else None,
            "markerfacecolor": "none",
            "linewidth": 1.3,
        }
        label = entry.row["method"] + (", all aids" if entry.aided else ", no aids")
        errors = np.maximum(entry.errors, 1e-16)
        by_solves.loglog(steps * entry.row["pde_solves"] / steps[-1], errors, label=label, **style)
        by_time.loglog(entry.seconds, errors, **style)
    by_solves.set(xlabel="PDE solves on the finest mesh", ylabel="relative error in $H^1$")
    by_time.set(xlabel="seconds, with set-up and coarse levels")
    for panel in (by_solves, by_time):
        panel.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    content = BytesIO()
    figure.savefig(content, format="png", dpi=130, metadata={"Software": MARK})
    return content.getvalue()
