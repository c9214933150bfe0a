"""Problems with bounds and targets. As a script: print their figures as JSON."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from manufactured import Manufactured

import obstacle
from obstacle import Accuracy
from obstacle.backend import MPI, dolfinx, ufl

PLATE = Path(__file__).resolve().parents[2] / "meshes" / "plate.toml"
BOUND = {"accuracy": {"bound": True}, "solver.tolerance": 1e-10}


def bounds():
    examples = {
        "ball": {"mesh.refine": 2},
        "signorini": {"mesh.refine": 2},
        "radial-3d": {"mesh.refine": 1},
        "torsion": {"mesh.refine": 1},
        "staircase": {"mesh.refine": 1, "mesh.cell": "triangle"},
        "minimal-surface": {"mesh.refine": 1},
        "sphere": {"mesh.refine": 1, "mesh.degree": 2},
        PLATE: {"mesh.refine": 0},
    }
    problems = {str(name): obstacle.load(name, BOUND | keys) for name, keys in examples.items()}
    for seed in (0, 1, 2, 3, 7, 11):
        problem = Manufactured(seed, MPI.COMM_WORLD, cells=6).problem
        problems[str(seed)] = replace(problem, max_steps=1000, tolerance=1e-10)
    return {
        name: obstacle.solve(problem).summary["error_bound"] for name, problem in problems.items()
    }


def adapted():
    examples = {
        "l-shape": {"accuracy.target": 0.05},
        "sphere": {"accuracy.target": 0.01, "mesh.degree": 2},
        "signorini": {"accuracy.target": 0.04, "mesh.cell": "quadrilateral"},
        "radial-3d": {"accuracy.target": 0.2, "mesh.cell": "hexahedron"},
        "p-laplace": {"accuracy.target": 0.01},
    }
    found = {}
    for name, keys in examples.items():
        problem = obstacle.load(name, {"mesh.refine": 0} | keys)
        solution = obstacle.solve(problem)
        mesh, summary = solution.u.function_space.mesh, solution.summary
        cells = mesh.comm.allgather(mesh.topology.index_map(mesh.topology.dim).size_local)
        square = (
            dolfinx.fem.form(solution.error**2 / ufl.CellVolume(mesh) * ufl.dx)
            if problem.degree == 1
            else None
        )
        found[name] = {
            "share of the target": summary["error_bound"]["relative"] / problem.accuracy.target,
            "effectivity": summary["error_bound"]["absolute"] / summary["error"]["h1"],
            "imbalance": max(cells) / np.mean(cells),
            "steps": max(row["steps"] for row in summary["meshes"]),
            "sum": 1
            if square is None
            else mesh.comm.allreduce(dolfinx.fem.assemble_scalar(square))
            / summary["error_bound"]["absolute"] ** 2,
        }
    own = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)  # with ghost cells
    keys = {"load": 1, "boundary": [obstacle.Boundary("all", value=0)], "probes": [[0.5, 0.5]]}
    problem = obstacle.Problem(own, accuracy=Accuracy(target=0.05), **keys)
    return found, obstacle.solve(problem).summary["probes"][0]


if __name__ == "__main__":
    text = json.dumps([bounds(), adapted()])
    if MPI.COMM_WORLD.rank == 0:
        print(text)
