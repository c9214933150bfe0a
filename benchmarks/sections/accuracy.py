"""What the error bound and adaptive refinement cost, and what they save."""

from __future__ import annotations

import json
import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import obstacle
from benchmarks.bare_dolfinx import mesh_and_assemble
from benchmarks.measure import Plan, example, interleaved, python, solve, stopwatch
from benchmarks.peers import tuning
from benchmarks.peers.assembly import assemble
from benchmarks.peers.levels import Grid, System, nested
from benchmarks.report import Row, Table, Target
from obstacle import Accuracy, Boundary, Problem, Shape


def tables(plan: Plan) -> Iterator[Table]:
    yield _bound(plan)
    yield _adaptive(plan)
    yield _race(plan)


def _bound(plan: Plan) -> Table:
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as folder:

        def command(nodes: int, bound: bool) -> tuple[float, float, float]:
            keys = (
                f"--set=mesh.refine={example('ball', nodes).refine}",
                f"--set=accuracy.bound={bound}",
            )
            whole = stopwatch(partial(python, "run.py", "solve", "ball", *keys, "-o", folder))()
            summary = json.loads(Path(folder, "summary.json").read_text())
            return whole, summary["seconds"].get("bound", 0.0), summary["peak_memory_mb"]

        command(33, True)
        for nodes in (plan.size(513, 33), plan.size(1025, 65)):
            runs = [command(nodes, True) for _ in range(plan.runs)]
            ratio = median(bound / (whole - bound) for whole, bound, _ in runs)
            rows.append(
                {
                    "nodes": f"{nodes}²",
                    "bound, seconds": median(run[1] for run in runs),
                    "over the rest of the command": Target(ratio, at_most=1),
                    "added kB a node": 1e3 * (runs[0][2] - command(nodes, False)[2]) / nodes**2,
                }
            )
    return Table("The error bound on ball", rows)


def _adaptive(plan: Plan) -> Table:
    rows: list[Row] = []
    for name, degree, target in (("ball", 1, 1e-2), ("l-shape", 1, 1e-2), ("l-shape", 2, 1e-3)):
        keys = {"mesh.refine": 0, "mesh.degree": degree, "exact": "none"}
        problem = obstacle.load(name, keys | {"accuracy.target": plan.size(1, 20) * target})
        last = solve(problem)
        alone = replace(problem, mesh=last.u.function_space.mesh, accuracy=Accuracy(bound=True))

        def on_last_mesh(alone: Problem = alone) -> float:
            seconds = solve(alone).summary["seconds"]
            return seconds["assemble"] + seconds["solve"] + seconds["bound"]

        seconds = interleaved(
            {"run": stopwatch(partial(solve, problem)), "last": on_last_mesh}, plan.runs
        )
        rows.append(
            {
                "problem": name,
                "degree": degree,
                "target": target,
                "meshes": len(last.summary["meshes"]),
            }
            | {"unknowns": last.summary["unknowns"], "seconds": seconds["run"]}
            | {"over the last mesh's": Target(seconds["run"] / seconds["last"], at_most=4)}
        )
    return Table("Adaptive runs", rows, "The last mesh's time is its assembly, solve and bound.")


def _race(plan: Plan) -> Table:
    """Degree 2 is the better for both sides: uniform degree 1 would need some ten million nodes."""
    goal = 0.01 * plan.size(1, 5)
    base = obstacle.load("l-shape", {"mesh.degree": 2, "accuracy": "none"})
    # The solution's energy norm is 1.18, and the estimate lies above the error.
    adaptive = replace(base, accuracy=Accuracy(target=goal))
    error = solve(adaptive).summary["error"]["h1"]
    for cells in range(32, 1024, 32):
        uniform = solve(replace(base, mesh=replace(base.mesh, cells=cells))).summary
        if uniform["error"]["h1"] <= goal:
            break
    square = replace(
        base,
        mesh=Shape("rectangle", corners=base.mesh.corners, cells=cells),
        boundary=[Boundary("all", value=0), Boundary("x >= 0 and y <= 0", value=0)],
    )
    levels = nested(square, partial(_system, square))
    candidates = tuning.applicable(square, levels)
    answer = tuning.reference(candidates, levels[-1])
    peer = tuning.fastest(candidates, levels[-1], answer, goal / 10)
    clocks = {
        "ours": stopwatch(partial(solve, replace(adaptive, exact=None))),
        "solve": stopwatch(peer),
        "assembly": stopwatch(partial(mesh_and_assemble, round(cells * math.sqrt(0.75)), 2, 2)),
    }
    seconds = interleaved(clocks, plan.runs)
    whole = seconds["solve"] + seconds["assembly"]
    theirs = {"unknowns": uniform["unknowns"], "error": uniform["error"]["h1"]}
    return Table(
        f"To an H1 error of {goal} on l-shape, at degree 2",
        [
            {
                "solver": "ours, adaptive",
                "unknowns": solve(adaptive).summary["unknowns"],
                "error": error,
                "seconds": seconds["ours"],
            },
            {
                "solver": f"PETSc, {peer.name}",
                **theirs,
                "seconds": whole,
                "ours / this": Target(seconds["ours"] / whole, at_most=0.1),
            },
            {
                "solver": "its solve alone",
                "seconds": seconds["solve"],
                "ours / this": seconds["ours"] / seconds["solve"],
            },
        ],
        "Our clock covers every mesh, assembly, solve and estimate. PETSc is told the mesh that it"
        " needs, and stops at a tenth of the error. Its clock covers one mesh and matrix by"
        " DOLFINx, and the solve with grid sequencing; its load and its coarse matrices are free.",
    )


def _system(problem: Problem, grid: Grid) -> System:
    """On the whole square, with the load interpolated."""
    system = assemble(problem, grid)
    system.load = (system.gram - system.matrix) @ grid.sample(problem.load)
    return system
