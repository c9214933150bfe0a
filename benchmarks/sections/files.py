"""Loading a mesh file beside DOLFINx's own reader, and the steps on badly shaped cells."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from benchmarks.measure import Plan, interleaved, solve, stopwatch
from benchmarks.report import Row, Table, Target
from obstacle import Boundary, Problem, Shape
from obstacle.backend import MPI, basix, dolfinx, ufl
from obstacle.mesh.build import build_domain


def tables(plan: Plan) -> Iterator[Table]:
    yield _loading(plan)
    yield _squashed(plan)


def _loading(plan: Plan) -> Table:
    xdmf = import_module("dolfinx.io").XDMFFile
    disk = build_domain(
        Problem(Shape("disk", cells=plan.size(179, 30)), degree=2), MPI.COMM_SELF
    ).mesh
    with tempfile.TemporaryDirectory() as folder:
        with xdmf(MPI.COMM_SELF, path := Path(folder, "disk.xdmf"), "w") as file:
            file.write_mesh(disk)

        def theirs() -> Any:
            with xdmf(MPI.COMM_SELF, path, "r") as file:
                return file.read_mesh()

        clocks = {
            "ours": stopwatch(lambda: build_domain(Problem(path), MPI.COMM_SELF)),
            "DOLFINx": stopwatch(theirs),
        }
        interleaved(clocks, 1)
        seconds = interleaved(clocks, plan.runs)
    row = {"vertices": disk.topology.index_map(0).size_global, **seconds}
    return Table(
        "Loading a curved XDMF disk",
        [row | {"ours / DOLFINx": Target(seconds["ours"] / seconds["DOLFINx"], at_most=1.2)}],
        "Ours also checks the mesh, and finds its boundary and its degree-1 space.",
    )


def _squashed(plan: Plan) -> Table:
    mesh, rows = squashed_mesh(plan.size(20_000, 1000)), list[Row]()
    for held, load, where in (("all round", -8e4, "all"), ("at its ends", -8, "x == 0 or x == 1")):
        for degree in (1, 2):
            keys = {"load": load, "lower": "0.1 * sin(6*x) - 0.5", "degree": degree}
            summary = solve(Problem(mesh, boundary=[Boundary(where, value=0)], **keys)).summary
            rows.append(
                {"held": held, "degree": degree, "unknowns": summary["unknowns"]}
                | {
                    "steps": Target(summary["steps"], at_most=60),
                    "seconds": summary["seconds"]["solve"],
                }
            )
    return Table("A random Delaunay mesh, squashed 100 to 1", rows)


def squashed_mesh(count: int, comm: MPI.Comm = MPI.COMM_SELF) -> Any:
    """Random points in the unit square, with even ones on its sides; then y shrinks."""
    side = np.linspace(0, 1, round(count**0.5) + 1)
    rim = np.array(np.meshgrid(side, side)).reshape(2, -1).T
    x = np.vstack([rim[(rim % 1 == 0).any(axis=1)], np.random.default_rng(0).random((count, 2))])
    cells = Delaunay(x).simplices.astype(np.int64)
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    mine = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(comm, cells[mine], ufl.Mesh(element), x[mine] * [1, 0.01])
