"""`obstacle plot`: pictures of stored results. It does not load FEniCS."""

import argparse
import sys
from pathlib import Path
from typing import Any

from obstacle.cli.launch import is_root
from obstacle.cli.report import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a folder of results")
    parser.add_argument(
        "--show", action="store_true", help="open the solution in a window instead of drawing files"
    )


def run(args: argparse.Namespace) -> int:
    from obstacle.output import pictures
    from obstacle.output.folder import read_results

    if not is_root():
        return 0
    if args.show:
        pictures.show(read_results(args.folder))
    else:
        say("\n".join(map(str, draw(args.folder))))
    return 0


def draw(folder: Path, painter: Any = None) -> list[Path]:
    """Draw the pictures into `folder`, and tell the user if they could be better."""
    from obstacle.output import pictures

    paths, note = pictures.draw_folder(folder, painter)
    if note:
        print(f"obstacle: note: {note}", file=sys.stderr)
    return paths
