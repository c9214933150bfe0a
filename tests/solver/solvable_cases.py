"""Problems and forms that have a solution, but on which multigrid alone fails.

As a script, it solves them on all ranks and prints what it finds.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from user_forms import Setting, dx, grad, inner

import obstacle
from obstacle import Boundary, Problem, Shape, VariationalInequality
from obstacle.backend import MPI, dolfinx, ufl

FILES = Path(__file__).with_name("cases") / "solvable"


def loaded(name, **changes):
    return replace(obstacle.load(FILES / f"{name}.toml"), **changes)


def uniform_damage():
    """The answer is a constant, which 1 - d rounds far more than its own last digit."""
    d = Setting(20).u
    softening = (1 - d) ** 2 / ((1 - d) ** 2 + 200 * d * (1 - d / 2))
    energy = (
        0.04 * softening + (10 * (2 * d - d * d) + 0.1 * inner(grad(d), grad(d))) / np.pi
    ) * dx
    return VariationalInequality(energy, d, 0, 1).solve()


def concave_damage():
    """An unloaded bar. Its energy is concave, and least where the damage is zero."""
    bar = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 400, [0, 200])
    d = dolfinx.fem.Function(dolfinx.fem.functionspace(bar, ("Lagrange", 1)))
    return VariationalInequality((2 * d - d**2 + 25 * d.dx(0) ** 2) * dx, d, 0, 1).solve()


def long_allen_cahn_step():
    """Not convex, but between two finite bounds."""
    s, width = Setting(48), 0.03

    def drop(x):
        return np.sin(np.clip((0.3 - np.hypot(*(x[:2] - 0.5))) / width, -np.pi / 2, np.pi / 2))

    old, u = s.function(drop), s.function(drop)
    F = (((u - old) / 2 - u) / width**2 * s.v + inner(grad(u), grad(s.v))) * dx
    return VariationalInequality(F, u, -1, 1).solve()


def quadratic_transport():
    """It has no maximum principle, but its symmetric part is positive definite."""
    square = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [12, 12])
    V = dolfinx.fem.functionspace(square, ("Lagrange", 2))
    u, old, v = dolfinx.fem.Function(V), dolfinx.fem.Function(V), ufl.TestFunction(V)
    old.interpolate(lambda x: np.maximum(0, 1 - 9 * ((x[0] - 0.5) ** 2 + x[1] ** 2)))
    x = ufl.SpatialCoordinate(square)
    flow = ufl.as_vector([-x[1], x[0]])
    inflow = -ufl.min_value(ufl.dot(flow, ufl.FacetNormal(square)), 0)
    F = ((u - old) / 0.4 + ufl.dot(flow, grad(u))) * v * dx + inflow * u * v * ufl.ds
    return VariationalInequality(F, u, 0).solve()


def root_diffusion():
    """The derivative of sqrt(u) is undefined at the start, and wherever u rests on its bound."""
    s = Setting(16)
    load = 1 - 12 * ((s.x[0] - 0.5) ** 2 + (s.x[1] - 0.5) ** 2)
    F = (ufl.sqrt(s.u) * inner(grad(s.u), grad(s.v)) - load * s.v) * dx(degree=2)
    return VariationalInequality(F, s.u, 0, bcs=s.bcs).solve()


FORMS = uniform_damage, concave_damage, long_allen_cahn_step, quadratic_transport, root_diffusion
VARIANTS = {
    "root-diffusion": Problem(
        Shape("rectangle", cells=16),
        diffusion="sqrt(u)",
        load="1 - 12*((x - 0.5)^2 + (y - 0.5)^2)",
        lower=0,
        boundary=[Boundary("all", value=0)],
    ),
    "from-below": loaded("double-obstacle", start=-1),
    "two-phases": loaded(
        "double-obstacle", reaction=-100, volume=0.1, boundary=[], start="x - 0.5"
    ),
    "blow-up": loaded("double-obstacle", reaction=0, load="1 + 30*u", lower=0, upper=None),
}


def solved(problem):
    try:
        return obstacle.solve(problem)
    except obstacle.NotConvergedError as error:
        return error.solution


def figures(solution):
    u = np.concatenate(solution.comm.allgather(solution.u.x.array))
    return solution.summary | {"least": u.min(), "greatest": u.max()}


def solve_all():
    problems = {path.stem: obstacle.load(path) for path in sorted(FILES.glob("*.toml"))} | VARIANTS
    found = {name: figures(solved(problem)) for name, problem in problems.items()}
    return found | {form.__name__: figures(form()) for form in FORMS}


if __name__ == "__main__":
    results = solve_all()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
