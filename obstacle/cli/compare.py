"""`obstacle compare`: the paper's methods on one problem, at equal accuracy."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from obstacle.cli import common, launch, report
from obstacle.errors import InputError
from obstacle.parallel import on_root

_LINE = "{:<28} {:<5} {:>6} {:>10} {:>11} {:>8} {:>8}  {}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_problem_arguments(parser, default_output="results/NAME-compare")
    parser.add_argument(
        "--accuracy",
        metavar="ERROR",
        type=float,
        default=1e-6,
        help="the relative distance in H1 from the discrete solution to stop at (default: 1e-6)",
    )
    parser.epilog = "Methods without aids take thousands of steps; solver.max_steps limits them."


def run(args: argparse.Namespace) -> int:
    from obstacle.output import comparison as output

    if not 1e-10 <= args.accuracy < 1:
        raise InputError(f"--accuracy must lie between 1e-10 and 1, not {args.accuracy:g}")
    comm = launch.world()
    problem = common.load_problem(args, comm)
    folder = (args.output or Path("results", f"{problem.name}-compare")).expanduser()
    on_root(comm, lambda: output.check_replaceable(folder))

    from obstacle.solver.comparison import compare

    say = report.say if comm.rank == 0 and not args.quiet else lambda _: None
    heads = "method", "aids", "steps", "gradients", "PDE solves", "seconds", "error", ""
    entries: list[output.Entry] = []
    with common.signal_guard() as interrupted:
        for entry in compare(problem, comm, args.accuracy, interrupted):
            if not entries:
                say(_LINE.format(*heads).rstrip())
            entries.append(entry)
            say(_line(entry.row, entry.aided))
        stopped = comm.allreduce(interrupted())
        if entries:
            on_root(comm, lambda: output.write(folder, entries))
            say(f"all aids: {entries[0].row['aids']}")
            say(f"results: {folder / output.TABLE}, {folder / output.PLOT}")
    if stopped:
        return common.INTERRUPTED
    # That a rival runs out of steps is a finding, not a failure.
    return 0 if entries[0].row["status"] == "converged" else common.NOT_CONVERGED


def _line(row: Mapping[str, Any], aided: bool) -> str:
    start = row["method"], "all" if aided else "none"
    if row["status"] == "refused":
        return _LINE.format(*start, *"-----", f"refused: {row['reason']}")
    counts = row["steps"], row["gradient_evaluations"], row["pde_solves"]
    remark = "" if row["status"] == "converged" else row["status"].replace("-", " ")
    figures = f"{row['seconds']:.3f}", f"{row['error']:.1e}"
    return _LINE.format(*start, *counts, *figures, remark).rstrip()
