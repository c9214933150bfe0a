"""The default method beside what users usually write: peers B and C."""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks.measure import EXAMPLES, Plan, example, interleaved, ours, peer
from benchmarks.peers import tuning
from benchmarks.peers.levels import five_point, nested
from benchmarks.report import Row, Table, Target

_TARGETS = {"B": 30, "C": 1}


def tables(plan: Plan) -> Iterator[Table]:
    nodes = plan.size(257, 65)
    yield Table(
        f"Beside the usual solvers, {nodes}² nodes",
        [row for name in EXAMPLES for row in _rows(name, nodes, plan.runs)],
        "B is vinewtonrsls with MUMPS from a cold start. C is the best of TAO's bound-constrained"
        " solvers, with grid sequencing added.",
    )


def _rows(name: str, nodes: int, runs: int) -> Iterator[Row]:
    problem = example(name, nodes)
    levels = nested(problem, five_point)
    level, answer = levels[-1], tuning.reference(tuning.sequenced(levels), levels[-1])
    contenders = {"default": ours(problem, level, answer)} | {
        label: peer(candidates(levels), level, answer)
        for label, candidates in (("B", tuning.cold), ("C", tuning.minimisers))
    }
    seconds = interleaved({label: each.clock for label, each in contenders.items()}, runs)
    for label, contender in contenders.items():
        ratio = seconds[label] / seconds["default"]
        yield {
            "problem": name,
            "solver": label,
            **contender.cells(seconds[label]),
            "time / ours": Target(ratio, at_least=_TARGETS[label]) if label in _TARGETS else ratio,
        }
