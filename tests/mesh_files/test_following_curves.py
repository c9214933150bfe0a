"""A mesh from a Gmsh script follows the script's curves and surfaces when it is refined."""

import json
from pathlib import Path

import numpy as np
import pytest
from curved_scripts import DISK, SCRIPTS, domain_of, survey, write
from scipy.interpolate import BSpline

from obstacle import Accuracy, Boundary, Problem, Shape, solve
from obstacle.backend import MPI
from obstacle.mesh.build import build_domain, for_adaptation
from obstacle.mesh.charts import Chart
from obstacle.mesh.geometry import entity_nodes, lagrange

pytestmark = pytest.mark.slow

PLATE = Path(__file__).parents[2] / "meshes" / "plate.msh"
VOLUMES = {
    "arcs": np.pi,
    "second-order": np.pi,
    "scaled": np.pi * 1e-6,
    "thin-gap": np.pi * (1 - 0.99**2),
    "small-hole": 4 - np.pi * 0.08**2,
    "layers": 3 * np.pi / 4,
    "ellipse": np.pi * 0.15,
    "bezier": 6.375,
    "interface": 4,
    "ball": 4 * np.pi / 3,
    "shell": 4 * np.pi,
    "octant": np.pi / 6,
    "drilled": 0.3 * (4 - np.pi * 0.3**2),
    "prisms": np.pi,
    "torus": 2 * np.pi**2 * 0.4**2,
}


@pytest.fixture(scope="module")
def found(gmsh_works, mpirun, tmp_path_factory):
    """What refine_curved.py finds, by the number of ranks."""
    program, results = Path(__file__).with_name("refine_curved.py"), {}
    for ranks, scripts in ((1, ["thin-gap", "drilled"]), (2, SCRIPTS)):
        run = mpirun(ranks, program, tmp_path_factory.mktemp("scripts"), *scripts, timeout=600)
        assert run.returncode == 0, run.stderr
        results[ranks] = json.loads(run.stdout)
    return results


@pytest.mark.parametrize("way", ["uniform", "local", "degree 2"])
@pytest.mark.parametrize("name", SCRIPTS)
def test_new_nodes_are_on_the_curves_and_no_cell_is_crushed(found, name, way):
    first, refined = found[2][name]["first"], found[2][name][way]
    assert refined["cells"] > 3 * first["cells"]
    assert refined["off"] < 1e-13 and not refined["notes"]
    # Cutting a hexahedron into tetrahedra makes worse cells by itself.
    assert refined["shape"] > (0.1 if name == "hexahedra" else 0.2) * first["shape"]


def test_curves_go_along_when_a_mesh_that_rank_0_has_refined_is_distributed(found):
    assert found[2]["begun on rank 0"]["off"] < 1e-13


@pytest.mark.parametrize("name", VOLUMES)
def test_with_degree_2_the_cells_are_curved_and_fill_the_shape(found, name):
    error = 2e-3 if name == "ellipse" else 3e-4
    assert found[2][name]["degree 2"]["volume"] == pytest.approx(VOLUMES[name], rel=error)


@pytest.mark.parametrize("name", ["thin-gap", "drilled"])
def test_nodes_make_room_alike_on_one_rank_and_on_two(found, name):
    for key in ("cells", "volume", "shape"):
        assert found[1][name]["uniform"][key] == pytest.approx(found[2][name]["uniform"][key], 1e-5)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("name", "target", "excess"),
    [
        ("round", 0.01, 1.1),
        ("disk", 0.05, 1.2),
        ("annulus", 0.05, 1.3),
        ("ball", 0.3, 1.8),
        ("round, degree 2", 0.001, 4),
    ],
)
def test_the_bound_holds_on_the_shape_that_is_drawn(found, ranks, name, target, excess):
    result = found[ranks]["solved"][name]
    assert result["error"] <= result["absolute"] <= excess * result["error"]
    assert result["relative"] <= target and result["unknowns"] < 30_000
    assert result["guaranteed"] or "degree 2" in name


def test_corners_stay_and_flat_faces_stay_exactly_flat(gmsh_works, tmp_path):
    """Nodes of this plate's faces slide, to make room for those of the hole."""
    domain = domain_of(write(tmp_path, "drilled"), refine=2)
    x, cells = domain.mesh.geometry.x, domain.mesh.geometry.dofmaps[0]
    facets = x[entity_nodes(cells, lagrange("tetrahedron", 1), 2, domain.exterior.entities)]
    is_on_hole = (np.abs(SCRIPTS["drilled"][1](facets.reshape(-1, 3))) < 1e-13).reshape(-1, 3)
    low, high = (-1, -1, 0), (1, 1, 0.3)  # Gmsh itself has some nodes at 0.30000000000000004
    is_on_side = (facets == low).all(axis=1) | (np.abs(facets - high) < 6e-17).all(axis=1)
    assert (is_on_hole.all(axis=1) | is_on_side.any(axis=1)).all()
    assert np.count_nonzero((np.abs(x[:, :2]) == 1).all(axis=1) & (x[:, 2] == 0)) == 4


def test_a_chord_across_a_sharp_bend_gets_the_middle_of_its_arc(gmsh_works, tmp_path):
    """The parabola y = 4 x (1 - x) has one edge. Its nearest point to (0.5, 0) is near an end."""
    (path := tmp_path / "a.geo").write_text(
        "Point(1) = {0, 0, 0}; Point(2) = {0.5, 2, 0}; Point(3) = {1, 0, 0};\n"
        "Point(4) = {0.5, -1, 0}; Bezier(1) = {1:3}; Line(2) = {3, 4}; Line(3) = {4, 1};\n"
        "Curve Loop(1) = {1:3}; Plane Surface(1) = {1}; Transfinite Curve{1:3} = 2;\n"
    )
    x = domain_of(path, refine=1).mesh.geometry.x
    assert x[x[:, 1].argmax()] == pytest.approx([0.5, 1, 0], abs=1e-3)


def test_nodes_that_would_crush_cells_stay_and_a_note_says_so(gmsh_works, tmp_path):
    """The arc bulges through the only cell, whose other sides are straight."""
    (path := tmp_path / "a.geo").write_text(
        "Point(1) = {0, 0, 0}; Point(2) = {0.5, -0.1, 0}; Point(3) = {1, 0, 0};\n"
        "Point(4) = {0.5, 0.5, 0}; Circle(1) = {1, 2, 3}; Line(2) = {3, 4}; Line(3) = {4, 1};\n"
        "Curve Loop(1) = {1:3}; Plane Surface(1) = {1}; Transfinite Curve{1:3} = 2;\n"
        'Transfinite Surface{1}; Physical Curve("curved") = {1};\n'
    )
    (note,) = survey(domain_of(path, refine=1), lambda x: x[:, 0])["notes"]
    assert note.startswith("1 nodes are not on the curves")


def test_a_chart_copies_a_spline_across_its_knots():
    control = np.random.default_rng(0).normal(size=(9, 3)) + np.arange(9)[:, None] * (3, 0, 0)
    spline = BSpline(np.r_[0, 0, np.linspace(0, 1, 8), 1, 1], control, 2)
    chart = Chart.fit(lambda t: spline(t[:, 0]), [0.0], [1.0])
    t = np.linspace(0.001, 0.999, 500)
    assert chart.evaluate(t[:, None])[0] == pytest.approx(spline(t), abs=1e-10)
    normals = np.cross(spline(t, 1), (0, 0, 1))
    beside = spline(t) + 0.01 * normals / np.linalg.norm(normals, axis=1, keepdims=True)
    assert chart.nearest(beside)[1] == pytest.approx(spline(t), abs=1e-5)


def test_only_a_script_with_curves_that_is_refined_pays_for_them(gmsh_works, tmp_path):
    assert domain_of(write(tmp_path, "arcs")).outline is None
    (path := tmp_path / "a.geo").write_text(
        "Point(1) = {0, 0, 0}; Point(2) = {1, 1, 0}; Point(3) = {2, 2, 0}; Spline(1) = {1:3};\n"
        "Extrude{1, 0, 1}{Curve{1};}\n"
    )
    straight = domain_of(path, refine=1)
    assert straight.outline is None and straight.polygon_note is None


def test_the_note_says_what_a_bound_is_for(gmsh_works, tmp_path):
    def note(mesh):
        return build_domain(Problem(mesh, refine=1), MPI.COMM_SELF).polygon_note

    assert note(Shape("rectangle")) is None and note(Shape("box", cells=1)) is None
    assert "unless a .geo script draws them" in note(PLATE)
    assert "with accuracy.target" in note(Shape("disk")) == note(write(tmp_path, "arcs"))
    (path := tmp_path / "merged.geo").write_text(f'Merge "{PLATE}";\n')
    assert note(path) == note(PLATE)
    # The mesh no longer lies on the circle that is drawn.
    path.write_text(DISK + "Mesh 2; TransformMesh{2, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0};\n")
    assert note(path) == note(PLATE)


def test_a_domain_that_was_kept_without_its_curves_gets_them_for_a_target(gmsh_works, tmp_path):
    path = write(tmp_path, "arcs")
    domain = for_adaptation(domain_of(path), Problem(path, accuracy=Accuracy(target=0.1)))
    assert domain.outline is not None and domain.polygon_note is None


def test_curves_are_refined_where_the_polygon_leaves_no_error(gmsh_works, tmp_path):
    """The answer is u = x on every mesh, but its energy is the disk's area only on the circle."""
    held = [Boundary("all", value="x")]
    solution = solve(
        Problem(write(tmp_path, "arcs"), boundary=held, accuracy=Accuracy(target=0.02))
    )
    missing = np.sqrt(np.pi - 2 * solution.energy)
    assert missing == pytest.approx(solution.summary["error_bound"]["shape"] / 2, rel=0.01)
    assert 0 < missing < 0.01 * np.sqrt(np.pi)
