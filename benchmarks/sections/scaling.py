"""Time and peak memory per unknown as the mesh grows, each size in a process of its own."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median

from benchmarks.measure import EXAMPLES, Plan, child, example, solve, solve_clock
from benchmarks.report import Table, Target


def tables(plan: Plan) -> Iterator[Table]:
    # The largest solve lasts long enough to be steady, and too long to repeat.
    sizes = {129: 1, 257: 1} if plan.quick else {513: plan.runs, 1025: plan.runs, 2049: 1}
    rows = []
    for name in EXAMPLES[: plan.size(2, 1)]:
        results = [child(__name__, name, nodes, runs) for nodes, runs in sizes.items()]
        smallest = results[0]["seconds"] / results[0]["unknowns"]
        for result in results:
            unknowns, seconds = result["unknowns"], result["seconds"]
            memory = result["peak_memory_mb"] * 1000 / unknowns
            growth = seconds / unknowns / smallest
            rows.append(
                {
                    "problem": name,
                    "unknowns": unknowns,
                    "steps": result["steps"],
                    "seconds": seconds,
                    "µs / unknown": 1e6 * seconds / unknowns,
                    "growth": growth if result is results[0] else Target(growth, at_most=1.3),
                    "kB / unknown": Target(memory, at_most=1.5) if unknowns >= 1e6 else memory,
                }
            )
    yield Table("Growth with the mesh", rows, "Memory is the peak of the whole process.")


def _measure(name: str, nodes: int, runs: int) -> dict[str, float]:
    problem = example(name, nodes)
    solve(replace(problem, refine=min(problem.refine, 4)))
    summary = solve(problem).summary
    # Linux's getrusage, which the summary uses, never reports less than the parent's peak.
    if (status := Path("/proc/self/status")).exists():
        summary["peak_memory_mb"] = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024e-6
    times = [summary["seconds"]["solve"], *(solve_clock(problem)() for _ in range(runs - 1))]
    figures = {key: summary[key] for key in ("unknowns", "steps", "peak_memory_mb")}
    return figures | {"seconds": median(times)}


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1], *map(int, sys.argv[2:]))))
