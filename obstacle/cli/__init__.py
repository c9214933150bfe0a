"""The command line. Each command is a module with `add_arguments(parser)` and `run(args)`."""

from __future__ import annotations

import argparse
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from importlib import import_module
from io import StringIO

from obstacle import __version__
from obstacle.cli import launch
from obstacle.cli.common import BAD_INPUT, FAULT, INTERRUPTED
from obstacle.errors import InputError

COMMANDS = {
    "solve": "solve a problem and write its results",
    "examples": "list the bundled problems, or print one to start from",
    "info": "list what a mesh file holds",
    "plot": "draw the pictures of stored results",
    "sweep": "solve a problem for every combination of some values",
    "compare": "run FBHF, the paper's iteration, Condat-Vu and Tseng on one problem",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    launch.limit_threads()
    for stream in (sys.stdout, sys.stderr):
        # A name that the terminal cannot show must not cost a finished solve.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Until a command has something to save, SIGTERM is the same as Ctrl-C.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        launch.leave_interactive_job()
        args = _parse(list(sys.argv[1:] if argv is None else argv))
        launch.join_job()
        status: int = import_module(f"obstacle.cli.{args.command}").run(args)
    except InputError as error:
        if launch.is_root():
            print(f"obstacle: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        if launch.is_root():
            print("obstacle: interrupted", file=sys.stderr)
        return launch.abort(INTERRUPTED)
    except MemoryError:
        print("obstacle: error: out of memory; use a coarser mesh or more nodes", file=sys.stderr)
        return launch.abort(FAULT)
    except Exception:
        traceback.print_exc()
        return launch.abort(FAULT)
    finally:
        signal.signal(signal.SIGTERM, previous)
    return status


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="obstacle",
        description="Solve obstacle problems on DOLFINx. Start with: obstacle solve ball --plot",
        epilog="Exit status: 0 converged, 2 bad input, 3 not converged, 130 interrupted.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fbhf-obstacle {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        # An abbreviation that works today would break with the next option that is added.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if argv[:1] == [name]:
            import_module(f"obstacle.cli.{name}").add_arguments(command)
    with ExitStack() as silence:
        if not launch.is_root():
            silence.enter_context(redirect_stdout(StringIO()))
            silence.enter_context(redirect_stderr(StringIO()))
        if not argv:
            parser.print_help(sys.stderr)
            parser.exit(BAD_INPUT)
        return parser.parse_args(argv)
