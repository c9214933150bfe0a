"""Refinement to a target: its rates, its meshes, its results, and how it ends early."""

import json
import math
from pathlib import Path

import accuracy_cases
import numpy as np
import pytest
import pyvista as pv
from accuracy_cases import PLATE

import obstacle
from obstacle import Accuracy, Boundary, Problem, Shape
from obstacle.backend import MPI, dolfinx
from obstacle.cli import main
from obstacle.mesh import memory
from obstacle.solver import run

RUN = Path(__file__).resolve().parents[2] / "run.py"


def adapted(name, target, **keys):
    keys = {f"mesh.{key}": value for key, value in keys.items()}
    solution = obstacle.solve(
        obstacle.load(name, {"mesh.refine": 0, "accuracy.target": target} | keys)
    )
    summary = solution.summary
    assert target / 2 <= summary["error_bound"]["relative"] <= target
    assert max(row["steps"] for row in summary["meshes"]) <= 15
    assert summary["meshes"][-1]["unknowns"] == summary["unknowns"]
    return solution


@pytest.mark.parametrize(("name", "limit"), [("ball", 4.0), ("l-shape", 4.2)])
def test_degree_1_beats_uniform_meshes(name, limit):
    summary = adapted(name, 0.03).summary
    assert summary["error"]["h1"] * summary["unknowns"] ** 0.5 <= limit
    assert summary["error_bound"]["guaranteed"]
    assert 1 <= summary["error_bound"]["absolute"] / summary["error"]["h1"] <= 1.5


def test_the_energy_of_the_l_shape():
    assert adapted("l-shape", 0.002, degree=2).energy == pytest.approx(-0.6914844174, abs=1e-5)


@pytest.mark.parametrize("name", ["ball", "l-shape"])
def test_degree_2_has_its_full_rate(name):
    coarse, fine = (adapted(name, target, degree=2).summary for target in (0.015, 0.0015))
    rate = math.log(coarse["error"]["h1"] / fine["error"]["h1"]) / math.log(
        fine["unknowns"] / coarse["unknowns"]
    )
    assert rate >= 0.9


@pytest.mark.parametrize(
    ("degree", "cell"), [(1, "triangle"), (2, "triangle"), (2, "quadrilateral")]
)
def test_the_disk_keeps_its_circle(degree, cell):
    solution = adapted("sphere", 0.05 / degree**3, degree=degree, cell=cell)
    V = solution.u.function_space
    V.mesh.topology.create_connectivity(1, 2)
    rim = dolfinx.fem.locate_dofs_topological(
        V, 1, dolfinx.mesh.exterior_facet_indices(V.mesh.topology)
    )
    assert len(rim) > (16 if cell == "quadrilateral" else 24) * degree
    assert np.linalg.norm(V.tabulate_dof_coordinates()[rim], axis=1) == pytest.approx(1, abs=1e-12)
    assert ["cut into triangle" in note for note in solution.summary["notes"]].count(True) == (
        cell != "triangle"
    )


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_regions_and_groups_survive(cell):
    """The loads on a region, a side and an edge add up as they did."""
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, dolfinx.mesh.CellType[cell])
    cells = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    regions = 1 + (dolfinx.mesh.compute_midpoints(mesh, 3, cells)[:, 0] > 0.5).astype(np.int32)
    edge = dolfinx.mesh.locate_entities(
        mesh, 1, lambda x: (x[1] > 0.99) & (np.abs(x[2] - 0.5) < 0.01)
    )
    problem = Problem(
        mesh,
        cell_tags=dolfinx.mesh.meshtags(mesh, 3, cells, regions),
        facet_tags=dolfinx.mesh.meshtags(mesh, 1, edge, 9),
        load={1: 20, 2: "-8 * y"},
        boundary=[
            Boundary("z < 0.01", value=0),
            Boundary("z > 0.99", flux=3),
            Boundary(9, flux=0.01),
        ],
        accuracy=Accuracy(target=0.1),
    )
    summary = obstacle.solve(problem).summary
    assert len(summary["meshes"]) > 2
    assert summary["load"] == pytest.approx(10 - 2 + 3 + 0.01, rel=1e-12)


@pytest.fixture(scope="module")
def serial():
    return accuracy_cases.bounds()


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_on_ranks(serial, mpirun, ranks):
    job = mpirun(ranks, "-m", "mpi4py", accuracy_cases.__file__)
    assert job.returncode == 0, job.stderr
    bounds, (runs, centre) = json.loads(job.stdout)
    for name, bound in serial.items():
        assert bounds[name].get("reason") == bound.get("reason"), name
        assert bounds[name]["absolute"] == pytest.approx(bound["absolute"], rel=1e-6), name
    for name, found in runs.items():
        assert 0.5 <= found["share of the target"] <= 1, name
        assert 0.85 <= found["effectivity"] <= 1.5, name
        assert found["imbalance"] <= 1.15, name
        assert found["steps"] <= 15, name
        assert found["sum"] == pytest.approx(1), name
    assert centre == pytest.approx(0.0736713, abs=3e-4)


def test_the_plate_on_two_ranks(tmp_path, mpirun):
    job = mpirun(
        2, RUN, "solve", PLATE, "--set=mesh.refine=0", "--set=accuracy.target=0.03", "-o", tmp_path
    )
    assert job.returncode == 0, job.stderr
    stored, mesh = obstacle.read(tmp_path), pv.read(tmp_path / "solution.pvtu")
    summary = stored.summary
    assert job.stdout.count(" unknowns, ") >= len(summary["meshes"]) > 1
    assert "the error is at most" in job.stdout
    assert np.linalg.norm(mesh.cell_data["error"]) == pytest.approx(
        summary["error_bound"]["absolute"]
    )
    centres = mesh.cell_centers().points[::500, :2]
    assert stored.evaluate(centres, "error") == pytest.approx(mesh.cell_data["error"][::500])
    assert set(summary["reactions"]) == {"rim", "bolts"}


def test_a_limit_keeps_the_best_result(tmp_path, capsys):
    assert (
        main(
            ["solve", "l-shape", "--set=accuracy.max_unknowns=1200", "--plot", "-o", str(tmp_path)]
        )
        == 3
    )
    assert (
        "not met, because a finer mesh would exceed max_unknowns = 1,200" in capsys.readouterr().err
    )
    summary = obstacle.read(tmp_path).summary
    assert 900 < summary["unknowns"] <= 1200
    assert summary["error_bound"]["relative"] == min(row["bound"] for row in summary["meshes"])
    assert {"error", "meshes"} < {path.stem for path in tmp_path.glob("*.png")}
    assert main(["solve", "l-shape", "--set=accuracy=none", "-o", str(tmp_path)]) == 0
    assert not list(tmp_path.glob("**/*.png"))


def test_memory_is_a_limit(monkeypatch):
    monkeypatch.setattr(memory, "_machine_memory", lambda: 5e6)
    with pytest.raises(obstacle.NotConvergedError, match="memory holds only about") as caught:
        obstacle.solve(obstacle.load("l-shape"))
    assert caught.value.solution.summary["unknowns"] > 500


def test_an_interruption_keeps_the_last_mesh():
    events = []
    solution = run(
        obstacle.load("l-shape"),
        progress=events.append,
        interrupted=lambda: any(e.get("mesh") == 3 for e in events),
    )
    assert (solution.status, len(solution.summary["meshes"])) == ("interrupted", 3)
    assert solution.summary["error_bound"]["guaranteed"]


def test_an_infinite_energy_ends_the_run():
    boundary = [Boundary("all", value="x > 0.5")]
    problem = Problem(
        Shape("rectangle", cells=4), boundary=boundary, accuracy=Accuracy(target=1e-3)
    )
    with pytest.raises(obstacle.NotConvergedError, match="refining no longer helps"):
        obstacle.solve(problem)


def test_sweeps_have_the_bound(tmp_path):
    rows = obstacle.sweep("l-shape", {"accuracy.target": [0.4, 0.2]}, tmp_path)
    assert [row["error_bound.guaranteed"] for row in rows] == [True, True]
    assert 0.4 >= rows[0]["error_bound.relative"] > 0.2 >= rows[1]["error_bound.relative"]
