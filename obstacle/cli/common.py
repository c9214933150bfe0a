"""What the commands that solve have in common: arguments, loading, signals and exit statuses."""

from __future__ import annotations

import argparse
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from obstacle.parallel import together

if TYPE_CHECKING:
    from mpi4py import MPI

    from obstacle.problem import Problem

FAULT = 1
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130
EXIT_STATUS = {"converged": 0, "not-converged": NOT_CONVERGED, "interrupted": INTERRUPTED}


def add_problem_arguments(parser: argparse.ArgumentParser, default_output: str) -> None:
    """Add PROBLEM, --set, -o and --quiet, as `problem`, `overrides`, `output` and `quiet`."""
    parser.add_argument("problem", metavar="PROBLEM", help="a TOML file or a bundled example")
    parser.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        type=Path,
        help=f"folder for the results (default: {default_output})",
    )
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        dest="overrides",
        action="append",
        default=[],
        help="override a key of the problem, as in --set mesh.refine=6; may be repeated",
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="print only what goes wrong")


def load_problem(args: argparse.Namespace, comm: MPI.Comm) -> Problem:
    """The problem that the arguments name, with its overrides; an error is raised on all ranks."""
    from obstacle.problem import load, parse_override

    with together(comm):
        problem = load(args.problem, dict(map(parse_override, args.overrides)))
    return problem


@contextmanager
def signal_guard() -> Iterator[Callable[[], bool]]:
    """Turn SIGINT and SIGTERM into a flag of this rank; yields the function that reads it.

    A second Ctrl-C gives up at once.
    """
    first: float | None = None

    def note(number: int, _: object) -> None:
        nonlocal first
        if first is None:
            first = time.monotonic()
        # `timeout` and some launchers deliver one signal twice, which is not the user insisting.
        elif number == signal.SIGINT and time.monotonic() - first > 0.5:
            raise KeyboardInterrupt

    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: first is not None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
