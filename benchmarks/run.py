"""Time the solver beside PETSc's, and print the ratios as Markdown tables.

    python benchmarks/run.py [--quick] [--only SECTION...] [--runs N] [--plot [FILE]]

Our clock is the summary's `seconds.solve`: Galerkin products, algebraic coarsening, smoother
set-up and every level. It leaves out meshing, the table of parents that refinement leaves (the
geometric prolongation), assembly of the finest matrices, and compilation.

A peer's clock covers creating its solvers, their reduced and Galerkin matrices, factorisations
and smoother set-up, on every grid of its sequence. It leaves out the DMDAs, their interpolation
and injection matrices, and assembling matrices and data on all grids. For the minimal surface
both clocks cover assembling derivatives of the energy.

Both sides end within 1e-8, relative in H1, of a tightly solved discrete reference, and the
distances are printed. Each peer is the fastest of several settings, found anew in every run, and
stops at its first iterate that is accurate enough, which no user could know. We stop at the
default tolerance, or at a tighter one where that is needed. A time is the median of interleaved
runs after a warm-up.
"""

from __future__ import annotations

import argparse
import os
import sys
import time
from importlib import import_module
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
SECTIONS = (
    "headline",
    "usual",
    "discretisation",
    "unstructured",
    "files",
    "scaling",
    "ranks",
    "command",
    "kinds",
    "sweep",
    "loop",
    "heston",
    "accuracy",
)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="small meshes and no verdicts")
    parser.add_argument(
        "--only", nargs="*", choices=SECTIONS, metavar="SECTION", help=", ".join(SECTIONS)
    )
    parser.add_argument("--runs", type=int, help="timed runs (default: 3, or 1 with --quick)")
    parser.add_argument(
        "--plot",
        nargs="?",
        type=Path,
        const=CHECKOUT / "docs" / "images" / "time-against-unknowns.png",
        metavar="FILE",
        help="draw time against unknowns; an empty --only skips the tables",
    )
    args = parser.parse_args()
    if args.runs is not None and args.runs < 1:
        parser.error("--runs must be at least 1")

    sys.path[0] = str(CHECKOUT)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    from benchmarks.measure import Plan
    from benchmarks.report import machine, markdown

    plan = Plan(quick=args.quick, runs=args.runs or (1 if args.quick else 3))
    print(f"{machine()}. Seconds, median of {plan.runs}.", flush=True)
    for name in SECTIONS if args.only is None else args.only:
        start = time.perf_counter()
        for table in import_module(f"benchmarks.sections.{name}").tables(plan):
            print(f"\n{markdown(table, verdicts=not plan.quick)}", flush=True)
        print(f"[{name} took {time.perf_counter() - start:.0f} s]", file=sys.stderr)
    if args.plot is not None:
        import_module("benchmarks.figure").draw(plan, args.plot)


if __name__ == "__main__":
    main()
