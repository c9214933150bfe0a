"""What is called converged is right, and the figures that vouch for it can fail."""

from dataclasses import replace

import hard_problems
import numpy as np
import pytest

import obstacle
from obstacle import Boundary, Problem, Shape
from obstacle.fem.matrices import Matrices

SQUARE = Shape("rectangle", cells=8)
BUMP = "0.3 - 4*((x - 0.5)^2 + (y - 0.5)^2)"
KINDS = [{}, {"convection": [20, 5]}, {"energy": "minimal-surface"}, {"volume": 0.1}]


def lifted(height, **kind):
    if "volume" in kind:
        kind["volume"] += height
    boundary = [Boundary("all", value=height)]
    return Problem(SQUARE, refine=2, load=-1, lower=f"{height} + {BUMP}", boundary=boundary, **kind)


@pytest.mark.slow
def test_no_random_hard_problem_is_converged_and_wrong():
    # Only triangles of degree 1, so that few forms have to be compiled.
    draws = [hard_problems.draw(seed, [("triangle", 1)]) for seed in range(5000, 5080)]
    outcomes = [hard_problems.judge(case)[0] for case in draws]
    assert [
        hard_problems.describe(c) for c, o in zip(draws, outcomes, strict=True) if o == "WRONG"
    ] == []
    assert outcomes.count("right") >= 70


def test_the_judge_of_those_problems_sees_a_wrong_answer(monkeypatch):
    solve = obstacle.solve
    monkeypatch.setattr(obstacle, "solve", lambda p: solve(replace(p, tolerance=1e-2)))
    case = hard_problems.draw(5000, [("triangle", 1)])
    case.problem = replace(case.problem, tolerance=1e-10)
    assert hard_problems.judge(case)[0] == "WRONG"


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("height", [-7.0, 1e5])
def test_a_constant_added_to_all_heights_changes_nothing_else(kind, height):
    low, high = obstacle.solve(lifted(0, **kind)), obstacle.solve(lifted(height, **kind))
    assert high.u.x.array - height == pytest.approx(low.u.x.array, abs=1e-8)
    assert high.contact_force == pytest.approx(low.contact_force, rel=1e-7)
    assert (high.contact.x.array == low.contact.x.array).all()
    assert high.steps == low.steps


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_huge_bound_is_none(kind):
    free = replace(lifted(0, **kind), lower=f"where(x < 0.5, {BUMP}, -inf)")
    huge = replace(free, lower=f"where(x < 0.5, {BUMP}, -1e30)", upper=1e30)
    assert obstacle.solve(huge).u.x.array == pytest.approx(obstacle.solve(free).u.x.array, abs=1e-9)


@pytest.mark.parametrize("kind", [{"reaction": 3}, {"convection": ["9*x", 5]}], ids=str)
def test_the_balance_shows_a_false_reaction_term(kind, monkeypatch):
    problem, operator = lifted(0, **kind), Matrices.operator
    assert obstacle.solve(problem).summary["balance"] < 1e-8

    def faulty(self, load, floating):
        stiffness = self.stiffness.shifted(np.full(load.size, 1 / load.size))
        return operator(replace(self, stiffness=stiffness), load, floating)

    monkeypatch.setattr(Matrices, "operator", faulty)
    assert obstacle.solve(problem).summary["balance"] > 1e-3


def test_the_flux_of_a_minimal_surface_is_the_conormal_one():
    boundary = [Boundary("left", value=0), Boundary("right", flux=1.2)]
    problem = Problem(Shape("interval"), diffusion=2, energy="minimal-surface", boundary=boundary)
    assert obstacle.solve(problem).evaluate([[1]]) == pytest.approx([0.75])  # 2 s / √(1 + s²)
