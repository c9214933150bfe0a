"""What stopping at the mesh's own error saves, and what it costs in accuracy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from benchmarks.measure import EXAMPLES, Plan, example, interleaved, solve, solve_clock
from benchmarks.peers import tuning
from benchmarks.peers.levels import five_point, nested, vector
from benchmarks.report import Row, Table, Target
from obstacle import Problem, Solution

_NORMS = ("max", "l2", "h1")


def tables(plan: Plan) -> Iterator[Table]:
    nodes = plan.size(513, 129)
    yield Table(
        f'tolerance = "discretisation", {nodes}² nodes',
        [row for name in EXAMPLES for row in _rows(example(name, nodes), plan.runs)],
        "The spiral has no exact solution; its errors are from peer A's answer on the next finer"
        " grid.",
    )


def _rows(problem: Problem, runs: int) -> Iterator[Row]:
    problems = {"1e-8": problem, "discretisation": replace(problem, tolerance="discretisation")}
    errors = _from_finer_grid(problem) if problem.exact is None else lambda s: s.summary["error"]
    figures = {}
    for label, each in problems.items():
        solution = solve(each)
        error = errors(solution)
        figures[label] = {"steps": solution.summary["steps"]} | {n: error[n] for n in _NORMS}
    clocks = {label: solve_clock(each) for label, each in problems.items()}
    for label, seconds in interleaved(clocks, runs).items():
        figures[label]["seconds"] = seconds
        yield {"problem": problem.name, "tolerance": label} | figures[label]
    full, early = figures.values()
    limits = dict.fromkeys(_NORMS, 1.1) | {"seconds": 0.5}
    yield {"problem": problem.name, "tolerance": "ratio"} | {
        key: Target(early[key] / full[key], at_most=limit) for key, limit in limits.items()
    }


def _from_finer_grid(problem: Problem) -> Callable[[Solution], dict[str, float]]:
    levels = nested(replace(problem, refine=problem.refine + 1), five_point)
    coarse, fine = levels[-2:]
    answer = tuning.reference(tuning.sequenced(levels), fine)

    def errors(solution: Solution) -> dict[str, float]:
        d = (fine.prolongation * vector(coarse.grid.values(solution.u))).array - answer
        squares = np.max(d**2), fine.system.weights @ d**2, d @ (fine.system.gram @ d)
        return dict(zip(_NORMS, np.sqrt(squares).tolist(), strict=True))

    return errors
