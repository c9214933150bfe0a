"""Meshes that come without coarser ones, beside a refined mesh of their size."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import gmsh

from benchmarks.measure import EXAMPLES, Plan, example, interleaved, solve, solve_clock
from benchmarks.report import Row, Table, Target
from obstacle.problem import Problem, to_dict


def tables(plan: Plan) -> Iterator[Table]:
    sides = (plan.size(158, 40), plan.size(512, 128))
    with tempfile.TemporaryDirectory() as folder:
        problems = [example(name, sides[-1] + 1) for name in EXAMPLES]
        files = [_gmsh_squares(problems, side, Path(folder)) for side in sides]
        rows = [
            row
            for problem in problems
            for row in _rows(problem, sides, [each[problem.name] for each in files], plan.runs)
        ]
    yield Table(
        "Meshes without a hierarchy",
        rows,
        "The time is that of the larger mesh. The ratio is of times per unknown.",
    )


def _rows(refined: Problem, sides: tuple[int, ...], files: list[Path], runs: int) -> Iterator[Row]:
    shape: Any = refined.mesh
    meshes: dict[str, list[Any]] = {
        "Gmsh file": files,
        # An odd number of cells cannot be halved, so there is no hidden hierarchy to find.
        "rectangle, refine = 0": [replace(shape, cells=(n - 1, n - 1)) for n in sides],
    }
    problems = {"refined": [refined]} | {
        label: [replace(refined, mesh=mesh, refine=0) for mesh in pair]
        for label, pair in meshes.items()
    }
    summaries = {label: [solve(p).summary for p in pair] for label, pair in problems.items()}
    seconds = interleaved({label: solve_clock(pair[-1]) for label, pair in problems.items()}, runs)
    cost = {label: seconds[label] / summaries[label][-1]["unknowns"] for label in problems}
    for label, pair in summaries.items():
        row: dict[str, object] = {
            "problem": refined.name,
            "mesh": label,
            "unknowns": " → ".join(f"{summary['unknowns']:,}" for summary in pair),
            "steps": " → ".join(str(summary["steps"]) for summary in pair),
            "seconds": seconds[label],
        }
        if label in meshes:
            row["growth of steps"] = Target(pair[1]["steps"] / pair[0]["steps"], at_most=1.5)
            row["time / refined"] = Target(cost[label] / cost["refined"], at_most=3)
        yield row


def _gmsh_squares(problems: list[Problem], side: int, folder: Path) -> dict[str, Path]:
    """One Delaunay mesh of about side² nodes, stretched onto each problem's centred square."""
    files = {}
    gmsh.initialize(readConfigFiles=False)
    try:
        size = 2.31 / side  # found by trial: the nodes come out near side²
        options = {"Algorithm": 5, "MeshSizeMin": size, "MeshSizeMax": size, "Binary": 1}
        gmsh.option.setNumber("General.Terminal", 0)
        for option, value in options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.occ.addRectangle(-1, -1, 0, 2, 2)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        for problem in problems:
            gmsh.option.setNumber("Mesh.ScalingFactor", to_dict(problem)["mesh"]["corners"][1][0])
            files[problem.name] = folder / f"{problem.name}-{side}.msh"
            gmsh.write(str(files[problem.name]))
    finally:
        gmsh.finalize()
    return files
