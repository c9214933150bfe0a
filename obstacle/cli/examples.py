"""`obstacle examples`: list the bundled problems, or print one."""

import argparse

from obstacle.cli.launch import is_root
from obstacle.cli.report import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", nargs="?", help="the example to print")


def run(args: argparse.Namespace) -> int:
    from obstacle.problem import example_names, example_text, example_title

    if args.name is None:
        width = max(map(len, example_names()))
        text = "".join(f"{name:{width}}  {example_title(name)}\n" for name in example_names())
    else:
        text = example_text(args.name)
    if is_root():
        say(text, end="")
    return 0
