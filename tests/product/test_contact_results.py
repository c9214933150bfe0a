"""The pressure, the contact measure and the free boundary, against exact ones."""

import json
import re
from pathlib import Path

import contact_cases
import numpy as np
import pytest
import pyvista as pv

import obstacle
from obstacle.backend import dolfinx, ufl
from obstacle.fem.pressure import BoundContact
from obstacle.output.functions import to_grid
from obstacle.output.pictures import in_time, scenes
from obstacle.output.pictures.geometry import Fields

DOCS = Path(__file__).resolve().parents[2] / "docs"


@pytest.fixture(scope="module")
def found():
    return contact_cases.figures()


def listing(page, language):
    return re.search(f"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)[1]


def test_the_tutorial_has_its_exact_pressure(tmp_path):
    (tmp_path / "film.geo").write_text(listing("tutorial.md", "cpp"))
    (tmp_path / "film.toml").write_text(listing("tutorial.md", "toml"))
    solution = obstacle.solve(obstacle.load(tmp_path / "film.toml", {"accuracy.target": 0.05}))
    figures = contact_cases.judged(
        solution, lambda x: 6.4, lambda x: np.hypot(x[0] - 1.35, x[1] - 0.5) < 0.15
    )
    assert figures["error"] < 1e-4
    assert figures["greatest"] == pytest.approx(6.4, rel=0.01)
    assert figures["sum"] == pytest.approx(1, abs=1e-12)


def test_the_pressure_converges_on_irregular_meshes(found):
    assert found["bell 96"]["error"] < found["bell 24"]["error"] / 3


@pytest.mark.parametrize(
    ("case", "error"),
    [
        ("bell 96", 0.01),
        ("bell on quadrilaterals", 0.015),
        ("bell on tetrahedra", 0.06),
        ("anisotropic", 0.005),
        ("jump", 1e-3),
        ("ridge", 5e-3),
        ("ceiling", 1e-6),
    ],
)
def test_it_is_right_sums_to_the_force_and_keeps_to_the_contact_set(found, case, error):
    figures = found[case]
    assert figures["error"] < error
    assert figures["sum"] == pytest.approx(1, abs=1e-12)
    assert figures["greatest" if case == "ceiling" else "least"] == 0
    assert figures["off contact"] == 0


def test_nodes_that_only_noise_lifts_have_the_pressure_too(found):
    assert found["saddle"]["holes"] == 1
    assert found["saddle"]["error"] < 1e-3


def test_a_rough_bound_keeps_its_forces(found):
    assert found["rough"]["greatest"] == pytest.approx(found["rough"]["plain greatest"], rel=0.02)
    assert found["rough"]["off contact"] == 0


def test_at_degree_2_it_sums_to_the_force(found):
    assert found["bell of degree 2"]["error"] < 0.04
    for case in ("bell of degree 2", "tip"):
        assert found[case]["sum"] == pytest.approx(1, abs=1e-12)
        assert found[case]["least"] == 0


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("side", [0.05, 0.05, 2]),
        ("side of degree 2", [0.05, 0.05, 2]),
        ("face of degree 2", [0.05, 0.05, 4]),
        ("inner line", [0.1, 0.1, 2]),
        ("inner_edge", [4, 4, 2]),
        ("all round a square", [1, 8]),
        ("all round a cube", [1, 24]),
        ("inner_loop", 4),
        ("ragged_region", 1),
    ],
)
def test_a_bound_is_measured_where_it_applies(found, case, expected):
    assert found[case] == pytest.approx(expected, rel=1e-6)


def test_one_bound_on_a_side_and_one_in_the_domain(found):
    """u rises from the floor with a slope of 1/2, and meets the ceiling at y = -1/2."""
    *figures, area = found["side_and_domain"]
    assert figures == pytest.approx([1.5, -1, 2])
    assert area == pytest.approx(3, abs=2 / 16)


def test_two_ranks_find_the_same(found, mpirun):
    job = mpirun(2, "-m", "mpi4py", contact_cases.__file__)
    assert job.returncode == 0, job.stderr
    for name, figures in json.loads(job.stdout).items():
        assert figures == pytest.approx(found[name], rel=1e-5, abs=1e-6), name


def test_a_pressure_is_found_when_it_is_read_and_later_solves_leave_it(monkeypatch):
    mesh, calls, pressure = contact_cases.box("triangle", 16, 0.2), [], BoundContact.pressure
    monkeypatch.setattr(BoundContact, "pressure", lambda *a: calls.append(1) or pressure(*a))
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    load, x = dolfinx.fem.Constant(mesh, 3.0), ufl.SpatialCoordinate(mesh)
    energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 + load * u) * ufl.dx
    inequality = obstacle.VariationalInequality(energy, u, -ufl.dot(x, x) / 2)
    inner = contact_cases.inside(u.function_space.tabulate_dof_coordinates().T * 1.5)
    first = inequality.solve()
    load.value = 8.0
    mesh.geometry.x[:, 0] *= 1.25
    second = inequality.solve()
    assert not calls
    assert first.pressure.x.array[inner] == pytest.approx(5, rel=1e-5)
    assert second.pressure.x.array[inner] == pytest.approx(10, rel=1e-5)
    assert first.pressure is first.pressure


@pytest.mark.parametrize(("case", "cell"), [("put", 0.5), ("coarse put", 4.0)])
def test_a_put_has_one_free_boundary(found, case, cell):
    """The bundled put has no bound out of the money, and so no contact there."""
    bundled = obstacle.load("american-put", {"mesh.refine": 3, "time.end": 0.2, "time.steps": 20})
    front = obstacle.solve(bundled).series["free_boundary.0"][-1]
    assert found[case]["fronts"] == 1
    assert [found[case]["last"], found[case]["active end"]] == pytest.approx([front] * 2, abs=cell)


def test_no_file_or_picture_shows_idle_contact(tmp_path):
    (tmp_path / "put.toml").write_text(listing("time.md", "toml"))
    problem = obstacle.load(tmp_path / "put.toml", {"time.end": 0.2, "time.steps": 10})
    obstacle.solve(problem).write(tmp_path / "first")
    (solution := obstacle.read(tmp_path / "first")).write(tmp_path / "again")
    x = contact_cases.nodes(solution)[0]
    assert x[solution.contact.x.array > 0].max() > 200  # it keeps its meaning
    assert pv.read(tmp_path / "again/free-boundary.vtp").points[:, 0] == pytest.approx([87.7], 0.01)
    mesh = Fields(to_grid(solution.fields)).mesh
    assert mesh.points[mesh["contact"] > 0.5, 0].max() < 90
    (sizes,) = in_time.history(solution.series, solution.summary).axes[2].lines
    assert max(sizes.get_ydata()) < 50


@pytest.mark.parametrize("degree", [1, 2])
def test_a_true_free_boundary_without_force_stays(degree):
    solution = obstacle.solve(obstacle.load("biactive", {"mesh.degree": degree, "mesh.refine": 3}))
    assert solution.idle is None
    fields = Fields(to_grid(solution.fields))
    assert np.abs(scenes.free_boundary(fields.skin).mesh.points[:, 0]).max() < 0.05


def test_the_front_of_a_degenerate_diffusion_stays():
    """Barenblatt's solution of u_t = (u u_x)_x reaches |x| = (1 + 6 t)^(1/3) without any force."""
    problem = obstacle.Problem(
        obstacle.Shape("interval", corners=[-2, 2], cells=200),
        diffusion="u + 1e-9",
        lower=0,
        time=obstacle.Time(end=0.25, steps=20, initial="max(1 - x^2, 0)"),
    )
    series = obstacle.solve(problem).series
    assert series["free_boundary.1"][-1] == pytest.approx(2.5 ** (1 / 3), abs=0.1)


def test_the_search_for_idle_contact_leaves_the_answer_in_a_callers_u():
    mesh = dolfinx.mesh.create_unit_interval(contact_cases.WORLD, 200)
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    u, v = dolfinx.fem.Function(V), ufl.TestFunction(V)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + 900 * (u + u**3) * v) * ufl.dx
    left = dolfinx.fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    bcs = [dolfinx.fem.dirichletbc(1.0, left, V)]
    solution = obstacle.VariationalInequality(F, u, 0, bcs=bcs).solve()
    assert solution.evaluate([0.9], "idle") == 1
    np.testing.assert_array_equal(u.x.array, solution.u.x.array)


def test_the_file_has_the_free_boundaries_of_a_side_and_of_the_domain(tmp_path):
    problem = obstacle.Problem(
        contact_cases.box("triangle", 24),
        lower="where(y < -0.999, -x^2, -inf)",
        upper=0.125,
        load=1,
        boundary=[obstacle.Boundary("y < -0.999", flux=-1)],
    )
    obstacle.solve(problem).write(tmp_path)
    edge = pv.read(tmp_path / "free-boundary.vtp")
    assert edge.n_verts == np.count_nonzero(edge["side"] < 0) == 2
    assert edge.n_lines == np.count_nonzero(edge["side"] > 0) - 1 >= 24
