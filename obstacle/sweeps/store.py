"""A sweep's folder. A run's own summary says which run it is, so no list can fall out of step."""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from obstacle import locks
from obstacle.errors import InputError
from obstacle.output import files
from obstacle.output.folder import SUMMARY, read_summary
from obstacle.sweeps.plan import Run
from obstacle.sweeps.values import identity, label
from obstacle.sweeps.variants import Variants

RUNS = Path("runs")
_CLAIMS = Path(".obstacle-claims")


@contextmanager
def occupied(folder: Path) -> Iterator[None]:
    """Keep other sweeps out of `folder`."""
    with ExitStack() as stack:
        with files.writing_to(folder):
            (folder / RUNS).mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(locks.locked(folder / ".obstacle-sweeping", wait=False))
            except locks.BusyError as busy:
                advice = f"; if it has been killed, remove {busy}" if busy.args[0] else ""
                raise InputError(f"another sweep is running in {folder}{advice}") from None
        _drop_claims(folder)
        stack.callback(_drop_claims, folder)
        yield


def claim(folder: Path, run: Run, own: bool) -> bool:
    """Whether this caller is the first to ask for `run`. A message would wait for a busy rank."""
    try:
        (folder / _CLAIMS).mkdir(exist_ok=True)
        (folder / _CLAIMS / str(run.number)).mkdir()
    except FileExistsError:
        return False
    except OSError:  # on a full disk each group keeps to its `own` runs
        return own
    return True


def claim_warning(folder: Path) -> bool:
    """Whether this caller is the first of all groups with a warning to print."""
    try:
        (folder / _CLAIMS).mkdir(exist_ok=True)
        (folder / _CLAIMS / "warning").mkdir()
    except OSError:  # also on a full disk, where the note comes when the sweep ends
        return False
    return True


def tally(folder: Path) -> int | None:
    """Count one more run as ended, and return the count of all groups."""
    with suppress(OSError):
        (folder / _CLAIMS).mkdir(exist_ok=True)
        with (folder / _CLAIMS / "ended").open("ab", buffering=0) as file:
            file.write(b".")
            return file.tell()
    return None


def stamp(run: Run) -> dict[str, Any]:
    """What a run adds to its summary, under the key "sweep"."""
    return {"values": run.values, "fingerprint": run.fingerprint}


def resume(folder: Path, runs: Sequence[Run], variants: Variants) -> None:
    """Give each run its folder, and its summary if it is finished. Refuse another problem's."""
    wanted = {identity(run.values): run for run in runs}
    used = set()
    for path in sorted((folder / RUNS).glob(f"*/{SUMMARY}")):
        if not path.exists():  # a link that a kill left before the first results were in place
            continue
        used.add(path.parent.name)
        summary = read_summary(path.parent)
        stored = summary.get("sweep")
        if not isinstance(stored, dict) or not isinstance(stored.get("values"), dict):
            continue
        run = wanted.get(identity(stored["values"]))
        if difference := _difference(stored, run, runs[0], variants):
            raise InputError(f"{folder} holds {difference}; choose another folder, or remove it")
        if run is not None and run.problem is not None:
            run.folder = path.parent.relative_to(folder)
            run.summary = (
                summary if _is_final(summary, path.parent, run.problem.max_steps) else None
            )
    free = (name for number in count(1) if (name := f"{number:04}") not in used)
    for run in runs:
        if run.folder == Path():
            run.folder = RUNS / next(free)


def look_for_results(folder: Path, runs: Sequence[Run]) -> None:
    """Take up the runs that other ranks have brought to convergence."""
    for run in runs:
        if not run.ended and (folder / _CLAIMS / str(run.number)).exists():
            with suppress(InputError):
                summary = read_summary(folder / run.folder)
                run.summary = summary if summary["status"] == "converged" else None


def _difference(
    stored: dict[str, Any], run: Run | None, first: Run, variants: Variants
) -> str | None:
    values = stored["values"]
    if values.keys() != first.values.keys():
        return f"a sweep over other keys ({', '.join(values)})"
    try:
        # A stored run that is not asked for this time must still belong to this problem.
        problem = run.problem if run is not None else variants.problem(values)
        if problem is None:
            return None
        fingerprint = variants.fingerprint(problem)
    except InputError:
        return None
    if fingerprint is None:
        return (
            "earlier runs, and a problem with Python objects in it cannot be compared with theirs"
        )
    if fingerprint != stored.get("fingerprint"):
        return (
            f"the results of a different problem (for {label(values)}): its settings, its mesh or"
            " one of its tables has changed"
        )
    return None


def _is_final(summary: dict[str, Any], folder: Path, max_steps: int) -> bool:
    if not (folder / summary["solution_file"]).exists():
        return False
    return (
        summary["status"] == "converged" or summary["problem"]["solver"]["max_steps"] >= max_steps
    )


def _drop_claims(folder: Path) -> None:
    shutil.rmtree(folder / _CLAIMS, ignore_errors=True)
