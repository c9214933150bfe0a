"""Both boundary treatments beside peer A and one linear solve."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.measure import EXAMPLES, Plan, example, interleaved, ours, peer, stopwatch
from benchmarks.peers import tuning
from benchmarks.peers.levels import five_point, nested
from benchmarks.report import Row, Table, Target

_PRODUCTS = 50
_TARGETS = {"default": 1 / 3, "strong": 0.5}


def tables(plan: Plan) -> Iterator[Table]:
    nodes = plan.size(1025, 129)
    yield Table(
        f"Beside PETSc's fastest solver, {nodes}² nodes",
        [row for name in EXAMPLES for row in _rows(name, nodes, plan.runs)],
        "A is vinewtonrsls with grid sequencing and geometric multigrid. The limit is one linear"
        " Poisson solve. Products: the time in units of PETSc's fine five-point matrix product.",
    )


def _rows(name: str, nodes: int, runs: int) -> Iterator[Row]:
    problem = example(name, nodes)
    levels = nested(problem, five_point)
    level, newton, linear = levels[-1], tuning.sequenced(levels), tuning.linear(levels)
    answer, smooth = tuning.reference(newton, level), tuning.reference(linear, level)
    contenders = {
        "default": ours(problem, level, answer),
        "strong": ours(replace(problem, boundary_mode="strong"), level, answer),
        "A": peer(newton, level, answer),
        "limit": peer(linear, level, smooth),
    }
    y = level.offset.duplicate()
    products = stopwatch(lambda: [level.matrix.mult(level.offset, y) for _ in range(_PRODUCTS)])
    clocks = {label: contender.clock for label, contender in contenders.items()}
    seconds = interleaved(clocks | {"products": products}, runs)
    for label, contender in contenders.items():
        ratio = seconds[label] / seconds["A"]
        yield {
            "problem": name,
            "solver": label,
            **contender.cells(seconds[label]),
            "products": round(_PRODUCTS * seconds[label] / seconds["products"]),
            "time / A's": Target(ratio, at_most=_TARGETS[label]) if label in _TARGETS else ratio,
        }
