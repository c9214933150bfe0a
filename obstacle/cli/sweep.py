"""`obstacle sweep`: solve a problem for every combination of some values."""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from obstacle.cli import common, launch, report

if TYPE_CHECKING:
    from obstacle.sweeps.plan import Axes, Run
    from obstacle.sweeps.runner import Sweep
    from obstacle.sweeps.table import Row

_MOST_FAILURES_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_problem_arguments(parser, default_output="results/NAME-sweep")
    parser.add_argument(
        "--vary",
        metavar="KEY=A,B,C",
        action="append",
        required=True,
        help="a key and its values; an item may be a range, FIRST:LAST[:STEP],"
        " linspace(FIRST,LAST,COUNT) or geomspace(FIRST,LAST,COUNT); may be repeated",
    )
    parser.add_argument(
        "--ranks-per-run",
        metavar="N",
        type=int,
        help="under mpirun, solve each run on at least N ranks (default: 1)",
    )
    parser.epilog = "The same command resumes a sweep that was stopped."


def run(args: argparse.Namespace) -> int:
    from obstacle.problem import parse_override
    from obstacle.sweeps.values import parse_vary

    vary, overrides = list(map(parse_vary, args.vary)), dict(map(parse_override, args.overrides))
    folder = args.output or Path("results", f"{Path(args.problem).stem}-sweep")
    comm = launch.world()

    from obstacle.sweeps import store
    from obstacle.sweeps.runner import Sweep

    talks = comm.rank == 0 and not args.quiet
    with (
        common.signal_guard() as interrupted,
        Sweep(args.problem, vary, overrides, folder, comm, args.ranks_per_run) as sweep,
    ):

        def announce(run: Run, count: int) -> None:
            if not args.quiet:
                report.say(_line(run, count, len(sweep.runs)))

        if talks:
            if kept := sum(each.summary is not None for each in sweep.runs):
                report.say(f"{kept} of {len(sweep.runs)} runs are already in {sweep.folder}")
            unreadable = [each for each in sweep.runs if each.reason is not None]
            for count, each in enumerate(unreadable, kept + 1):
                announce(each, count)
        early_notes = report.EarlyNotes(may_print=partial(store.claim_warning, sweep.folder))
        watch = partial(report.Progress, talks, interrupted, early_notes.warn)
        rows = sweep.finish(watch, announce, interrupted)
        told = [note for printed in comm.allgather(early_notes.printed) for note in printed]

    if talks:
        report.say("\n".join([*_orders(sweep.axes, rows), *_closing(sweep, rows)]))
    if comm.rank == 0:
        for line in _warnings(sweep, rows, told):
            print(f"obstacle: {line}", file=sys.stderr)
    statuses = {row["status"] for row in rows}
    if len(rows) < len(sweep.runs):
        return common.INTERRUPTED
    if statuses == {"failed"}:
        return common.BAD_INPUT
    return 0 if statuses == {"converged"} else common.NOT_CONVERGED


def _line(run: Run, count: int, total: int) -> str:
    from obstacle.sweeps.values import label

    outcome = "failed"
    if (summary := run.summary) is not None:
        outcome = f"{summary['status'].replace('-', ' ')}, {summary['steps']:,} step(s)"
        outcome += f", energy {summary['energy']:.10g}, {summary['seconds']['total']:.2f} s"
    return f"[{count:{len(str(total))}}/{total}] {label(run.values)}: {outcome}"


def _orders(axes: Axes, rows: Sequence[Row]) -> list[str]:
    """The table of errors and orders of convergence, if there are any."""
    from obstacle.sweeps.plan import refine_key
    from obstacle.sweeps.table import NORMS

    if not any(row.get("order.h1") is not None for row in rows):
        return []
    keys = sorted(axes, key=lambda key: key == refine_key(axes))
    formats = dict.fromkeys(keys, "") | {"unknowns": ","}
    for norm in NORMS:
        formats |= {f"error.{norm}": ".3e", f"order.{norm}": ".2f"}

    def place(row: Row) -> list[Any]:
        return [axes[key].index(row[key]) for key in keys]

    cells = [list(formats)] + [
        [
            "" if row[column] is None else format(row[column], form)
            for column, form in formats.items()
        ]
        for row in sorted(rows, key=place)
        if row["status"] == "converged"
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["", *("  ".join(map(str.rjust, line, widths)).rstrip() for line in cells), ""]


def _closing(sweep: Sweep, rows: Sequence[Row]) -> list[str]:
    from obstacle.sweeps.overview import COLLECTION, PLOT, TABLE

    counts = Counter(row["status"].replace("-", " ") for row in rows)
    counts["not run"] = len(sweep.runs) - len(rows)
    outcome = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    names = {"table": TABLE, "plot": PLOT, "ParaView": COLLECTION}
    paths = {what: sweep.folder / name for what, name in names.items()}
    written = [report.row(what, str(path)) for what, path in paths.items() if path.exists()]
    return [f"sweep: {outcome}", *written]


def _warnings(sweep: Sweep, rows: Sequence[Row], told: Sequence[str]) -> list[str]:
    """What must be said even in a quiet sweep. Runs that fail for one reason share a line."""
    from obstacle.sweeps.values import label

    notes = (note for run in sweep.runs if run.summary for note in run.summary.get("notes", ()))
    lines = report.note_lines(notes, told)
    failures: dict[str, list[Run]] = {}
    for row in rows:
        if row["reason"] is not None:
            failures.setdefault(row["reason"], []).append(sweep.runs[row["run"] - 1])
    for reason, (first, *more) in list(failures.items())[:_MOST_FAILURES_SHOWN]:
        also = f" and {len(more):,} more" if more else ""
        lines.append(f"run {first.number} ({label(first.values)}){also}: {reason}")
    if len(failures) > _MOST_FAILURES_SHOWN:
        lines.append("the table gives the reasons for the other failures")
    if len(rows) < len(sweep.runs):
        lines.append("interrupted; the same command resumes the sweep")
    return lines
