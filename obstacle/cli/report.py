"""What a solve tells the person who waits for it: progress, and a few closing lines."""

from __future__ import annotations

import decimal
import math
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Self

from obstacle.cli import launch

_STAGES = {
    "load": "loading the solver",
    "mesh": "building the mesh",
    "assemble": "assembling",
    "solve": "solving",
    "measure": "measuring the solution",
    "bound": "bounding the error",
    "write": "writing the results",
}


def say(text: str, end: str = "\n") -> None:
    """Print at once. If the reader has left, as `head` does, the run goes on in silence."""
    try:
        print(text + end, end="", flush=True)  # in one piece, because other ranks may write too
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class Progress:
    """Takes the solver's events and shows the latest, once a run is no longer short.

    A terminal gets one line that is rewritten, and a log gets lines at growing intervals. A thread
    keeps the time, because a stage such as compiling sends no events.

    A warning goes to `warn` at once, even if no progress is `shown`.
    """

    def __init__(
        self,
        shown: bool,
        interrupted: Callable[[], bool],
        warn: Callable[[str], None] = lambda note: None,
    ) -> None:
        self._warn = warn
        self._event: Mapping[str, Any] = {"stage": "mesh"}
        self._interrupted = interrupted
        # Open MPI and `srun -u` give each rank a terminal, even when the job's output is a file.
        self._rewind = "\r\033[K" if sys.stdout.isatty() and not launch.is_launched() else ""
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True) if shown else None

    def __call__(self, event: Mapping[str, Any]) -> None:
        if "warning" in event:
            if self._thread is not None:
                say(self._rewind, end="")
            self._warn(event["warning"])
        elif "mesh" not in event:
            self._event = event
        elif self._thread is not None:
            say(self._rewind + _mesh_line(event))

    def __enter__(self) -> Self:
        if self._thread is not None:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        if self._thread is not None:
            self._thread.join()

    def _show(self) -> None:
        started, rewind, terminal = time.monotonic(), self._rewind, bool(self._rewind)
        end = "" if terminal else "\n"
        due, told = 1.0 if terminal else 2.0, False
        while not self._done.wait(0.25):
            elapsed, stopping = time.monotonic() - started, self._interrupted()
            if elapsed >= due or stopping != told:
                state = "stopping; Ctrl-C again gives up" if stopping else self._state()
                say(f"{rewind}{elapsed:4.0f} s  {state}", end)
                due = elapsed if terminal else elapsed + min(max(elapsed / 4, 2.0), 60.0)
                told = stopping
        say(rewind, end="")

    def _state(self) -> str:
        event = self._event
        if "time" in event:
            moment = "time step {time_step:,} of {time_steps:,}, t = {time:.6g}".format(**event)
            is_slow = event.get("seconds", 0) > 1
            return moment + (
                ", step {step}, residual {residual:.1e}".format(**event) if is_slow else ""
            )
        kernels = getattr(sys.modules.get("obstacle.compiled"), "loading", None)
        if event.get("stage") == "load" and kernels and kernels.has_compiled:
            return "compiling the solver, which later runs will find in the cache"
        if "stage" in event:
            return _STAGES.get(event["stage"], event["stage"])
        return "{unknowns:,} unknowns, step {step}, residual {residual:.1e}".format(**event)


class EarlyNotes:
    """Prints the notes that are known before a solve, on the one rank that `may_print` chooses."""

    def __init__(self, may_print: Callable[[], bool]) -> None:
        self._may_print = may_print
        self.printed: list[str] = []

    def warn(self, note: str) -> None:
        if self._may_print():
            self.printed.append(note)
            print(f"obstacle: note: {note}\n", end="", file=sys.stderr, flush=True)


def closing(summary: Mapping[str, Any], folder: Path) -> str:
    """The outcome and the figures that a user looks for first."""
    seconds, ranks = summary["seconds"], summary["ranks"]
    stages = ", ".join(f"{key} {seconds[key]:.2f}" for key in seconds if key != "total")
    reactions = [f"{name}: {force:.6g}" for name, force in summary["reactions"].items()]
    errors = [f"{norm} {error:.3e}" for norm, error in summary.get("error", {}).items()]
    contact = (
        f"{_count(summary['contact_nodes'], 'node')}, measure {summary['contact_measure']:.6g}"
    )
    rows = {
        "unknowns": f"{summary['unknowns']:,} on {_count(ranks, 'rank')}",
        "energy": f"{summary['energy']:.10g}",
        "contact": f"{contact}, {_contact_force(summary)}",
        "reactions": ", ".join(reactions),
        "probes": ", ".join(f"{value:.8g}" for value in summary.get("probes", ())),
        "error": ", ".join(errors),
        "accuracy": _accuracy(summary.get("error_bound")),
        "time": f"{seconds['total']:.2f} s ({stages})",
        "memory": f"{summary['peak_memory_mb']:,.0f} MB",
        "results": f"{folder / 'summary.json'}, {folder / summary['solution_file']}",
    }
    if "time" in summary:
        rows["results"] += f", {folder / 'solution.pvd'}, {folder / 'series.csv'}"
    headline = f"{summary['name']}: {_outcome(summary)} ({summary['method']})"
    return "\n".join([headline, *(row(label, text) for label, text in rows.items() if text)])


def row(label: str, text: str) -> str:
    return f"  {label:<10} {text}"


def note_lines(notes: Iterable[str], told: Iterable[str]) -> list[str]:
    """A line for each note, unless it was `told` before the solve, with whatever figures."""

    def wording(note: str) -> str:
        return re.sub(r"\d[\d.e+-]*", "", note)

    known = set(map(wording, told))
    return [f"note: {note}" for note in dict.fromkeys(notes) if wording(note) not in known]


def warnings(summary: Mapping[str, Any], folder: Path, told: Iterable[str] = ()) -> list[str]:
    """What must be said even in a quiet run."""
    from obstacle.output.folder import KEPT, our_files

    lines = note_lines(summary["notes"], told)
    if summary["status"] != "converged":
        lines.append(f"{_outcome(summary)}; the partial result is in {folder}")
        if our_files(folder, KEPT):
            lines.append(f"the earlier, converged results are in {folder / KEPT}")
    return lines


def _accuracy(bound: Mapping[str, Any] | None) -> str:
    if bound is None:
        return ""
    rounded = _rounded_up if bound["guaranteed"] else float
    size = f"{rounded(bound['absolute']):.3g} in the energy norm"
    if math.isfinite(bound["relative"]):
        size += f", or {rounded(100 * bound['relative']):.3g} % of u's"
    if bound["guaranteed"]:
        proviso = ", if the samples show all of the data" if bound.get("sampled") else ""
        if bound.get("shape"):
            proviso += ", but for an estimate of what the polygon misses of the curves"
        return f"the error is at most {size} (guaranteed{proviso})"
    return f"the error is about {size} (an estimate, not guaranteed: {bound['reason']})"


def _rounded_up(number: float) -> float:
    """To three digits, so that what is printed is a bound too."""
    return float(decimal.Context(3, decimal.ROUND_CEILING).create_decimal(number))


def _mesh_line(row: Mapping[str, Any]) -> str:
    line = f"mesh {row['mesh']:>2}: {row['unknowns']:>10,} unknowns, {_count(row['steps'], 'step')}"
    if row["bound"] is None:
        return line
    kind = "at most" if row["guaranteed"] else "about"
    return f"{line}, error {kind} {_rounded_up(100 * row['bound']):.3g} %"


def _contact_force(summary: Mapping[str, Any]) -> str:
    """Where both obstacles push, the sum would hide them."""
    lower, upper = (summary["contact_forces"][side] for side in ("lower", "upper"))
    if lower and upper:
        return f"forces {lower:.6g} (lower) and {upper:.6g} (upper)"
    return f"force {summary['contact_force']:.6g}"


def _outcome(summary: Mapping[str, Any]) -> str:
    status = summary["status"].replace("-", " ")
    if time := summary.get("time"):
        return (
            f"{status} at t = {time['end']:.6g}, after {_count(time['steps'], 'time step')} of at "
            f"most {_count(time['most_steps'], 'step')}"
        )
    if meshes := summary.get("meshes"):
        status = {"converged": "converged to the target", "not converged": "target not met"}.get(
            status, status
        )
        return f"{status} after {len(meshes):,} mesh{'es' * (len(meshes) > 1)}"
    return f"{status} after {_count(summary['steps'], 'step')}, residual {summary['residual']:.1e}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
