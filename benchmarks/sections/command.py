"""The whole command, from start-up to written files, beside the least a DOLFINx script does."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial

from benchmarks.measure import Plan, interleaved, python, stopwatch
from benchmarks.report import Table, Target


def tables(plan: Plan) -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder:
        yield _small(plan, folder)
        yield _large(plan, folder)


def _small(plan: Plan, folder: str) -> Table:
    ball = partial(python, "run.py", "solve", "ball", "-o", folder)
    clocks = {
        "import": stopwatch(partial(python, "-c", "from mpi4py import MPI; import dolfinx")),
        "solve": stopwatch(ball),
        "plot": stopwatch(partial(ball, "--plot")),
    }
    interleaved(clocks, 1)
    seconds = interleaved(clocks, 2 * plan.runs + 1)
    seconds["plot"] -= seconds["solve"]
    rows = [{"command": "import dolfinx", "seconds": seconds["import"]}] + [
        {
            "command": label,
            "seconds": seconds[name],
            "time / import": Target(seconds[name] / seconds["import"], at_most=2),
        }
        for name, label in (("solve", "obstacle solve ball"), ("plot", "what --plot adds"))
    ]
    return Table("The whole command on a bundled example", rows)


def _large(plan: Plan, folder: str) -> Table:
    rows = []
    square, cube = plan.size(1025, 257), plan.size(65, 17)
    for name, nodes, dimension in (("ball", square, 2), ("radial-3d", cube, 3)):
        mesh = [f"--set=mesh.cells={[8] * dimension}"]
        mesh.append(f"--set=mesh.refine={((nodes - 1) // 8).bit_length() - 1}")
        clocks = {
            "ours": stopwatch(partial(python, "run.py", "solve", name, *mesh, "-o", folder)),
            "bare": stopwatch(partial(python, "-m", "benchmarks.bare_dolfinx", nodes, dimension)),
        }
        interleaved(clocks, 1)
        seconds = interleaved(clocks, plan.runs)
        ratio = Target(seconds["ours"] / seconds["bare"], at_most=0.8)
        rows.append({"problem": name, "nodes": nodes**dimension, **seconds, "ours / bare": ratio})
    note = "The bare DOLFINx script only builds the mesh and assembles one matrix."
    return Table("The whole command on a fine mesh", rows, note)
