"""The rows of sweep.csv, with orders of convergence where the mesh is refined."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from obstacle.output.tables import csv_text
from obstacle.sweeps.plan import Axes, Run, others, refine_key
from obstacle.sweeps.values import identity

type Row = dict[str, Any]

NORMS = ("max", "l2", "h1")
_FIRST = ("unknowns", "steps", "residual", "energy", "contact_nodes", "contact_measure")
_NESTED = (
    "contact_forces",
    "contact_measures",
    "error",
    "error_bound",
    "reactions",
    "time",
    "seconds",
)
# Spreadsheets read 1/2 and 3-1 as dates.
_DATE = re.compile(r"\s*[0-9]+(\s*[-/:]\s*[0-9]+)+\s*")
_HEADER = re.compile(rb"(\xef\xbb\xbf)?run,.*,status,reason[,\r\n]")


def rows(axes: Axes, runs: Sequence[Run]) -> list[Row]:
    """A row for each run that has ended. All have the same keys, with None for an empty cell."""
    table = {run: row(run) for run in runs if run.ended}
    if key := refine_key(axes):
        _add_orders(key, table)
    columns = dict.fromkeys(["run", *axes, "status", "reason", *_FIRST])
    found = dict.fromkeys(column for each in table.values() for column in each)
    columns |= {c: None for c in found if c.startswith(("contact_", "error.", "order."))} | found
    return [columns | each for each in table.values()]


def row(run: Run) -> Row:
    result: Row = {"run": run.number, **run.values, "status": "failed", "reason": run.reason}
    if (summary := run.summary) is None:
        return result
    flat = {key: value for key, value in summary.items() if not isinstance(value, dict | list)}
    for name in _NESTED:
        flat |= {f"{name}.{key}": value for key, value in (summary.get(name) or {}).items()}
    flat |= {f"probes.{k}": value for k, value in enumerate(summary.get("probes", ()))}
    # These are the ones reached, and the columns are for the values asked for.
    for key in ("time.end", "time.steps"):
        flat.pop(key, None)
    flat.pop("written_by", None)
    flat["folder"] = run.folder.as_posix()
    flat["solution_file"] = (run.folder / summary["solution_file"]).as_posix()
    if not run.converged:
        residual = math.nan if summary["residual"] is None else summary["residual"]
        flat["reason"] = f"the residual is {residual:.1e} after {summary['steps']:,} step(s)"
        flat["reason"] += f" at t = {summary['time']['end']:.6g}" if "time" in summary else ""
    return result | flat


def as_csv(table: Sequence[Mapping[str, Any]]) -> str:
    text = csv_text(list(table[0]), ({k: _as_text(v) for k, v in r.items()} for r in table))
    # Without the mark Excel misreads accents; with it, some scripts misread the first heading.
    return text if text.isascii() else f"\ufeff{text}"


def is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return _HEADER.match(file.readline(1 << 16)) is not None


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _DATE.fullmatch(value) else value


def _add_orders(key: str, table: dict[Run, Row]) -> None:
    """An order is the bits gained as the cells, or the time steps, are halved."""
    families = defaultdict(list)
    for run, each in table.items():
        if run.converged and run.problem is not None and "error.h1" in each:
            each |= dict.fromkeys(f"order.{norm}" for norm in NORMS)
            time, halvings = run.problem.time, float(run.problem.refine)
            if time is not None and key.lower().startswith("time"):
                halvings = math.log2(time.steps)
            families[identity(others(run.values, key))].append((halvings, each))
    for family in families.values():
        for (low, coarse), (high, fine) in pairwise(sorted(family, key=lambda pair: pair[0])):
            for norm in NORMS:
                before, after = coarse[f"error.{norm}"], fine[f"error.{norm}"]
                if before and after and high > low:
                    fine[f"order.{norm}"] = math.log2(before / after) / (high - low)
