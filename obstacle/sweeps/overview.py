"""The files that gather a sweep's runs: the table, the ParaView collection and the plot."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from obstacle.output import files, vtk
from obstacle.output import folder as layout
from obstacle.sweeps import table
from obstacle.sweeps.plan import Axes
from obstacle.sweeps.values import are_numbers

TABLE, COLLECTION, PLOT = Path("sweep.csv"), Path("sweep.pvd"), Path("sweep.png")


def check_replaceable(folder: Path) -> None:
    layout.check_replaceable(folder, [TABLE], table.is_ours)
    layout.check_replaceable(folder, [COLLECTION, PLOT])


def drop_drafts(folder: Path) -> None:
    """Remove the half-written files of a sweep that was killed."""
    files.drop_drafts(folder, [TABLE, COLLECTION, PLOT])


def write(folder: Path, axes: Axes, rows: Sequence[table.Row], *, plot: bool) -> None:
    """Bring the files up to date. One that would be empty or out of date is removed."""
    check_replaceable(folder)
    converged = [row for row in rows if row["status"] == "converged"]
    _put(folder / TABLE, table.as_csv(rows) if rows else None)
    _put(folder / COLLECTION, _collection(axes, converged) if converged else None)
    if plot and converged:
        from obstacle.sweeps.figure import png

        _put(folder / PLOT, png(axes, rows))
    else:
        _put(folder / PLOT, None)


def _collection(axes: Axes, rows: Sequence[table.Row]) -> str:
    """ParaView's time is the varied number if there is just one, and otherwise the run's."""
    varied = [key for key, values in axes.items() if len(values) > 1]
    time = varied[0] if len(varied) == 1 and are_numbers(axes[varied[0]]) else "run"
    return vtk.pvd_text(sorted((row[time], row["solution_file"]) for row in rows))


def _put(path: Path, content: str | bytes | None) -> None:
    if content is not None:
        files.write_atomic(path, content)
        return
    with files.writing_to(path):
        path.unlink(missing_ok=True)
