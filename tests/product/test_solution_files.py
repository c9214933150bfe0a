"""The solution file, judged by VTK and meshio, and the way back from it."""

import json
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista as pv
from made_up import CELLS, bent_mesh, height, solution_on, unit_mesh

import obstacle
from obstacle.backend import MPI, dolfinx, ufl

HERE = Path(__file__).parent


def check_with_vtk(folder, degree):
    summary = json.loads((folder / "summary.json").read_text())
    grid = pv.read(folder / summary["solution_file"])
    assert grid.points.dtype == np.float64
    assert set(grid.point_data) == {"u", "contact", "pressure", "lower"}
    assert len(np.unique(grid.points.round(9), axis=0)) == summary["unknowns"]
    np.testing.assert_allclose(grid["u"], height(grid.points.T, degree), atol=1e-13)
    # Signed for solids: a mirrored or a doubled cell would show.
    sizes = grid.triangulate().compute_cell_sizes()
    assert sum(sizes[key].sum() for key in ("Length", "Area", "Volume")) == pytest.approx(1)
    for index in range(grid.n_cells):
        cell = grid.GetCell(index)
        nodes = pv.convert_array(cell.GetPoints().GetData())
        reference = np.array(cell.GetParametricCoords()[: nodes.size]).reshape(-1, 3)
        affine = np.column_stack([reference, np.ones(len(nodes))])
        np.testing.assert_allclose(affine @ np.linalg.lstsq(affine, nodes)[0], nodes, atol=1e-12)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_every_cell_opens_elsewhere_and_reads_back(tmp_path, cell, degree):
    written = solution_on(unit_mesh(cell), degree)
    written.write(tmp_path)
    check_with_vtk(tmp_path, degree)
    other = meshio.read(tmp_path / "solution.vtu")
    np.testing.assert_array_equal(other.point_data["u"], written.u.x.array)

    back = obstacle.read(tmp_path)
    x = back.u.function_space.tabulate_dof_coordinates().T
    np.testing.assert_allclose(back.u.x.array, height(x, degree), atol=1e-13)
    assert back.u.function_space.mesh.geometry.dim == written.u.function_space.mesh.geometry.dim
    assert (back.summary, back.history, back.upper) == (written.summary, written.history, None)


def test_pieces_open_elsewhere_and_read_back_on_other_ranks(tmp_path, mpirun):
    solution_on(unit_mesh("triangle"), 2).write(tmp_path / "serial")
    job = mpirun(3, HERE / "on_ranks.py", tmp_path)
    assert job.returncode == 0, job.stderr
    for cell in CELLS:
        for degree in (1, 2):
            check_with_vtk(tmp_path / f"{cell}{degree}", degree)
            back = obstacle.read(tmp_path / f"{cell}{degree}")
            assert len(back.u.x.array) == back.summary["unknowns"]
            assert back.evaluate([[0.3, 0, 0]]) == pytest.approx([height([0.3, 0, 0], degree)])
    check_with_vtk(tmp_path / "two-cells", 1)
    assert obstacle.read(tmp_path / "curved").evaluate([0.5, 1.24]) > -10  # under the bulge only

    solution_on(unit_mesh("triangle")).write(tmp_path / "triangle1")
    left = {path.name for path in (tmp_path / "triangle1").iterdir()}
    assert left == {"summary.json", "history.csv", "solution.vtu", "free-boundary.vtp"}


@pytest.mark.parametrize("degree", [1, 2])
def test_curved_cells_stay_curved(tmp_path, degree):
    mesh = bent_mesh("triangle", lambda x: [x[0], x[1] + x[0] * (1 - x[0]) * x[1], x[2]], 2)
    solution_on(mesh, degree).write(tmp_path)
    back = obstacle.read(tmp_path).u.function_space.mesh
    area = dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(back)))
    assert area == pytest.approx(1 + 1 / 6, rel=1e-12)


def test_writing_twice_does_not_add_up_the_time(tmp_path):
    solution = solution_on(unit_mesh("triangle"))
    for _ in range(2):
        solution.write(tmp_path)
        seconds = solution.summary["seconds"]
        assert seconds["total"] - seconds["write"] == pytest.approx(2.0)


def test_a_diverged_run_is_still_strict_json(tmp_path):
    solution = solution_on(unit_mesh("triangle"), status="not-converged")
    solution.summary |= {"energy": np.nan, "residual": np.float32("inf"), "steps": np.int64(2)}
    solution.history[1]["residual"] = np.nan
    solution.write(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["energy"], summary["residual"], summary["steps"]) == (None, None, 2)
    assert np.isnan(obstacle.read(tmp_path).history[1]["residual"])


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])


def newer(path):
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 2}))


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("summary.json", newer, "format 2 .* install a newer"),
        ("summary.json", cut, "cannot read .*summary.json"),
        ("summary.json", Path.unlink, "holds no results"),
        ("summary.json", lambda path: path.write_text("[1]"), "not the summary"),
        ("solution.vtu", cut, "solution.vtu: it is cut off"),
        ("solution.vtu", Path.unlink, "solution.vtu: No such file"),
        ("history.csv", lambda path: path.write_text("a,b\n1,2\n"), "history.csv: it has no col"),
        ("", shutil.rmtree, "not a folder"),
    ],
)
def test_damaged_results_are_refused_by_name(tmp_path, name, damage, message):
    solution_on(unit_mesh("triangle")).write(tmp_path / "out")
    damage(tmp_path / "out" / name)
    with pytest.raises(obstacle.InputError, match=message):
        obstacle.read(tmp_path / "out", MPI.COMM_SELF)
