import gzip
import re
from pathlib import Path

import numpy as np
import pytest
from made_by_gmsh import KINDS, ORDERS
from mesh_checks import check_part, check_sample, check_unit_box, find, measure, tdim

from obstacle import InputError, isolation
from obstacle.mesh.files import read_mesh

PLATE = Path(__file__).parents[2] / "meshes"
SQUARE = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Mesh.MeshSizeMax = 0.5;
"""


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_cell_and_order_in_every_version(samples, kind, order):
    for version in ("41", "41b", "22", "22b"):
        mesh = read_mesh(samples / f"{kind}-{order}-{version}.msh")
        check_sample(mesh, "name")
        assert find(mesh, tdim(mesh) - 1, 4).name == "seam"
        assert mesh.order == (2 if order in ("quadratic", "serendipity") else 1)
        assert any("made straight" in note for note in mesh.notes) == (order == "cubic")
        assert (mesh.cell == kind) != any("split" in note for note in mesh.notes)


@pytest.mark.parametrize("version", ["41", "22b"])
def test_an_element_in_two_groups_is_in_both(samples, version):
    mesh = read_mesh(samples / f"tetrahedron-linear-ends-{version}.msh")
    check_sample(mesh, "name")
    assert measure(mesh, find(mesh, 2, "ends")) == pytest.approx(2)
    assert mesh.notes == ()


@pytest.mark.parametrize(
    "name", ["parametric.msh", "partitioned-41.msh", "partitioned-41b.msh", "partitioned-22.msh"]
)
def test_gmsh_options_that_change_the_file(samples, name):
    mesh = read_mesh(samples / name)
    check_sample(mesh, "name")
    assert len(mesh.groups) == 5


@pytest.mark.parametrize("version", ["41", "22"])
def test_without_physical_groups(samples, version):
    mesh = read_mesh(samples / f"no-groups-{version}.msh")
    check_unit_box(mesh)
    assert mesh.groups == mesh.notes == ()


def test_a_forgotten_physical_surface_is_pointed_out(samples):
    assert "add a Physical Surface" in " ".join(read_mesh(samples / "only-curves.msh").notes)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: gzip.compress(text.encode()),
        lambda text: f"$Comments\nby hand\n$EndComments\n{text}".rstrip().encode(),
    ],
)
def test_however_it_was_saved(samples, tmp_path, save):
    text = (samples / "triangle-linear-41.msh").read_text().replace("left", "côté $1 gauche")
    path = tmp_path / "ma pièce.MSH"
    path.write_bytes(save(text))
    check_part(read_mesh(path), 1, "côté $1 gauche", 0, 0)


def test_the_plate_and_its_script_agree_with_the_drawing(gmsh_works):
    area = 6 - (4 - np.pi) * 0.25**2 - np.pi * (4 * 0.12**2 + 0.25**2)
    lengths = {"rim": 8 + np.pi / 2, "bolts": 8 * np.pi * 0.12, "port": np.pi / 2}
    for mesh in (read_mesh(PLATE / "plate.msh"), read_mesh(PLATE / "plate.geo")):
        assert measure(mesh) == pytest.approx(area, rel=1e-3)
        collar = measure(mesh, find(mesh, 2, "collar"))
        assert collar == pytest.approx(np.pi * (0.42**2 - 0.25**2), rel=1e-3)
        for name, length in lengths.items():
            assert measure(mesh, find(mesh, 1, name)) == pytest.approx(length, rel=4e-3)


def test_a_script_with_includes_that_names_only_its_boundary_and_saves(gmsh_works, tmp_path):
    (tmp_path / "pièces").mkdir()
    (tmp_path / "pièces" / "square.geo").write_text(SQUARE)
    script = tmp_path / "part.geo"
    script.write_text(
        'Include "pièces/square.geo"; // no SystemCall here\n'
        'Physical Curve("System") = {4};\nMesh 2;\nRefineMesh;\nSave "kept.msh";\nExit;'
    )
    (tmp_path / "kept.msh").write_text("mine")
    mesh = read_mesh(script)
    check_unit_box(mesh)
    check_part(mesh, 1, "System", 0, 0)
    assert len(mesh.cells) == 4 * len(read_mesh(tmp_path / "pièces" / "square.geo").cells)
    assert (tmp_path / "kept.msh").read_text() == "mine"


@pytest.mark.parametrize(
    ("line", "word"),
    [
        ('SystemCall "touch made";', "SystemCall"),
        ('/* */ System "touch made";', "System"),
        ('NonBlockingSystemCall("touch made");', "NonBlockingSystemCall"),
        ('Printf("a;b") > "made";', "Printf"),
        ("Field[1] = ExternalProcess;", "ExternalProcess"),
        ('CreateDir "made";', "CreateDir"),
        ('Include StrCat("a", ".geo");', "Include"),
    ],
)
def test_scripts_that_reach_outside_are_refused_wherever_they_are_included(tmp_path, line, word):
    (tmp_path / "inner.txt").write_text(SQUARE + line)
    (tmp_path / "outer.geo").write_text('Merge "inner.txt";')
    with pytest.raises(InputError, match=f"line 4 of inner.txt uses {word},"):
        read_mesh(tmp_path / "outer.geo")
    assert not (tmp_path / "made").exists()


def test_a_mistake_in_a_script_is_reported_with_its_line(gmsh_works, tmp_path):
    (tmp_path / "part.geo").write_text(SQUARE + "Pointt(9) = {0, 0;\n")
    with pytest.raises(InputError, match=r"Gmsh says: 'part\.geo', line 4"):
        read_mesh(tmp_path / "part.geo")


def test_a_script_that_never_ends_is_stopped(gmsh_works, tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "TIME_LIMIT", 0.5)
    (tmp_path / "part.geo").write_text("For i In {1:1e12}\nEndFor\n")
    with pytest.raises(InputError, match="did not finish"):
        read_mesh(tmp_path / "part.geo")


def test_missing_system_libraries_get_advice(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open shared object')")
    (tmp_path / "part.geo").write_text(SQUARE)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(InputError, match=re.escape("apt-get install libglu1-mesa")):
        read_mesh(tmp_path / "part.geo")
