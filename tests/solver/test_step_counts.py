"""Steps do not grow with the mesh, or with the units."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import obstacle
from obstacle import Boundary, Problem, Shape
from obstacle.multigrid.projection import Projection


@pytest.mark.parametrize("name", ["ball", "spiral", "torsion"])
@pytest.mark.parametrize("refine", [3, 4, 5, 6, 7])
def test_a_dozen_steps_with_one_gradient_solve_each(name, refine, monkeypatch):
    sizes, project = [], Projection.__call__

    def counted(self, x, *arguments):
        sizes.append(x.size)
        return project(self, x, *arguments)

    monkeypatch.setattr(Projection, "__call__", counted)
    summary = obstacle.solve(replace(obstacle.load(name), refine=refine, exact=None)).summary
    assert summary["unknowns"] == (8 * 2**refine + 1) ** 2
    assert sizes.count(summary["unknowns"]) == summary["gradient_solves"] == summary["steps"] <= 12


JUMP = {"equation.diffusion": "where((x - 0.3)**2 + y**2 < 1, 1e6, 1)", "equation.load": -1}


@pytest.mark.parametrize(
    ("name", "overrides", "first"),
    [
        ("radial-3d", {"mesh.cells": 6}, 0),
        ("ball", {"mesh.degree": 2}, 1),
        ("signorini", {}, 2),
        ("convection", {}, 2),
        ("minimal-surface", {}, 2),
        ("volume", {}, 2),
        ("ball", JUMP, 2),
    ],
)
def test_steps_grow_by_at_most_half_over_three_refinements(name, overrides, first):
    problem = replace(obstacle.load(name, overrides), exact=None)
    steps = [obstacle.solve(replace(problem, refine=first + k)).steps for k in range(4)]
    assert max(steps) <= 1.5 * steps[0]


CASES = Path(__file__).with_name("cases")
SUPG = {"equation.diffusion": 1e-4, "equation.stabilisation": "supg"}
ROTATING = {"equation.convection": ["0.5 - y", "x - 0.5"], "equation.load": "0.1 * sin(7*x)"}


@pytest.mark.parametrize(
    ("name", "overrides", "most"),
    [
        ("spiral", {"equation.energy": "minimal-surface"}, 30),
        (CASES / "pillar.toml", {}, 30),
        (CASES / "scherk-loose.toml", {}, 30),
        (CASES / "nearly-full.toml", {}, 40),
        (CASES / "free-drop.toml", {}, 40),
        (CASES / "outflow-layer.toml", {}, 50),
        (CASES / "outflow-layer.toml", ROTATING, 50),
        (CASES / "outflow-layer.toml", SUPG, 80),
        (CASES / "outflow-layer.toml", SUPG | ROTATING, 80),
    ],
    ids=lambda value: getattr(value, "stem", None),
)
def test_hard_problems_take_few_steps_at_129_and_513_nodes_a_side(name, overrides, most):
    problem = obstacle.load(name, overrides | {"mesh.cells": 8, "solver.tolerance": 1e-8})
    coarse, fine = (obstacle.solve(replace(problem, refine=k)).steps for k in (4, 6))
    assert coarse <= most
    assert fine <= 1.5 * coarse


@pytest.mark.parametrize("name", ["ball", "spiral"])
def test_a_mesh_without_a_hierarchy_gets_algebraic_levels(name):
    problems = [obstacle.load(name, {"mesh.cells": n, "mesh.refine": 0}) for n in (79, 251)]
    small, large = (obstacle.solve(problem).summary for problem in problems)
    assert large["steps"] <= 1.5 * small["steps"] <= 15
    assert len(large["levels"]) > len(small["levels"]) > 2


def scaled(data, length, **more):
    shape = Shape("rectangle", corners=[[-length, -length], [length, length]], cells=8)
    return Problem(
        shape,
        refine=3,
        parameters={"s": data, "l": length},
        load="-s / l**2",
        lower="s * (0.2 - (r / l)**2)",
        boundary=[Boundary("x < 0", value="0.1 * s * y / l")],
        **more,
    )


@pytest.mark.parametrize(("data", "length"), [(1e8, 1), (1e-8, 1), (1, 1e4), (1, 1e-4)])
@pytest.mark.parametrize(
    "more", [{}, {"convection": ["-1 / l", 0], "reaction": "4 / l**2"}, {"volume": "s * l**2"}]
)
def test_units_do_not_matter(data, length, more):
    plain, other = (
        obstacle.solve(scaled(1, 1, **more)),
        obstacle.solve(scaled(data, length, **more)),
    )
    assert np.abs(other.u.x.array / data - plain.u.x.array).max() < 1e-7
    assert abs(other.steps - plain.steps) <= 1
