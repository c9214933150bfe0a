"""Usage: refine_curved.py FOLDER [SCRIPT...]

Refines the named scripts and solves some problems, on all ranks. Prints what it finds, as JSON.
"""

import json
import sys
from functools import cache
from pathlib import Path

import numpy as np
from curved_scripts import BALL, OCC, SCRIPTS, domain_of, ring, survey

import obstacle.mesh.build
import obstacle.mesh.files
from obstacle import Accuracy, Boundary, Problem, Shape, solve
from obstacle.backend import MPI, dolfinx, ufl

COMM = MPI.COMM_WORLD
ROUND = (
    OCC
    + """Disk(1) = {0, 0, 0, 1}; Physical Surface("s") = {1}; Physical Curve("rim") = {1};
Mesh.MeshSizeMin = 0.3; Mesh.MeshSizeMax = 0.3;"""
)


def script_file(name, text):
    path = Path(sys.argv[1]) / f"{name}.geo"
    if COMM.rank == 0:
        path.write_text(text + "\n")
    return path


def refined(name):
    text, off_curve = SCRIPTS[name]
    path = script_file(name, text)
    ways = {
        "first": {},
        "uniform": {"refine": 1 if name in ("torus", "ball", "prisms") else 2},
        "local": {"local": 1 if name == "torus" else 2},
        "degree 2": {"refine": 1, "degree": 2},
    }
    return {way: survey(domain_of(path, **how), off_curve) for way, how in ways.items()}


def solved(problem, exact, energy):
    """With the error on the drawn shape, where the exact solution has this integral of |grad|^2.

    The answer counts as level outside its mesh. Inside a hole, the exact one is continued.
    """
    solution = solve(problem)
    x = ufl.SpatialCoordinate(solution.u.function_space.mesh)
    u = exact(ufl.dot(x, x))
    on_mesh, covered = (
        COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(slope**2 * ufl.dx(degree=4))))
        for slope in (ufl.grad(solution.u - u), ufl.grad(u))
    )
    error = np.sqrt(on_mesh + abs(energy - covered))
    summary = solution.summary
    return summary["error_bound"] | {"error": error, "unknowns": summary["unknowns"]}


def bowl(mesh, target, dim=2, degree=1):
    held = [Boundary("all", value=0)]
    accuracy = Accuracy(target=target)
    problem = Problem(
        mesh, load=-2 * dim, lower=-2, boundary=held, degree=degree, accuracy=accuracy
    )
    return solved(problem, lambda r2: r2 - 1, 2 * np.pi if dim == 2 else 16 * np.pi / 5)


def annulus(target):
    held = [Boundary("x^2 + y^2 < 0.5", value=1), Boundary("x^2 + y^2 > 0.5", value=0)]
    path = script_file("annulus", ring(0.2, 0.5))
    problem = Problem(path, boundary=held, accuracy=Accuracy(target=target))
    return solved(problem, lambda r2: ufl.ln(r2) / np.log(0.04), 2 * np.pi / np.log(5))


def main():
    # Gmsh runs once for each script, and even these small meshes are refined in parallel.
    read_mesh = cache(obstacle.mesh.files.read_mesh)
    obstacle.mesh.files.read_mesh = lambda path, tags, with_charts: read_mesh(path, tags, True)
    obstacle.mesh.build._CELLS_PER_RANK = 1
    found = {name: refined(name) for name in sys.argv[2:]}
    obstacle.mesh.build._CELLS_PER_RANK = 1000
    text, off_curve = SCRIPTS["interface"]
    found["begun on rank 0"] = survey(
        domain_of(script_file("interface", text), refine=4), off_curve
    )
    disk = script_file("round", ROUND)
    found["solved"] = {
        "round": bowl(disk, 0.01),
        "round, degree 2": bowl(disk, 0.001, degree=2),
        "disk": bowl(Shape("disk"), 0.05),
        "annulus": annulus(0.05),
        "ball": bowl(script_file("ball", BALL), 0.3, dim=3),
    }
    if COMM.rank == 0:
        print(json.dumps(found))


main()
