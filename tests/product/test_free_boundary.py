"""free-boundary.vtp, as VTK reads it, against exact contact sets."""

import numpy as np
import pytest
import pyvista as pv
from test_interruption import RUN

import obstacle


def edge(folder, name, **changes):
    changes = {key.replace("_", "."): value for key, value in changes.items()}
    obstacle.solve(obstacle.load(name, changes)).write(folder)
    return pv.read(folder / "free-boundary.vtp")


def is_closed(curve):
    return (np.bincount(curve.lines.reshape(-1, 3)[:, 1:].ravel()) == 2).all()


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_circle(tmp_path, cell, degree):
    curve = edge(tmp_path, "ball", mesh_cell=cell, mesh_degree=degree, mesh_refine=5 - degree)
    radii, spacing = np.linalg.norm(curve.points, axis=1), 4 / 128
    assert radii == pytest.approx(0.697965, abs=spacing * degree)
    assert radii.mean() == pytest.approx(0.697965, abs=spacing * degree / 3)
    assert is_closed(curve)
    assert curve.connectivity()["RegionId"].max() == 0
    assert curve["u"] == pytest.approx(np.sqrt(1 - radii**2), abs=2e-3)


def test_degree_2_pressure_has_no_holes_on_a_curved_obstacle():
    solution = obstacle.solve(obstacle.load("ball", {"mesh.degree": 2, "mesh.refine": 3}))
    radii = np.linalg.norm(solution.u.function_space.tabulate_dof_coordinates(), axis=1)
    radii, pressure = radii[radii < 0.6], solution.pressure.x.array[radii < 0.6]
    assert pressure == pytest.approx((2 - radii**2) / (1 - radii**2) ** 1.5, rel=0.03)


def test_a_sphere(tmp_path):
    surface = edge(tmp_path, "radial-3d")
    assert np.linalg.norm(surface.points, axis=1).mean() == pytest.approx(0.7, abs=0.03)
    assert surface.n_open_edges == 0
    assert surface.area == pytest.approx(4 * np.pi * 0.49, rel=0.2)


def test_points(tmp_path):
    points = edge(tmp_path, "p-laplace").points[:, 0]
    assert np.sort(points) == pytest.approx((2 - 0.2**0.5) * np.array([-1, 1]), abs=3e-3)
    assert edge(tmp_path, "signorini").points == pytest.approx(np.zeros((1, 3)), abs=0.03)


def test_both_sides_and_none(tmp_path):
    assert set(edge(tmp_path, "torsion", equation_load="40 * (x - 0.5)")["side"]) == {-1, 1}
    assert edge(tmp_path, "ball", obstacle_lower=-5, mesh_refine=1).n_points == 0


def test_it_does_not_run_along_a_wall(tmp_path):
    """The dam's dry part reaches its top and its right side."""
    curve = edge(tmp_path, "dam")
    assert curve.connectivity()["RegionId"].max() == 0
    assert np.polyfit(*curve.points[:, :2].T, 1)[0] < -0.5


def test_ranks_write_the_same_curve(tmp_path, mpirun):
    job = mpirun(3, RUN, "solve", "ball", "-o", tmp_path / "three")
    assert job.returncode == 0, job.stderr
    one, three = edge(tmp_path / "one", "ball"), pv.read(tmp_path / "three" / "free-boundary.vtp")
    assert is_closed(three)
    assert np.sort(three.points, axis=0) == pytest.approx(np.sort(one.points, axis=0), abs=1e-5)


def test_someone_elses_file_stops_no_solve(tmp_path):
    pv.Sphere().save(tmp_path / "free-boundary.vtp")
    assert edge(tmp_path, "ball", mesh_refine=0).n_points == pv.Sphere().n_points
    assert "not written" in obstacle.read(tmp_path).summary["notes"][0]
