"""Pressures, contact measures and free boundaries with known values. The script prints them."""

import json
from functools import partial

import numpy as np

import obstacle
from obstacle import Boundary, Problem
from obstacle.backend import MPI, dolfinx, ufl

WORLD = MPI.COMM_WORLD
DOME = "-r^2 / 2"


def box(cell, n, shake=0.0):
    """[-1, 1] in each direction. Inner points move by up to `shake` cells, alike on any ranks."""
    kind, dim = dolfinx.mesh.CellType[cell], 3 if cell.endswith("hedron") else 2
    create = dolfinx.mesh.create_box if dim == 3 else dolfinx.mesh.create_rectangle
    mesh = create(WORLD, [[-1] * dim, [1] * dim], [n] * dim, kind)
    x = mesh.geometry.x[:, :dim]
    indices = np.rint((x + 1) * n / 2).astype(int)
    moves = np.random.default_rng(0).uniform(-1, 1, (*[n + 1] * dim, dim))[tuple(indices.T)]
    x += shake * 2 / n * moves * (np.abs(x) < 0.999)
    return mesh


def nodes(solution):
    return solution.u.function_space.tabulate_dof_coordinates().T


def greatest(values):
    return WORLD.allreduce(float(np.max(values, initial=-np.inf)), MPI.MAX)


def integral(form):
    return WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


def inside(x):
    return np.abs(x).max(axis=0) < 0.6


def judged(solution, exact, where=inside):
    x, pressure = nodes(solution), solution.pressure.x.array
    return {
        "error": greatest(np.abs(pressure[where(x)] / exact(x[:, where(x)]) - 1)),
        "sum": integral(solution.pressure * ufl.dx) / solution.contact_force,
        "least": -greatest(-pressure),
        "greatest": greatest(pressure),
        "off contact": greatest(np.abs(pressure * (solution.contact.x.array == 0))),
    }


def draped(mesh, lower, **equation):
    rim = Boundary("all", value=f"{lower} + 0.02")
    return obstacle.solve(Problem(mesh, lower=lower, boundary=[rim], **equation))


def bell(cell, n, degree=1):
    def exact(x):
        square = (x**2).sum(axis=0)
        return (mesh.topology.dim + square) * np.exp(square / 2)

    mesh = box(cell, n, 0.15 if cell == "tetrahedron" else 0.22)
    return judged(draped(mesh, "-exp(r^2 / 2)", degree=degree), exact)


def anisotropic():
    solution = draped(box("triangle", 32, 0.22), DOME, diffusion=[[3, 1], [1, "1 + x^2"]])
    return judged(solution, lambda x: 4 + x[0] ** 2)


def ceiling():
    rim = Boundary("all", value="r^2 / 2 - 0.02")
    problem = Problem(box("triangle", 32, 0.22), upper="r^2 / 2", boundary=[rim])
    return judged(obstacle.solve(problem), lambda x: -2)


def jump():
    """Only the nodes of the cells that the jump cuts are left out."""
    solution = draped(box("triangle", 32, 0.22), DOME, load="where(x > 0.1, -20, 0)")
    return judged(
        solution, lambda x: 2 + 20 * (x[0] > 0.1), lambda x: inside(x) & (abs(x[0] - 0.1) > 0.08)
    )


def ridge():
    """A line force of 1/2 along x = 0, which the nodes within a cell of it share."""
    solution = draped(box("triangle", 32, 0.22), f"{DOME} - abs(x) / 4", load=-2)
    return judged(solution, lambda x: 4, lambda x: inside(x) & (abs(x[0]) > 0.15))


def saddle():
    """Two large curvatures nearly cancel, so the mesh's noise lifts nodes off the bound."""
    solution = draped(box("triangle", 32, 0.25), "y^2 * 0.4 - x^2 / 2")
    x, lifted = nodes(solution), solution.contact.x.array == 0
    middle = np.abs(x).max(axis=0) < 0.3
    return judged(solution, lambda x: 0.2, lambda x: middle) | {"holes": greatest(lifted[middle])}


def rough():
    """The mesh does not resolve the bound, and there is nothing to correct."""
    solution = draped(box("triangle", 50, 0.22), f"{DOME} + sin(75*x) * sin(85*y) / 125", load=-20)
    u, v = solution.u, ufl.TestFunction(solution.u.function_space)
    forces, weights = (
        dolfinx.fem.assemble_vector(dolfinx.fem.form(integrand * ufl.dx))
        for integrand in (ufl.inner(ufl.grad(u), ufl.grad(v)) + 20 * v, v)
    )
    for vector in (forces, weights):
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
    plain = forces.array / weights.array * solution.contact.x.array
    return judged(solution, lambda x: 1) | {"plain greatest": greatest(plain)}


def tip():
    """At degree 2, a single vertex touches."""
    rim = Boundary("all", value=0)
    problem = Problem(box("triangle", 8), lower="1 - 9 * r", degree=2, boundary=[rim])
    return judged(obstacle.solve(problem), lambda x: 1)


def pressed_on(cell, degree, finite):
    """u = -(1 + y) / 20 rests on its bound at y = -1, with a pressure of 1/20."""
    V = dolfinx.fem.functionspace(box(cell, 4), ("Lagrange", degree))
    u = dolfinx.fem.Function(V)
    top = dolfinx.fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1))
    solution = obstacle.VariationalInequality(
        ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx,
        u,
        lambda x: np.where(finite(x), 0.0, -np.inf),
        bcs=[dolfinx.fem.dirichletbc(-0.1, top, V)],
    ).solve()
    return _extremes(solution, finite(nodes(solution)))


def _extremes(solution, where):
    pressure = solution.pressure.x.array[where]
    return [-greatest(-pressure), greatest(pressure), solution.summary["contact_measure"]]


def bottom(x):
    return x[1] < -0.999


def all_round(cell):
    """The load presses u onto a bound on the whole boundary, corners included."""
    lower = "where(max(abs(x), abs(y), abs(z)) > 0.999, 0, -inf)"
    solution = obstacle.solve(Problem(box(cell, 6), lower=lower, load=-1))
    total = integral(solution.pressure * ufl.ds) / solution.contact_force
    return [total, solution.summary["contact_measure"]]


def inner_loop():
    lower = "where(abs(max(abs(x), abs(y)) - 0.5) < 1e-9, 0, -inf)"
    solution = obstacle.solve(Problem(box("triangle", 16), lower=lower, load=-1))
    return solution.summary["contact_measure"]


def inner_edge():
    lower = "where(abs(x) + abs(y) < 1e-9, 0, -inf)"
    solution = obstacle.solve(Problem(box("hexahedron", 4), lower=lower, load=-1))
    return _extremes(solution, np.isfinite(solution.lower.x.array))


def side_and_domain():
    """The load lifts u to a ceiling, and a flux presses its side onto a floor."""
    problem = Problem(
        box("triangle", 32),
        lower="where(y < -0.999, 0, -inf)",
        upper=0.125,
        load=1,
        boundary=[Boundary("y < -0.999", flux=-2)],
    )
    solution = obstacle.solve(problem)
    pressures = solution.evaluate([[0, -1], [0, 0.5]], "pressure")
    return [*pressures, *solution.summary["contact_measures"].values()]


def ragged_region():
    """A bound on a region is measured by the domain, right up to its edge."""
    problem = Problem(box("triangle", 24, 0.22), lower="where(y < 3 * x, 0, -inf)", load=-1)
    solution = obstacle.solve(problem)
    return integral(solution.pressure * ufl.dx) / solution.contact_force


def put(cells, **changes):
    """Its bound reaches far out of the money. Returns the most fronts, and the last ones."""
    settings = {"obstacle.lower": "payoff", "mesh.cells": cells, "mesh.refine": 0}
    settings |= {"time.end": 0.2, "time.steps": 20} | changes
    solution = obstacle.solve(obstacle.load("american-put", settings))
    fronts = [x for name, x in solution.series.items() if name.startswith("free_boundary")]
    active = solution.summary["contact_measure"] - solution.summary["idle_measure"]
    return {"fronts": len(fronts), "last": fronts[0][-1], "active end": 50 + active}


CASES = {
    "bell 24": partial(bell, "triangle", 24),
    "bell 96": partial(bell, "triangle", 96),
    "bell of degree 2": partial(bell, "triangle", 32, 2),
    "bell on quadrilaterals": partial(bell, "quadrilateral", 48),
    "bell on tetrahedra": partial(bell, "tetrahedron", 14),
    "side": partial(pressed_on, "triangle", 1, bottom),
    "side of degree 2": partial(pressed_on, "triangle", 2, bottom),
    "face of degree 2": partial(pressed_on, "tetrahedron", 2, bottom),
    "inner line": partial(pressed_on, "triangle", 1, lambda x: np.abs(x[1]) < 1e-9),
    "all round a square": partial(all_round, "triangle"),
    "all round a cube": partial(all_round, "tetrahedron"),
    "put": partial(put, 400),
    "coarse put": partial(put, 50),
} | {
    case.__name__: case
    for case in (
        *(anisotropic, ceiling, jump, ridge, saddle, rough, tip),
        *(inner_loop, inner_edge, side_and_domain, ragged_region),
    )
}


def figures():
    return {name: case() for name, case in CASES.items()}


if __name__ == "__main__":
    found = figures()
    if WORLD.rank == 0:
        print(json.dumps(found))
