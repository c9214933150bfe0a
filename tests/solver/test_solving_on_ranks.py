"""One, two and three ranks give the same answers in about the same steps."""

import json

import numpy as np
import pytest
import solver_cases

import obstacle
from obstacle.backend import MPI


@pytest.fixture(scope="module")
def serial():
    cases = solver_cases.cases(MPI.COMM_WORLD)
    return {name: solver_cases.record(obstacle.solve(problem)) for name, problem in cases}


@pytest.fixture(scope="module", params=[2, 3])
def parallel(request, serial, mpirun, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    done = mpirun(request.param, solver_cases.__file__, folder, timeout=400)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "found.json").read_text()), np.load(folder / "nodes.npz")


def test_the_figures_agree(serial, parallel):
    for name, (one, _) in serial.items():
        many = parallel[0]["cases"][name]
        assert (many["unknowns"], many["contact_nodes"]) == (one["unknowns"], one["contact_nodes"])
        limit = 1e-5 if name == "jump" else 1e-6  # forces in a stiff region magnify errors
        for key in ("energy", "contact_measure", "contact_force", "volume", "reactions"):
            assert many[key] == pytest.approx(one[key], rel=limit, abs=1e-7), (name, key)
        assert many.get("error", {}) == pytest.approx(one.get("error", {}), rel=2e-3), name


def test_the_steps_are_within_a_third(serial, parallel):
    for name, (one, _) in serial.items():
        steps = one["steps"], parallel[0]["cases"][name]["steps"]
        # Where every node lies between ranks, the sweeps are Jacobi's.
        assert max(steps) <= (4 / 3 * min(steps) if one["unknowns"] > 1000 else min(steps) + 10), (
            name
        )


def test_every_copy_of_a_node_has_the_serial_value(serial, parallel):
    for name, (_, one) in serial.items():
        many = parallel[1][name]
        row = {tuple(x): k for k, x in enumerate(one[:, :3])}
        expected = one[[row[tuple(x)] for x in many[:, :3]], 3:]
        limits = np.abs(expected).max(axis=0) * [1e-7, 1e-3]
        assert (np.abs(many[:, 3:] - expected).max(axis=0) <= limits).all(), name


def test_fine_levels_are_shared_and_coarse_ones_are_not(parallel):
    for name in ("ball", "plate", "algebraic"):
        summary = parallel[0]["cases"][name]
        assert max(summary["owned"]) < 1.15 * summary["unknowns"] / summary["ranks"]
        assert summary["levels"][-1]["ranks"] == summary["ranks"]
        assert all(level["ranks"] == 1 for level in summary["levels"] if level["unknowns"] < 2000)
        assert 0 < summary["communication"]["reductions_per_step"] < 8


def test_a_fault_on_one_rank_is_raised_on_all(parallel):
    refusals = parallel[0]["refusals"]
    causes = ["NaN", "lower bound", "flux", "nothing holds", "not monotone"]
    for messages, cause in zip(refusals, causes, strict=True):
        assert len(set(messages)) == 1
        assert cause in messages[0]


def test_exact_values_on_the_smallest_meshes(serial):
    # Three strings, each clamped at its far end, meet on the obstacle.
    assert serial["branching"][0]["reactions"]["all"] == pytest.approx(3 * 0.6**0.5, rel=0.01)
    assert sorted(serial["one cell"][1][:, 3]) == pytest.approx([-0.1, -0.1, 0, 0])


def test_many_solves_do_not_use_up_the_communicators(mpirun):
    # MPICH has 2048; all but a few are taken beforehand.
    script = """
import obstacle
from obstacle.backend import MPI
taken = [MPI.COMM_WORLD.Dup() for _ in range(1900)]
for _ in range(100):
    obstacle.solve(obstacle.load("torsion", {"mesh.refine": 0}))
"""
    done = mpirun(2, "-m", "mpi4py", "-c", script, timeout=120)
    assert done.returncode == 0, done.stderr


def test_ranks_may_collect_garbage_at_different_times(mpirun):
    script = """
import gc, obstacle
from obstacle.backend import MPI, dolfinx
gc.disable()
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
boundary = [obstacle.Boundary("all", value=0)]
for k in range(8):
    obstacle.solve(obstacle.Problem(mesh, refine=k % 2, load=-9, lower=-0.1, boundary=boundary))
    obstacle.solve(obstacle.load("torsion", {"mesh.refine": 1}))
    if mesh.comm.rank == k // 2 % 2:
        gc.collect()
"""
    done = mpirun(2, "-m", "mpi4py", "-c", script, timeout=60)
    assert done.returncode == 0, done.stderr
