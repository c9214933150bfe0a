"""`obstacle info`: what a mesh file holds, as the solver will see it."""

from __future__ import annotations

import argparse
from pathlib import Path

from obstacle.cli import launch, report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("mesh", metavar="MESH", type=Path, help="a mesh file or a .geo script")
    parser.add_argument(
        "--tags",
        metavar="FILE",
        type=Path,
        action="append",
        default=[],
        help="a file with more groups",
    )


def run(args: argparse.Namespace) -> int:
    # The other ranks have nothing to do or to wait for; the launcher reports this one's status.
    if launch.is_root():
        from obstacle.cli.describe import describe
        from obstacle.mesh.files import read_mesh

        report.say(describe(read_mesh(args.mesh, args.tags), str(args.mesh)))
    return 0
