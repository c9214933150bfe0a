"""The answer at the default tolerance against independent solves on the same mesh."""

from dataclasses import replace

import independent
import numpy as np
import pytest

import obstacle
from obstacle import Boundary, Problem, Shape
from obstacle.backend import dolfinx, ufl

ZERO = [Boundary("all", value=0)]
SQUARE = Shape("rectangle", corners=[[-1, -1], [1, 1]], cells=8)


def check(solution, reference):
    gram = independent.h1_gram(solution.u.function_space)
    assert independent.distance(gram, solution.u.x.array, reference) < 1e-7
    assert solution.summary["contact_nodes"] > 0


def arguments(solution):
    V = solution.u.function_space
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


@pytest.mark.parametrize("name", ["ball", "spiral", "torsion", "sphere", "measured"])
@pytest.mark.parametrize("mode", ["multiplier", "strong"])
def test_the_default_method(name, mode):
    problem = obstacle.load(name, {"mesh.refine": 3, "solver.boundary": mode})
    solution = obstacle.solve(problem)
    V, u = solution.u.function_space, solution.u.x.array
    check(solution, independent.poisson_obstacle(problem, V))
    assert (u >= solution.lower.x.array).all()
    assert solution.upper is None or (u <= solution.upper.x.array).all()
    boundary = independent.on_boundary(V)
    data = problem.boundary[0].value
    x = np.empty((len(u), 3))
    x[V.dofmap.list] = V.mesh.geometry.x[V.mesh.geometry.dofmaps[0]]
    assert (u[boundary] == (data(x[boundary].T) if callable(data) else data)).all()


@pytest.mark.parametrize("name", ["ball", "spiral", "torsion"])
@pytest.mark.parametrize("method", ["paper", "condat-vu", "tseng"])
def test_the_other_methods_reach_the_same_answer(name, method):
    problem = obstacle.load(name, {"mesh.refine": 1, "solver.method": method})
    solution = obstacle.solve(problem)
    check(solution, independent.poisson_obstacle(problem, solution.u.function_space))
    if method == "paper":
        assert len(solution.summary["levels"]) == 1
        assert solution.summary["lifts"] == solution.steps > 100


@pytest.mark.parametrize(
    "solver",
    [{}, {"boundary_mode": "strong"}, {"method": "tseng"}, {"method": "paper", "refine": 0}],
    ids=str,
)
@pytest.mark.parametrize("volume", [None, 3.0])
def test_convection_with_and_without_a_volume(solver, volume):
    problem = obstacle.load("ball", {"mesh.refine": 2, "equation.convection": ["1 + y", "-x"]})
    problem = replace(problem, volume=volume, **solver)
    solution = obstacle.solve(problem)
    V, u, v, x = arguments(solution)
    b = ufl.as_vector([1 + x[1], -x[0]])
    A = independent.p1_matrices(V)[0] + independent.matrix(ufl.dot(b, ufl.grad(u)) * v * ufl.dx)
    check(solution, independent.poisson_obstacle(problem, V, A, volume))
    assert volume is None or solution.summary["volume"] == pytest.approx(volume, rel=1e-7)


@pytest.mark.parametrize("method", ["fbhf", "condat-vu", "tseng"])
def test_a_minimal_surface_against_newtons_method(method):
    overrides = {"mesh.refine": 2, "equation.energy": "minimal-surface", "solver.method": method}
    problem = obstacle.load("ball", overrides)
    solution = obstacle.solve(problem)
    V = solution.u.function_space
    w = dolfinx.fem.Function(V)
    area = ufl.sqrt(1 + ufl.inner(ufl.grad(w), ufl.grad(w))) * ufl.dx(degree=1)
    gradient = ufl.derivative(area, w)
    hessian = ufl.derivative(gradient, w)
    u = w.x.array
    u[:] = independent.poisson_obstacle(problem, V)
    data = independent.values_of(problem.lower, V), np.inf, independent.on_boundary(V), u.copy()
    for _ in range(8):
        A = independent.matrix(hessian)
        u[:] = independent.active_set(A, A @ u - independent.vector(gradient), *data, start=u)
    check(solution, u)
    assert solution.energy == pytest.approx(dolfinx.fem.assemble_scalar(dolfinx.fem.form(area)))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("degree", [1, 2])
def test_diffusion_reaction_load_and_flux_together(cell, degree):
    problem = Problem(
        replace(SQUARE, cell=cell),
        refine=1,
        degree=degree,
        diffusion="2 + x",
        reaction=-1.5,
        load="y - 3",
        lower="-0.6 + 0.1*x",
        boundary=[Boundary("all", flux="y"), Boundary(["left", "right"], value="0.2*y")],
    )
    solution = obstacle.solve(problem)
    V, u, v, x = arguments(solution)
    a = (2 + x[0]) * ufl.inner(ufl.grad(u), ufl.grad(v)) - 1.5 * u * v
    b = independent.vector((x[1] - 3) * v * ufl.dx + x[1] * v * ufl.ds)
    nodes = V.tabulate_dof_coordinates().T
    data = -0.6 + 0.1 * nodes[0], np.inf, np.abs(nodes[0]) > 1 - 1e-9, 0.2 * nodes[1]
    check(solution, independent.active_set(independent.matrix(a * ufl.dx), b, *data))


def test_a_stiff_inclusion_that_lands_on_the_obstacle():
    inside = "abs(x - 0.125) < 0.375 and abs(y) < 0.25"
    problem = Problem(
        SQUARE, refine=3, diffusion=f"where({inside}, 1e6, 1)", load=-5, lower="x/2 - 0.9"
    )
    problem = replace(problem, boundary=ZERO)
    solution = obstacle.solve(problem)
    V, u, v, x = arguments(solution)
    stiff = ufl.And(abs(x[0] - 0.125) < 0.375, abs(x[1]) < 0.25)
    a = ufl.conditional(stiff, 1e6, 1) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=1)
    check(solution, independent.poisson_obstacle(problem, V, independent.matrix(a)))
    assert solution.steps <= 15


def test_stretched_cells():
    strip = Shape("rectangle", corners=[[0, 0], [30, 1]], cells=8)
    problem = Problem(strip, refine=3, load=-1, lower=-0.1, boundary=ZERO)
    solution = obstacle.solve(problem)
    check(solution, independent.poisson_obstacle(problem, solution.u.function_space))
    assert solution.steps <= 12


def test_a_membrane_that_only_the_obstacle_holds():
    problem = Problem(SQUARE, refine=2, load=-1, lower="-r**2")
    solution = obstacle.solve(problem)
    V = solution.u.function_space
    stiffness, mass = independent.p1_matrices(V)
    lower = independent.values_of(problem.lower, V)
    nowhere = np.zeros(len(lower), bool)
    b = -mass.sum(axis=1)
    check(solution, independent.active_set(stiffness, b, lower, np.inf, nowhere, 0, start=lower))
    assert solution.contact_force == pytest.approx(4)


@pytest.mark.parametrize("name", ["ball", "sphere", "signorini", "radial-3d", "minimal-surface"])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_discretisation_tolerance_keeps_the_error(name, degree):
    problem = obstacle.load(name, {"mesh.degree": degree})
    problem = replace(problem, refine=problem.refine + 1 - degree)
    full, early = (obstacle.solve(replace(problem, tolerance=t)) for t in (1e-8, "discretisation"))
    # Where the mesh is unusually exact at the nodes, the nodal errors can differ by more.
    for norm in ("l2", "h1", "max") if name in ("ball", "sphere") else ("l2", "h1"):
        assert early.summary["error"][norm] == pytest.approx(full.summary["error"][norm], rel=0.1)
    assert early.steps <= (full.steps / 2 if (name, degree) == ("ball", 1) else full.steps)


@pytest.mark.parametrize("name", ["convection", "minimal-surface", "ball"])
def test_the_discretisation_tolerance_on_a_mesh_too_small_to_nest(name):
    problem = obstacle.load(name, {"mesh.cells": 16, "mesh.refine": 0})
    full, early = (obstacle.solve(replace(problem, tolerance=t)) for t in (1e-8, "discretisation"))
    assert len(early.summary["levels"]) == 1
    assert early.summary["error"] == pytest.approx(full.summary["error"], rel=0.1)
