"""Two ranks against one, beside PETSc's own matrix product, and what a step communicates."""

from __future__ import annotations

import gc
import json
import sys
import time
import traceback
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import obstacle
from benchmarks.measure import EXAMPLES, Clock, Plan, child, example, interleaved, stopwatch
from benchmarks.peers.levels import Grid, five_point
from benchmarks.report import Table, Target
from obstacle.backend import MPI, PETSc

_PRODUCT = "PETSc's matrix product"
_PRODUCTS = 100


def tables(plan: Plan) -> Iterator[Table]:
    nodes = plan.size(1025, 257)
    seconds, summaries = child(__name__, nodes, plan.runs, ranks=2)
    rows = []
    for name in (*EXAMPLES, _PRODUCT):
        one, two = seconds[f"{name} 1"], seconds[f"{name} 2"]
        row = {"": name, "one rank": one, "two ranks": two, "speed-up": one / two}
        if summary := summaries.get(name):
            spread = [level["unknowns"] for level in summary["levels"] if level["ranks"] > 1]
            row |= {
                "speed-up": Target(one / two, at_least=1.5),
                "reductions / step": summary["communication"]["reductions_per_step"],
                "exchanges / step": summary["communication"]["exchanges_per_step"],
                "smallest shared level": min(spread),
            }
        rows.append(row)
    note = f"The last row is {_PRODUCTS} products with the five-point matrix, in the same job."
    yield Table(f"Two ranks, {nodes}² nodes", rows, note)


def _measure(nodes: int, runs: int) -> tuple[dict[str, float], dict[str, Any]]:
    summaries: dict[str, Any] = {}

    def solve(problem: obstacle.Problem, comm: MPI.Comm) -> float:
        gc.collect()
        summaries[problem.name] = obstacle.solve(problem, comm=comm).summary
        return summaries[problem.name]["seconds"]["solve"]

    clocks: dict[str, Clock] = {}
    for name in EXAMPLES:
        problem = example(name, nodes)
        for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
            solve(replace(problem, refine=5), comm)
        clocks[f"{name} 1"] = partial(_alone, partial(solve, problem, MPI.COMM_SELF))
        clocks[f"{name} 2"] = partial(solve, problem, MPI.COMM_WORLD)
    clocks[f"{_PRODUCT} 1"] = partial(_alone, _products(nodes, MPI.COMM_SELF))
    clocks[f"{_PRODUCT} 2"] = _products(nodes, MPI.COMM_WORLD)
    return interleaved(clocks, runs), summaries


def _alone(clock: Clock) -> float:
    """Read a clock on rank 0 while the others sleep; waiting in MPI would keep their cores busy."""
    seconds = clock() if MPI.COMM_WORLD.rank == 0 else 0.0
    arrival = MPI.COMM_WORLD.Ibarrier()
    while not arrival.Test():
        time.sleep(0.02)
    MPI.COMM_WORLD.Barrier()
    return seconds


def _products(nodes: int, comm: MPI.Comm) -> Clock:
    K = five_point(Grid(((0, 0), (1, 1)), (nodes, nodes))).matrix
    first, last = (nodes**2 * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    own = K[first:last].sorted_indices()
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    A = PETSc.Mat().createAIJ([(last - first, nodes**2)] * 2, csr=csr, comm=comm)
    x, y = A.createVecs()
    x.set(1)
    return stopwatch(lambda: [A.mult(x, y) for _ in range(_PRODUCTS)])


if __name__ == "__main__":
    try:
        result = _measure(*map(int, sys.argv[1:]))
    except Exception:
        traceback.print_exc()
        MPI.COMM_WORLD.Abort(1)  # the other rank would wait for ever
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
