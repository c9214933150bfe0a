"""`obstacle solve`: solve one problem and write its results."""

import argparse
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from obstacle.cli import common, launch, plot, report
from obstacle.errors import InputError
from obstacle.parallel import on_root


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_problem_arguments(parser, default_output="results/NAME")
    parser.add_argument("--plot", action="store_true", help="draw the pictures too")


def run(args: argparse.Namespace) -> int:
    if not (args.plot and launch.is_root()):
        return _solve(args, None)
    from obstacle.output.pictures import Painter

    with ExitStack() as stack:
        painter = None
        with suppress(InputError):  # it comes again after the solve, when it costs no results
            painter = stack.enter_context(Painter())
        return _solve(args, painter)


def _solve(args: argparse.Namespace, painter: Any) -> int:
    from obstacle.output import folder as layout

    comm = launch.world()
    problem = common.load_problem(args, comm)
    folder = (args.output or Path("results", problem.name)).expanduser()
    has_time = problem.time is not None
    pictures = layout.PICTURES | (layout.TIME_PICTURES if has_time else {}) if args.plot else {}
    if args.plot and problem.accuracy is not None and problem.accuracy.bound:
        pictures |= layout.ACCURACY_PICTURES
    names = [*layout.result_files(comm.size, has_time), *pictures.values()]
    on_root(comm, lambda: layout.check_replaceable(folder, names))

    talks = comm.rank == 0 and not args.quiet
    with report.Progress(talks, lambda: False) as progress, launch.loading():
        progress({"stage": "load"})
        from obstacle import solver
        from obstacle.output.states import recording

    early_notes = report.EarlyNotes(may_print=lambda: comm.rank == 0)
    with (
        common.signal_guard() as interrupted,
        report.Progress(talks, interrupted, early_notes.warn) as progress,
        recording(comm, folder) as recorder,
    ):
        solution = solver.run(
            problem, comm, progress=progress, interrupted=interrupted, recorder=recorder
        )
        progress({"stage": "write"})
        solution.write(folder)

    if comm.rank == 0:
        if talks:
            report.say(report.closing(solution.summary, folder))
        for line in report.warnings(solution.summary, folder, early_notes.printed):
            print(f"obstacle: {line}", file=sys.stderr, flush=True)
        if args.plot and not interrupted():
            try:
                paths = plot.draw(folder, painter)
            except InputError as error:
                print(f"obstacle: the results are written, but: {error}", file=sys.stderr)
            else:
                if talks:
                    report.say(report.row("pictures", ", ".join(map(str, paths))))
    return common.EXIT_STATUS[solution.status]
