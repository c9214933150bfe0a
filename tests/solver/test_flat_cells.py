"""A random Delaunay mesh, squashed 100 to 1. As a script, it solves on all ranks."""

import json

import numpy as np
import pytest
import scipy.sparse.linalg

import obstacle
from benchmarks.sections.files import squashed_mesh
from obstacle import Boundary, Problem
from obstacle.backend import MPI, dolfinx, ufl

CASES = [("all", -8e4, 1), ("x == 0 or x == 1", -8, 1), ("x == 0 or x == 1", -8, 2)]


def solved(where, load, degree, comm):
    keys = {"load": load, "lower": "0.1 * sin(6*x) - 0.5", "degree": degree}
    mesh = squashed_mesh(3000 // degree, comm)
    return obstacle.solve(Problem(mesh, boundary=[Boundary(where, value=0)], **keys))


@pytest.fixture(scope="module")
def serial():
    return [solved(*case, MPI.COMM_SELF) for case in CASES]


def test_few_steps_reach_what_a_direct_solve_gives(serial):
    for (where, load, _), solution in zip(CASES, serial, strict=True):
        assert solution.steps <= 60
        V, found = solution.u.function_space, solution.u.x.array
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        form = dolfinx.fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        A = dolfinx.fem.assemble_matrix(form).to_scipy()
        f = load * dolfinx.fem.assemble_vector(dolfinx.fem.form(v * ufl.dx)).array
        x = V.tabulate_dof_coordinates()[:, :2] / [1, 0.01]
        on_sides = np.abs(x - 0.5) > 0.5 - 1e-12
        held = on_sides.any(axis=1) if where == "all" else on_sides[:, 0]
        lower, touches = 0.1 * np.sin(6 * x[:, 0]) - 0.5, solution.contact.x.array > 0
        exact, free = lower * touches, ~(touches | held)
        exact[free] = scipy.sparse.linalg.spsolve(A[free][:, free], (f - A @ exact)[free])
        assert found == pytest.approx(exact, abs=1e-7)
        assert (exact >= lower - 1e-8).all()
        assert ((A @ exact - f) / A.diagonal())[touches].min() > -1e-10


def test_on_two_ranks(serial, mpirun):
    job = mpirun(2, "-m", "mpi4py", __file__)
    assert job.returncode == 0, job.stderr
    for one, (steps, force) in zip(serial, json.loads(job.stdout), strict=True):
        assert steps <= 60
        assert force == pytest.approx(one.contact_force, rel=1e-6)


if __name__ == "__main__":
    found = [(s.steps, s.contact_force) for s in (solved(*c, MPI.COMM_WORLD) for c in CASES)]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
