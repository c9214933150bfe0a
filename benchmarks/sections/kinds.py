"""Each kind of problem: steps over three refinements, and PETSc's fastest solver beside it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import obstacle
from benchmarks.measure import Plan, example, interleaved, ours, peer, solve
from benchmarks.peers import tuning
from benchmarks.peers.assembly import assemble
from benchmarks.peers.levels import nested
from benchmarks.report import Table, Target
from obstacle import Boundary, Problem, Shape


def problems() -> dict[str, Problem]:
    """The problems on their finest meshes. Their data is such that quadrature plays no part."""
    ball = replace(example("ball", 257), exact=None)
    signorini = obstacle.load("signorini", {"mesh.cells": [16, 8], "mesh.refine": 5})
    square, zero = Shape("rectangle", cells=[8, 8]), [Boundary("all", value=0)]
    swept = Problem(
        square,
        refine=5,
        diffusion=1e-3,
        convection=(1, 0.5),
        load=2,
        lower=0,
        upper=1,
        boundary=zero,
    )
    return {
        "3D": Problem(
            _box(4),
            refine=4,
            load=-1,
            lower="0.4 - x^2 - y^2 - z^2",
            boundary=zero,
        ),
        "degree 2": replace(ball, degree=2, refine=4),
        "Signorini": replace(signorini, exact=None),
        "convection": replace(example("spiral", 257), convection=(2, 0)),
        "Peclet 1000": swept,
        "Peclet 1000, rotating": replace(swept, convection=("0.5 - y", "x - 0.5"), load="x - 0.4"),
        "minimal surface": replace(ball, energy="minimal-surface"),
        "steep surface": Problem(
            Shape("rectangle", corners=[[-1.5, -1.5], [1.5, 1.5]], cells=[8, 8]),
            refine=5,
            energy="minimal-surface",
            lower="0.5 - 4*r^2",
            boundary=[Boundary("all", value="log(cos(y)/cos(x))")],
        ),
        "volume": replace(ball, volume=4),
        "jump of 1e6": replace(ball, diffusion="where(max(abs(x - 1), abs(y)) < 0.5, 1e6, 1)"),
    }


def tables(plan: Plan) -> Iterator[Table]:
    kinds, refinements = problems(), plan.size(3, 1)
    yield Table(
        "Other kinds of problem",
        [
            {"kind": kind}
            | _row(
                replace(problem, refine=problem.refine - plan.size(0, 2)), refinements, plan.runs
            )
            for kind, problem in kinds.items()
        ],
        "PETSc: vinewtonrsls with grid sequencing, on matrices that plain DOLFINx assembles for the"
        " same mesh. The distances are from PETSc's tightly solved answer.",
    )
    summary = solve(replace(kinds["3D"], mesh=_box(13), refine=plan.size(3, 1))).summary
    row = {key: summary[key] for key in ("unknowns", "steps")}
    row |= {key: summary["seconds"][key] for key in ("mesh", "assemble", "solve", "total")}
    yield Table("A large 3D run", [row])


def _box(cells: int) -> Shape:
    return Shape("box", corners=[[-1] * 3, [1] * 3], cells=[cells] * 3)


def _row(problem: Problem, refinements: int, runs: int) -> dict[str, object]:
    levels = nested(problem, partial(assemble, problem))
    level, candidates = levels[-1], tuning.applicable(problem, levels)
    answer = tuning.reference(candidates, level)
    coarser = (replace(problem, refine=problem.refine - k) for k in range(refinements, -1, -1))
    steps = [solve(each).summary["steps"] for each in coarser]
    mine = ours(problem, level, answer)
    theirs = peer(candidates, level, answer)
    seconds = interleaved({"ours": mine.clock, "PETSc": theirs.clock}, runs)
    return {
        "unknowns": len(answer),
        "steps": ", ".join(map(str, steps)),
        "growth": Target(steps[-1] / steps[0], at_most=1.5),
        **seconds,
        "ours / PETSc": Target(seconds["ours"] / seconds["PETSc"], at_most=0.8),
        "our distance": Target(mine.distance, at_most=tuning.ACCURACY),
        "PETSc's": theirs.distance,
        "settings": f"{mine.setting}; {theirs.setting}",
    }
