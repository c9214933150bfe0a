"""Pictures show the right thing, and a machine that cannot draw loses nothing."""

import json
from pathlib import Path

import numpy as np
import pytest
from made_up import CELLS, bent_mesh, solution_on, unit_mesh
from matplotlib.image import imread

import obstacle
from obstacle.cli import main
from obstacle.output.functions import to_grid
from obstacle.output.pictures import figures, geometry, renderers, scenes
from obstacle.output.pictures.geometry import Fields

SMALL = ["solve", "ball", "--set", "mesh.refine=2", "-o", "out"]


@pytest.fixture(autouse=True)
def without_a_screen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISPLAY", raising=False)


def contact_pixels(path):
    """In the left and the right half of a picture, above its legend."""
    red, green, blue = imread(path)[:-80, :, :3].transpose(2, 0, 1)
    orange = (red > 1.8 * green) & (green > 1.8 * blue)  # in light or in shade
    return [half.sum() for half in np.array_split(orange, 2, axis=1)]


def fields_of(name, **overrides):
    solution = obstacle.solve(obstacle.load(name, {f"mesh.{k}": v for k, v in overrides.items()}))
    return Fields(to_grid(solution.fields))


def test_pictures_are_drawn_and_go_with_their_results(capsys):
    assert main([*SMALL, "--plot"]) == 0
    assert "out/solution.png" in capsys.readouterr().out
    assert min(contact_pixels("out/solution.png")) > 3000
    assert {path.stem for path in Path("out").glob("*.png")} == {
        "solution",
        "pressure",
        "convergence",
    }
    assert main(["plot", "out", "--show"]) == 2
    assert "no screen" in capsys.readouterr().err
    assert main(SMALL) == 0
    assert not list(Path("out").glob("*.png"))


def test_without_opengl_there_is_still_a_picture(capsys, monkeypatch):
    assert main(SMALL) == 0
    # With no driver to find, VTK crashes as it does where the libraries are missing.
    monkeypatch.setenv("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    monkeypatch.setenv("__EGL_VENDOR_LIBRARY_FILENAMES", "none.json")
    assert main(["plot", "out"]) == 0
    assert "install libegl1" in capsys.readouterr().err
    assert min(contact_pixels("out/solution.png")) > 3000


def test_where_nothing_can_draw_the_results_are_written(capsys, monkeypatch, tmp_path):
    (tmp_path / "pyvista.py").write_text("raise ModuleNotFoundError('No module named pyvista')")
    monkeypatch.syspath_prepend(tmp_path)
    assert main([*SMALL, "--plot"]) == 0
    assert "need the Python packages pyvista" in capsys.readouterr().err
    assert json.loads(Path("out/summary.json").read_text())["status"] == "converged"


@pytest.mark.parametrize("degree", [1, 2])
def test_the_free_boundary_is_within_a_cell_of_the_true_one(degree):
    fields = fields_of("ball", refine=3, degree=degree)
    radii = np.linalg.norm(scenes.free_boundary(fields.skin).mesh.points, axis=1)
    assert np.abs(radii - 0.697965148223374).max() < 4 / 64


def test_contact_without_pressure_is_drawn_whole():
    fields = fields_of("biactive", refine=2)
    contact, _ = scenes.contact_layers(fields, fields.skin)
    assert contact.mesh.area == pytest.approx(2, abs=0.1)


def test_the_bound_that_is_touched_and_where_it_applies():
    assert fields_of("torsion", refine=1).touched == ["upper"]
    assert fields_of("signorini", refine=1).on_boundary_only
    assert not fields_of("ball", refine=1).on_boundary_only


def helix(x):
    return [np.cos(3 * x[0]), np.sin(3 * x[0]), x[0] + x[1]]


@pytest.mark.parametrize("cell", [*CELLS, "surface", "curve"])
def test_every_kind_of_mesh_is_drawn(cell):
    bent = {"surface": "triangle", "curve": "interval"}
    mesh = bent_mesh(bent[cell], helix, 3) if cell in bent else unit_mesh(cell)
    solution = solution_on(mesh, 2 if cell in ("interval", "quadrilateral", "hexahedron") else 1)
    solution.summary["name"] = r"$\frac$ 100%"  # not for matplotlib to typeset
    fields = Fields(to_grid(solution.fields))
    points = fields.skin.points.copy()
    for draw in (figures.pressure, figures.solution):
        draw(fields, solution.summary, renderers.plain).savefig("picture.png", dpi=100)
    assert sum(contact_pixels("picture.png")) > 200
    np.testing.assert_array_equal(fields.skin.points, points)


def test_thinning_a_fine_mesh_keeps_its_rim_and_free_boundary(monkeypatch):
    whole = fields_of("sphere").skin
    monkeypatch.setattr(geometry, "_BINS", 20)
    thin = fields_of("sphere").skin
    assert thin.n_cells < whole.n_cells / 2
    for curve in (geometry.outline, lambda skin: scenes.free_boundary(skin).mesh):
        assert curve(thin).n_cells == curve(whole).n_cells


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((), "needs a file"), (("a.doc",), "must end in .png"), (("a.png", "speed"), "choose from")],
)
def test_refusals(arguments, message):
    with pytest.raises(obstacle.InputError, match=message):
        solution_on(unit_mesh("triangle")).plot(*arguments)
