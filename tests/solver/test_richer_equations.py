"""Tensors, Robin conditions, coefficients that depend on u, and the p-Laplacian."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from user_forms import Setting, dx, grad, inner

import obstacle
from obstacle import Boundary, InputError, Problem, Shape
from obstacle.backend import dolfinx, ufl

ZERO = [Boundary("all", value=0)]
SQUARE = Problem(Shape("rectangle", cells=8), load=-1, lower=-0.03, boundary=ZERO)


def distance(s, F, **keys):
    """Between the problem with these keys and PETSc's solution of F, on the setting's mesh."""
    keys = {"lower": s.lower, "boundary": ZERO} | keys
    solution = obstacle.solve(Problem(s.mesh, degree=s.V.ufl_element().degree, **keys))
    assert solution.summary["balance"] < 1e-7
    assert solution.summary["contact_nodes"]
    s.u.x.array[:] = solution.u.x.array
    return s.distance(s.by_petsc(F, 0.99 * s.u.x.array + 0.01 * s.lower.x.array.max()))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(0, np.pi), st.floats(0, 3), st.floats(-0.5, 50), st.floats(-2, 2))
def test_tensors_with_robin(angle, digits, robin, flux):
    s = Setting(16)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    tensor = turn @ np.diag([1 + 10**digits, 2]) @ turn.T
    s.bcs = [s.bc(0.0, lambda x: x[0] < 1e-9)]
    F = (inner(s.constant(tensor) * grad(s.u), grad(s.v)) + 3 * s.v) * dx
    F += (s.constant(robin) * s.x[0] * s.u - s.constant(flux)) * s.v * ufl.ds
    boundary = [Boundary("all", robin=f"{robin} * x", flux=flux), Boundary("x < 1e-9", value=0)]
    assert distance(s, F, diffusion=tensor, load=-3, boundary=boundary) < 1e-7


@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 2), ("tetrahedron", 1)])
def test_robin_alone_holds_a_membrane(cell, degree):
    s = Setting(6, degree, cell)
    s.bcs, u, v = [], s.u, s.v
    F = (inner(grad(u), grad(v)) + v) * dx + (2 + s.x[1]) * u * v * ufl.ds
    for robin in ("2 + y", 2 + s.x[1]):
        assert distance(s, F, load=-1, boundary=[Boundary("all", robin=robin)]) < 1e-7


def test_a_tensor_that_vanishes_on_the_boundary():
    """u = x y + 1 needs no condition at x = 0 or y = 0, and degree 2 holds it exactly."""
    problem = Problem(
        Shape("rectangle", cells=8),
        degree=2,
        diffusion=[["x^2", "x*y/2"], ["x*y/2", "y"]],
        reaction=1,
        load="x*y + 1 - (2*x*y + x*y + x + x*y)",
        boundary=[Boundary(["right", "top"], value="x*y + 1")],
        exact="x*y + 1",
    )
    runs = [obstacle.solve(replace(problem, refine=refine)) for refine in (0, 3)]
    assert max(run.summary["error"]["h1"] for run in runs) < 1e-7
    assert max(run.steps for run in runs) <= 20


def test_tensors_by_region_and_in_three_dimensions():
    s = Setting(4, cell="hexahedron")
    cells = np.arange(64, dtype=np.int32)
    is_left = dolfinx.mesh.compute_midpoints(s.mesh, 3, cells)[:, 0] < 0.5
    tags = dolfinx.mesh.meshtags(s.mesh, 3, cells, np.where(is_left, 1, 2).astype(np.int32))
    tensor = [[3, 1, 0.5], [1, 2, -1], [0.5, -1, 4]]
    a = ufl.conditional(s.x[0] < 0.5, ufl.as_matrix(tensor), 2 * ufl.Identity(3))
    s.lower = s.function(-0.02)
    F = (inner(a * grad(s.u), grad(s.v)) + 2 * s.v) * dx
    assert distance(s, F, cell_tags=tags, diffusion={1: tensor, 2: 2}, load=-2) < 1e-7
    assert distance(s, F, diffusion=a, load=-2) < 1e-7


def test_coefficients_that_depend_on_u():
    s = Setting()
    u, v, exact = s.u, s.v, ufl.dx(degree=2)
    s.bcs = [s.bc(0.0, lambda x: x[0] < 1e-9)]
    a = ufl.as_matrix([[1 + 5 * u, u], [u, 2]])
    F = (inner(a * grad(u), grad(v)) + (3 * u.dx(1) + 2 * u - (4 * u - 3)) * v) * exact
    keys = {
        "parameters": {"k": "1 + 5*u"},
        "diffusion": [["k", "u"], ["u", 2]],
        "reaction": "2 + 0*u",
        "load": lambda x, u: 4 * u - 3,
        "convection": [0, 3],
        "boundary": [Boundary("all", robin=2), Boundary("x < 1e-9", value=0)],
    }
    assert distance(s, F + 2 * u * v * ufl.ds, **keys) < 1e-7
    F = ((1 + u) * (0.01 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) + v) * exact
    keys = {"energy": "p-laplace", "p": 4, "regularisation": 0.1, "diffusion": "1 + u", "load": -1}
    s.bcs = [s.bc(0.0)]
    assert distance(s, F, **keys) < 1e-7


def test_a_nonlinear_reaction_with_an_exact_solution():
    """The dead core of -u'' + 12 sqrt(u) = 0."""
    problem = Problem(
        Shape("interval", cells=256),
        load="-12 * sqrt(u)",
        lower=0,
        boundary=[Boundary("all", value="max(x - 0.25, 0)^4")],
        exact="max(x - 0.25, 0)^4",
    )
    assert obstacle.solve(problem).summary["error"]["max"] < 1e-5


def test_a_porous_medium_is_a_laplacian_in_its_square():
    keys = {"refine": 3, "load": "1 - 12*((x - 0.5)^2 + (y - 0.5)^2)", "lower": 0}
    porous = obstacle.solve(replace(SQUARE, diffusion="2*u", **keys))
    plain = obstacle.solve(replace(SQUARE, **keys))
    assert porous.evaluate([0.5, 0.4]) ** 2 == pytest.approx(plain.evaluate([0.5, 0.4]), rel=3e-3)
    assert porous.steps <= 20


def test_old_names_keep_their_meaning():
    names = {"t": 2, "u": -3, "previous": 0.01}
    named = replace(SQUARE, parameters=names, load="u * t", lower="-previous")
    expected = obstacle.solve(replace(SQUARE, load=-6, lower=-0.01)).energy
    assert obstacle.solve(named).energy == expected
    capitals = {name.upper(): value for name, value in names.items()}
    assert obstacle.solve(replace(named, parameters=capitals)).energy == expected


@pytest.mark.parametrize(
    ("refine", "published"), [(0, 3.3e-2), (1, 9.1e-3), (2, 3.2e-3), (3, 5.5e-4), (4, 1.7e-4)]
)
def test_the_published_errors_of_the_p_laplacian(refine, published):
    error = obstacle.solve(obstacle.load("p-laplace", {"mesh.refine": refine})).summary["error"]
    assert float(f"{error['max']:.1e}") == published


@pytest.mark.parametrize("regularisation", [None, 0])
@pytest.mark.parametrize("p", [1.2, 3, 8])
def test_the_p_laplacian_without_regularisation(p, regularisation):
    changes = {"parameters.p": p, "equation.regularisation": regularisation, "mesh.refine": 8}
    solution = obstacle.solve(obstacle.load("p-laplace", changes))
    assert solution.summary["error"]["max"] < 2e-4
    assert solution.steps <= 30


def test_the_area_of_cops_minsurf():
    inside = "abs(51*{} - 25.5) < 13.6"
    problem = Problem(
        Shape("rectangle", cells=51),  # the data are symmetric, so either diagonal will do
        energy="minimal-surface",
        lower=f"{inside.format('x')} and {inside.format('y')}",
        boundary=[*ZERO, Boundary(["bottom", "top"], value="1 - (2*x - 1)^2")],
    )
    assert obstacle.solve(problem).energy == pytest.approx(2.51488916, abs=1e-8)


def test_the_ice_sheet_is_as_accurate_as_the_published_one():
    problem = obstacle.load("ice-sheet")
    solution = obstacle.solve(problem)
    exact = np.maximum(problem.exact(solution.u.function_space.tabulate_dof_coordinates().T), 0)
    assert np.abs(solution.u.x.array ** (3 / 8) - exact ** (3 / 8)).mean() <= 2.26
    assert solution.evaluate([375e3, 0]) ** (3 / 8) == pytest.approx(2775.98, abs=1.5)


@pytest.mark.parametrize("p", [1.2, 1.5, 4, 8])
def test_steps_of_the_p_laplacian(p):
    keys = {"equation.energy": "p-laplace", "equation.p": p, "mesh.cells": 8}
    spirals = [obstacle.load("spiral", keys | {"mesh.refine": refine}) for refine in (0, 2, 4)]
    loaded = replace(SQUARE, energy="p-laplace", p=p, load="1 - 9*r^2", lower=0)
    for problem in (
        *spirals,
        replace(loaded, refine=4),
        replace(loaded, mesh=Shape("disk", cells=37)),
    ):
        assert obstacle.solve(problem).steps <= 30


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"diffusion": [[1, 2], [2, 1]]}, "not positive definite: it has the eigenvalue -1"),
        ({"diffusion": [[1, "2*x"], ["2*x", 1]]}, r"at \(0\.[5-9].*must be positive definite"),
        ({"diffusion": [["x", "x"], ["x", "x"]]}, "positive definite"),
        ({"diffusion": [["-1 - x", 0], [0, -1]]}, "positive definite"),
        ({"diffusion": [[2, "x"], ["y", 2]]}, r"at \(.*must be symmetric"),
        ({"diffusion": [1, 2]}, "a row and a column for each axis"),
        ({"diffusion": np.eye(3)}, "3 row.s., but the mesh has 2"),
        ({"diffusion": np.eye(2), "energy": "minimal-surface"}, "a scalar, not a tensor"),
        ({"diffusion": "u - 1"}, r"diffusion is -1 at \(.*where u is 0"),
        ({"load": "log(u)"}, r"load is -inf at \(.*where u is 0"),
        ({"energy": "p-laplace", "p": 1}, "p: it must be greater than 1, not 1"),
        ({"energy": "p-laplace", "p": "1 + x"}, "without x, y, z"),
        ({"energy": "p-laplace"}, "needs its exponent"),
        ({"p": 3}, "goes with energy"),
        ({"energy": "p-laplace", "p": 3, "regularisation": -1}, "at least 0"),
        ({"energy": "p-laplace", "p": 3, "method": "paper"}, "default method"),
        ({"lower": "u"}, "only diffusion, reaction and load"),
        ({"load": "t"}, r"problem with \[time\]"),
        ({"lower": "previous"}, r"problem with \[time\]"),
        ({"load": lambda x, t: t}, "takes t, but"),
        ({"boundary": [Boundary("all", robin=-9)]}, "not monotone"),
        ({"probes": [[2, 2]]}, r"output.probes: the point \(2, 2\) is outside"),
        ({"probes": [0.5, 0.5]}, "needs 2 coordinate"),
    ],
)
def test_bad_input_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        obstacle.solve(replace(SQUARE, **keys))
