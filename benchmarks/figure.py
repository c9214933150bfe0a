"""The plot of solve time against unknowns."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.measure import EXAMPLES, Plan, example, interleaved, ours, peer
from benchmarks.peers import tuning
from benchmarks.peers.levels import five_point, nested

_OURS = {"FBHF (default)": "multiplier", 'FBHF, boundary = "strong"': "strong"}
# Each peer's candidates, and the most nodes a side that are worth waiting for.
_PEERS = {
    "A: vinewtonrsls, grid sequencing, multigrid": (tuning.sequenced, 1025),
    "B: vinewtonrsls, MUMPS, cold start": (tuning.cold, 257),
    "C: TAO, grid sequencing": (tuning.minimisers, 513),
}


def draw(plan: Plan, path: Path) -> None:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    panels = figure.subplots(1, len(EXAMPLES), sharey=True)
    for axes, name in zip(panels, EXAMPLES, strict=True):
        for label, points in _curves(name, plan).items():
            axes.loglog(*zip(*points, strict=True), "o-" if label in _OURS else "s--", label=label)
        axes.set(title=name, xlabel="unknowns")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("seconds to a relative $H^1$ error of $10^{-8}$")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def _curves(name: str, plan: Plan) -> dict[str, list[tuple[int, float]]]:
    curves = defaultdict(list)
    for nodes in (65, 129, 257, 513, 1025)[: plan.size(5, 2)]:
        problem = example(name, nodes)
        levels = nested(problem, five_point)
        level, answer = levels[-1], tuning.reference(tuning.sequenced(levels), levels[-1])
        clocks = {
            label: ours(replace(problem, boundary_mode=mode), level, answer).clock
            for label, mode in _OURS.items()
        }
        for label, (candidates, largest) in _PEERS.items():
            if nodes <= largest:
                clocks[label] = peer(candidates(levels), level, answer).clock
        for label, seconds in interleaved(clocks, plan.runs).items():
            curves[label].append((nodes**2, seconds))
    return curves
