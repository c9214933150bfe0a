"""The whole command, from start-up to written files, beside the least a DOLFINx script does."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial

from benchmarks.measure import EXAMPLES, Plan, example, interleaved, python, stopwatch
from benchmarks.report import Row, Table, Target

_BARE = "bare DOLFINx script"


def tables(plan: Plan) -> Iterator[Table]:
    nodes, names = plan.size(1025, 257), EXAMPLES[: plan.size(2, 1)]
    with tempfile.TemporaryDirectory() as folder:

        def solve(name: str, nodes: int, **variables: str) -> str:
            refine = f"mesh.refine={example(name, nodes).refine}"
            return python(
                "run.py", "solve", name, "--set", refine, "-o", folder, variables=variables
            )

        bare = partial(python, "-m", "benchmarks.bare_dolfinx")
        bare(3)
        for name in names:
            solve(name, 129)
        # Without a C compiler any new form would fail, and Numba reports what it adds to its cache.
        compiled = solve(names[0], 257, CC="false", NUMBA_DEBUG_CACHE="1").count("data saved")
        clocks = {name: stopwatch(partial(solve, name, nodes)) for name in names}
        clocks[_BARE] = stopwatch(partial(bare, nodes))
        clocks["help"] = stopwatch(partial(python, "run.py", "--help"))
        seconds = interleaved(clocks, plan.runs)

    rows: list[Row] = [
        {
            "command": f"obstacle solve {name}",
            "seconds": seconds[name],
            "time / bare": Target(seconds[name] / seconds[_BARE], at_most=2),
        }
        for name in names
    ]
    rows.append({"command": _BARE, "seconds": seconds[_BARE]})
    rows.append({"command": "obstacle --help", "seconds": seconds["help"]})
    note = f"A second run compiled no form and {compiled} kernels."
    yield Table(f"The whole command, {nodes}² nodes", rows, note)
