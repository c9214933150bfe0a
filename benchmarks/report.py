"""Tables of measurements and targets, as Markdown."""

from __future__ import annotations

import os
import platform
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from obstacle.backend import PETSc, dolfinx


@dataclass(frozen=True)
class Target:
    """A measured value that should be at most, or at least, a limit."""

    value: float
    at_most: float | None = None
    at_least: float | None = None

    def text(self, verdict: bool) -> str:
        if not verdict:
            return _cell(self.value)
        if self.at_most is not None:
            limit, met = f"≤ {self.at_most:.3g}", self.value <= self.at_most
        else:
            limit, met = f"≥ {self.at_least:g}", self.value >= (self.at_least or 0)
        return f"{_cell(self.value)} ({limit}: {'met' if met else '**missed**'})"


type Row = Mapping[str, object]


@dataclass(frozen=True)
class Table:
    title: str
    rows: Sequence[Row]
    note: str = ""


def markdown(table: Table, verdicts: bool) -> str:
    columns = list(dict.fromkeys(column for row in table.rows for column in row))
    cells = [columns, ["---"] * len(columns)]
    for row in table.rows:
        values = (row.get(column, "") for column in columns)
        cells.append([v.text(verdicts) if isinstance(v, Target) else _cell(v) for v in values])
    lines = (f"| {' | '.join(line)} |" for line in cells)
    return "\n".join([f"### {table.title}", "", *lines, "", table.note]).rstrip()


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; DOLFINx {dolfinx.__version__}, PETSc {petsc}"


def _cell(value: object) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if 0 < abs(value) < 1e-3:
        return f"{value:.2e}"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"
