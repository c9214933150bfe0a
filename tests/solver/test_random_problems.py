"""Properties of the answer on random Delaunay meshes with random data."""

from dataclasses import replace

import independent
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import obstacle
from obstacle import Boundary, Problem
from obstacle.backend import MPI, basix, dolfinx, ufl

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32)


def wave(random):
    k, phase, size = 4 * random.standard_normal(3), 6 * random.random(), random.random()
    return lambda x: size * np.sin(k @ x + phase)


def random_problem(random):
    angles = 2 * np.pi * np.arange(40) / 40
    inside = random.uniform(-1, 1, (random.integers(10, 500), 2))
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.concatenate([rim, inside[np.hypot(*inside.T) < 0.97]])
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, Delaunay(points).simplices, element, points)
    middle, gap = wave(random), random.uniform(0.01, 0.5)
    return Problem(
        mesh,
        load=20 * random.standard_normal(),
        lower=lambda x: middle(x) - gap,
        upper=(lambda x: middle(x) + gap) if random.random() < 0.5 else None,
        boundary=[Boundary("all", value=middle)],
        boundary_mode=random.choice(["multiplier", "strong"]),
    )


@seeded
@given(seeds, st.integers(0, 2), st.floats(0, 30))
def test_the_optimality_conditions_hold(seed, refine, reaction):
    problem = replace(random_problem(np.random.default_rng(seed)), refine=refine, reaction=reaction)
    solution = obstacle.solve(problem)
    V, u = solution.u.function_space, solution.u.x.array
    stiffness, mass = independent.p1_matrices(V)
    A, inside = stiffness + reaction * mass, ~independent.on_boundary(V)
    pushed = u - (A @ u - problem.load * mass.sum(axis=1)) / A.diagonal()
    lower = independent.values_of(problem.lower, V)
    upper = independent.values_of(problem.upper, V, np.inf)
    assert np.abs(np.clip(pushed, lower, upper) - u)[inside].max() < 1e-7 * max(1, np.abs(u).max())
    assert solution.steps < 40


@seeded
@given(seeds)
def test_a_higher_obstacle_never_lowers_the_membrane(seed):
    random = np.random.default_rng(seed)
    low, bump = replace(random_problem(random), upper=None), wave(random)
    high = replace(
        low, lower=lambda x: low.lower(x) + np.abs(bump(x) * (1 - x[0] ** 2 - x[1] ** 2))
    )
    under, over = (obstacle.solve(problem).u for problem in (low, high))
    # A Delaunay mesh has a maximum principle.
    stiffness = independent.p1_matrices(under.function_space)[0].toarray()
    np.fill_diagonal(stiffness, 0)
    assert stiffness[~independent.on_boundary(under.function_space)].max() < 1e-9
    assert (over.x.array >= under.x.array - 1e-7).all()
