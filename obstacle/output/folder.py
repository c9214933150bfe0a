"""A folder of results: the names in it, which files are ours, and reading them without FEniCS."""

from __future__ import annotations

import csv
import json
import math
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from obstacle.errors import InputError
from obstacle.output import MARK, files
from obstacle.output.series import Columns, read_series
from obstacle.output.vtk import Grid, read_grid

FORMAT = 1
SUMMARY = Path("summary.json")
HISTORY = Path("history.csv")
HISTORY_COLUMNS = {"level": int, "unknowns": int, "step": int, "residual": float, "seconds": float}
PIECES = Path("solution-pieces")
FREE_BOUNDARY = Path("free-boundary.vtp")
COLLECTION, SERIES, STATES = Path("solution.pvd"), Path("series.csv"), Path("solution-states")
UNFINISHED = "unfinished"  # the folder of a running solve's states
PICTURES = {kind: Path(f"{kind}.png") for kind in ("solution", "pressure", "convergence")}
TIME_PICTURES = {kind: Path(f"{kind}.png") for kind in ("history", "free-boundary")}
ACCURACY_PICTURES = {kind: Path(f"{kind}.png") for kind in ("error", "meshes")}
# Where converged results go when a partial one takes their place.
KEPT = Path("last-converged")


class Results(NamedTuple):
    grid: Grid
    summary: dict[str, Any]
    history: list[dict[str, Any]]
    series: Columns | None = None


def solution_file(ranks: int) -> Path:
    return Path("solution.vtu" if ranks == 1 else "solution.pvtu")


def piece_file(rank: int) -> Path:
    return PIECES / f"{rank}.vtu"


def state_file(number: int, ranks: int) -> Path:
    return STATES / f"{number:04}{solution_file(ranks).suffix}"


def state_piece(number: int, rank: int) -> Path:
    return STATES / f"{number:04}-{rank}.vtu"


def result_files(ranks: int, has_time: bool = False) -> list[Path]:
    """The names that a run on so many ranks cannot do without, its later states aside."""
    pieces = map(piece_file, range(ranks if ranks > 1 else 0))
    with_time = [COLLECTION, SERIES, state_file(0, ranks)] if has_time else []
    return [SUMMARY, HISTORY, solution_file(ranks), *pieces, *with_time]


def _is_ours(path: Path) -> bool:
    """Whether a file begins as those that this package writes do."""
    with path.open("rb") as file:
        start = file.read(256)
    if path.name == HISTORY.name:
        return start.startswith(",".join(HISTORY_COLUMNS).encode())
    if path.name == SERIES.name:
        return start.startswith((b"time_step,time,steps,residual,", b"time_step,time\r"))
    marks = (f'"written_by": "{MARK}"', f"<!-- {MARK} -->", f"tEXtSoftware\0{MARK}")
    return any(mark.encode() in start for mark in marks)


def our_files(folder: Path, part: Path = Path()) -> list[Path]:
    """The files of the results in `folder / part`, relative to `folder`."""
    pieces = [PIECES / path.name for path in (folder / part / PIECES).glob("*.vtu")]
    names = [SUMMARY, HISTORY, solution_file(1), solution_file(2), *PICTURES.values()]
    names += [piece for piece in pieces if piece.stem.isdecimal()]
    names += [
        FREE_BOUNDARY,
        COLLECTION,
        SERIES,
        *TIME_PICTURES.values(),
        *ACCURACY_PICTURES.values(),
    ]
    states = (path for path in (folder / part / STATES).glob("*vtu") if path.name[0].isdecimal())
    names += [STATES / path.name for path in states]
    return [
        part / name
        for name in names
        if _in_the_way(folder, part / name) is None and (folder / part / name).exists()
    ]


def check_replaceable(
    folder: Path, names: Iterable[Path], ours: Callable[[Path], bool] = _is_ours
) -> None:
    """Raise InputError if one of `names` cannot be written, or would destroy someone's file.

    `ours` recognises a file that has no room for the mark, such as a table.
    """
    files.check_writable(folder)
    with files.writing_to(folder):
        for name in names:
            # Look again: another writer may be turning the file into a link, and back.
            if all((foreign := _in_the_way(folder, name, ours)) for _ in range(5)):
                raise InputError(
                    f"{foreign} is in the way and obstacle did not write it;"
                    " move it, or choose another folder for the results"
                )


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary of stored results; InputError unless this version can read them."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        reason = f"it has no {SUMMARY}" if folder.is_dir() else "it is not a folder"
        raise InputError(f"{folder} holds no results: {reason}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from error
    number = summary.get("format") if isinstance(summary, dict) else None
    if isinstance(number, int) and number > FORMAT:
        raise InputError(
            f"{path} has format {number} and this version reads up to format {FORMAT};"
            " install a newer fbhf-obstacle"
        )
    if number != FORMAT or not all(
        isinstance(summary.get(key), str) for key in ("status", "solution_file")
    ):
        raise InputError(f"{path} is not the summary of an obstacle solve")
    return summary


def read_results(folder: Path) -> Results:
    """The stored results, whole; InputError names the file that cannot be read."""
    summary = read_summary(folder)
    path = folder / summary["solution_file"]
    try:
        grid = read_grid(path)
        path = folder / HISTORY
        with path.open(newline="", encoding="utf-8-sig") as file:
            history = [
                {key: kind(row[key] or math.nan) for key, kind in HISTORY_COLUMNS.items()}
                for row in csv.DictReader(file)
            ]
        path = folder / SERIES
        series = read_series(path) if "time" in summary else None
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from error
    except KeyError as error:
        raise InputError(f"cannot read {path}: it has no column {error}") from error
    except (ValueError, TypeError, csv.Error) as error:
        raise InputError(f"cannot read {path}: {error}") from error
    return Results(grid, summary, history, series)


def _in_the_way(folder: Path, name: Path, ours: Callable[[Path], bool] = _is_ours) -> Path | None:
    for parent in name.parents[:-1]:
        path = folder / parent
        if path.is_symlink() or (path.exists() and not path.is_dir()):
            return path
    path = folder / name
    with suppress(FileNotFoundError):
        if os.path.lexists(path) and not files.is_switching(folder, name):
            return None if path.is_file() and not path.is_symlink() and ours(path) else path
    return None
