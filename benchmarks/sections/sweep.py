"""One sweep beside as many separate commands."""

from __future__ import annotations

import csv
import json
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measure import Plan, example, python, stopwatch
from benchmarks.report import Table, Target


def tables(plan: Plan) -> Iterator[Table]:
    nodes, count = plan.size(257, 65), plan.size(20, 2)
    twists = [1 + k / 2 for k in range(count)]
    mesh = ("--set", f"mesh.refine={example('torsion', nodes).refine}")
    with tempfile.TemporaryDirectory() as name:
        single, swept = Path(name, "single"), Path(name, "sweep")
        energies = []

        def solve(c: float) -> None:
            python("run.py", "solve", "torsion", *mesh, "--set", f"parameters.c={c}", "-o", single)
            energies.append(json.loads((single / "summary.json").read_text())["energy"])

        solve(twists[0])
        energies.clear()
        # The sweep runs between the two halves of the separate commands.
        vary = "parameters.c=" + ",".join(map(str, twists))
        sweep = partial(python, "run.py", "sweep", "torsion", *mesh, "--vary", vary, "-o", swept)
        separate = sum(stopwatch(partial(solve, c))() for c in twists[: count // 2])
        together = stopwatch(sweep)()
        separate += sum(stopwatch(partial(solve, c))() for c in twists[count // 2 :])
        with (swept / "sweep.csv").open(encoding="utf-8-sig", newline="") as file:
            found = [float(row["energy"]) for row in csv.DictReader(file)]
    difference = max(abs(a / b - 1) for a, b in zip(found, energies, strict=True))
    row = {
        "separate commands": separate,
        "sweep": together,
        "ratio": Target(together / separate, at_most=0.333),
        "largest relative difference in energy": difference,
    }
    yield Table(f"A sweep of torsion over {count} values, {nodes}² nodes", [row], "One run each.")
