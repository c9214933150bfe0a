"""The stand-ins in `files` for what other programs write, and more of their kinds."""

from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from mesh_checks import (
    check_part,
    check_sample,
    check_unit_box,
    corners,
    find,
    measure,
    with_tags,
    write_msh,
)

import obstacle
from obstacle import Boundary, InputError, Problem
from obstacle.cli import main
from obstacle.mesh.files import read_mesh

FILES = Path(__file__).with_name("files")


@pytest.mark.parametrize(
    ("name", "cell", "count", "area"),
    [
        ("no-end.mesh", "triangle", 4, 1),
        ("no-last-newline.inp", "quadrilateral", 1, 2),
        ("flattened-instance.inp", "quadrilateral", 1, 1),
        ("same-node-twice.inp", "quadrilateral", 1, 1),
        ("freefem-label.vtk", "triangle", 2, 1),
        ("component-names.vtk", "triangle", 18, 9),
        ("bit-array.vtk", "triangle", 18, 9),
        ("hdf5.exo.gz", "triangle", 1, 0.5),
        ("binary.xdmf", "triangle", 1, 0.45),
        ("unshared-midnodes.msh", "triangle", 8, 1),
        ("gmsh-1.msh", "triangle", 2, 1),
    ],
)
def test_cells_and_area(gmsh_works, name, cell, count, area):
    mesh = read_mesh(FILES / name)
    assert (mesh.cell, len(mesh.cells), measure(mesh)) == (cell, count, pytest.approx(area))
    assert not any("cut off" in note or "left out" in note for note in mesh.notes)


@pytest.mark.parametrize(
    ("name", "key", "middle", "length"),
    [
        ("flattened-instance.inp", "EDGE", [0.5, 0], 1),
        ("shell-side-3.e", 7, [1, 0], 2),
        ("shell-side-4.e", 7, [2, 0.5], 1),
        ("shell-side-6.e", 7, [0, 0.5], 1),
    ],
)
def test_a_set_lies_on_its_edge(name, key, middle, length):
    group = find(mesh := read_mesh(FILES / name), 1, key)
    assert corners(mesh, group).mean(axis=(0, 1)) == pytest.approx(middle)
    assert measure(mesh, group) == pytest.approx(length)


@pytest.mark.parametrize(
    ("name", "tags"), [("freefem-label.vtk", [1, 2]), ("bit-array.vtk", [1, 2])]
)
def test_tags_survive_beside_odd_arrays(name, tags):
    assert [group.tag for group in read_mesh(FILES / name).groups] == tags


def test_unshared_mid_nodes_are_joined_and_solved_on():
    problem = Problem(FILES / "unshared-midnodes.msh", degree=2, load=-2, exact="x^2")
    solution = obstacle.solve(
        Problem(**vars(problem) | {"boundary": [Boundary("all", value="x^2")]})
    )
    assert solution.summary["unknowns"] == 25
    assert solution.summary["error"]["max"] < 1e-7
    assert "joined 8 mid-side" in solution.summary["notes"][0]


def test_neighbours_that_curve_their_side_apart_are_refused(tmp_path):
    text = (FILES / "unshared-midnodes.msh").read_text().replace("13 0.25 0.25", "13 0.22 0.27")
    (tmp_path / "a.msh").write_text(text)
    with pytest.raises(InputError, match=r"curve their common side apart at \(0.22, 0.27"):
        read_mesh(tmp_path / "a.msh")


def test_hanging_nodes_are_named(tmp_path):
    assert "hanging nodes" in " ".join(read_mesh(FILES / "hanging-nodes.vtk").notes)
    big = pyvista.ImageData(dimensions=(2, 2, 2))
    small = pyvista.ImageData(dimensions=(2, 3, 3), spacing=(1, 0.5, 0.5), origin=(1, 0, 0))
    big.cast_to_unstructured_grid().merge(small).save(tmp_path / "a.vtu")
    assert "hanging nodes lie on other cells' edges at 4" in read_mesh(tmp_path / "a.vtu").notes[0]


def test_a_node_listed_twice_must_agree(tmp_path):
    points = [(0, 0), (1, 0), (0, 1), (0, 1)]
    assert (
        read_mesh(write_msh(tmp_path / "a.msh", points, [(2, 1, [0, 1, 2])], [1, 2, 3, 3])).notes
        == ()
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((FILES / "freefem.msh").read_bytes(), "FreeFEM.*savemesh"),
        (b"MFEM mesh v1.0\n", "MFEM.*PrintVTK"),
        (b"ISO-10303-21;\n", "CAD.*Merge"),
        (b'(0 "Grid:")\n(2 3)\n', "Fluent.*meshio convert"),
        (b"ply\nformat ascii 1.0\n", "PLY.*meshio convert"),
        (b"        CONTROL INFO 2.4.6\n", "Gambit.*ParaView"),
    ],
)
def test_other_formats_are_named_with_a_way_to_convert_them(tmp_path, content, message):
    (tmp_path / "a.msh").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / "a.msh")


@pytest.mark.parametrize(
    "name", ["1.msh", "40.msh", "parametric-22.msh", "a.unv", "a.med", "a.bdf"]
)
@pytest.mark.parametrize("kind", ["triangles+quadrilaterals", "tetrahedron"])
def test_formats_that_gmsh_reads(samples, kind, name):
    mesh, same = (read_mesh(samples / f"{kind}-{end}") for end in (name, "linear-41.msh"))
    check_sample(mesh, "name" if name[-3:] in ("unv", "med") else "tag")
    assert len(mesh.cells) == len(same.cells)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        (
            "a.bdf",
            b"ENDDATA",
            b"CSHEAR  99      1       1       2       3       4\nENDDATA",
            "reads only",
        ),
        ("a.bdf", b"ENDDATA", b"GRID,99,4,1.,0.,0.\nENDDATA", "coordinate systems"),
        ("a.unv", b"        91", b"        71", "Gmsh (says|crashed)"),
    ],
)
def test_gmsh_may_lose_no_cell(samples, tmp_path, name, old, new, message):
    data = (samples / f"triangles+quadrilaterals-{name}").read_bytes()
    (tmp_path / name).write_bytes(data.replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "case", "options"),
    [
        ("a.stl", "triangle", {"binary": False}),
        ("a.stl", "triangle", {"binary": True}),
        ("a.avs", "triangles+quadrilaterals", {}),
        ("a.avs", "hexahedra+prisms", {}),
        ("a.vol", "triangle", {}),
        ("a.vol.gz", "tetrahedron", {}),
    ],
)
def test_formats_that_meshio_reads(samples, tmp_path, name, case, options):
    given = with_tags(samples / f"{case}-linear-22.msh", "netgen:index")
    cells = given.cells[-1:] if "stl" in name else given.cells
    data = None if "stl" in name else given.cell_data
    meshio.Mesh(given.points, cells, cell_data=data).write(tmp_path / name, **options)
    mesh = read_mesh(tmp_path / name)
    check_unit_box(mesh) if "stl" in name else check_sample(mesh, "tag")
    assert len(mesh.cells) == len(read_mesh(samples / f"{case}-linear-22.msh").cells)
    data = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(data[: 2 * len(data) // 3])
    with pytest.raises(InputError):
        read_mesh(tmp_path / name)


def test_vtk_structured_grids_lz4_and_hdf(tmp_path):
    image = pyvista.ImageData(dimensions=(5, 3, 1), spacing=(0.25, 0.5, 1))
    image.cell_data["material"] = np.tile([1, 1, 2, 2], 2)
    grid, axes = image.cast_to_unstructured_grid(), image.cast_to_rectilinear_grid()
    files = {"a.vti": image, "a.vtk": image, "a.vtr": axes, "a.vts": axes.cast_to_structured_grid()}
    for name, data in (files | {"a.vtu": grid, "a.vtkhdf": grid}).items():
        data.save(tmp_path / name, **({"compression": "lz4"} if name == "a.vtu" else {}))
        mesh = read_mesh(tmp_path / name)
        assert (len(mesh.cells), measure(mesh)) == (
            8,
            pytest.approx(image.compute_cell_sizes()["Area"].sum()),
        )
        check_part(mesh, 2, 2, 0.5, 1)
    assert b"LZ4" in (tmp_path / "a.vtu").read_bytes()


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf"])
def test_a_damaged_array_costs_only_itself(tmp_path, suffix):
    path, points = tmp_path / f"a.{suffix}", [(0, 0, 0), (0.1, 0, 0), (0, 1, 0)]
    data = {"point_data": {"p": [7.25] * 3}, "cell_data": {"c": [[7.25]]}}
    options = {"data_format": "XML"} if suffix == "xdmf" else {"binary": False}
    meshio.Mesh(points, {"triangle": [[0, 1, 2]]}, **data).write(path, **options)
    path.write_text(path.read_text().replace("7.25", "?"))
    mesh = read_mesh(path)
    assert mesh.points[:, 0].tolist() == [0, 0.1, 0]
    assert "left out" in mesh.notes[0]


def test_tags_from_a_second_file(samples, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = with_tags(samples / "triangle-linear-22.msh", "name_to_read")
    for name, k, order in (("facets", 0, slice(None, None, -1)), ("part", 1, slice(None))):
        number = np.arange(len(given.points))[order]
        cells, tags = (
            [(given.cells[k].type, number[given.cells[k].data])],
            given.cell_data["name_to_read"],
        )
        meshio.Mesh(given.points[order, :2], cells, cell_data={"f": [tags[k]]}).write(
            f"{name}.xdmf"
        )
    check_sample(read_mesh(Path("part.xdmf"), [Path("facets.xdmf")]), "tag")
    assert main(["info", "part.xdmf", "--tags", "facets.xdmf"]) == 0
    assert "interior" in capsys.readouterr().out

    Path("p.toml").write_text(
        '[mesh]\nfile = "part.xdmf"\ntags = "facets.xdmf"\n[exact]\nsolution = "x"\n'
        "[[boundary]]\nwhere = 1\nvalue = 0\n[[boundary]]\nwhere = 2\nflux = 1"
    )
    monkeypatch.chdir("/")
    assert obstacle.solve(obstacle.load(tmp_path / "p.toml")).summary["error"]["max"] < 1e-7
    with pytest.raises(InputError, match=r"tags in .*facets\.xdmf: its nodes are not those"):
        read_mesh(FILES / "no-end.mesh", [tmp_path / "facets.xdmf"])


def test_tags_that_dolfinx_writes_without_their_mesh(tmp_path):
    from obstacle.backend import MPI, dolfinx

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 2)
    right = np.sort(dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > 0.99))
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "b.xdmf", "w") as file:
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 1, right, 5), mesh.geometry)
    check_part(read_mesh(tmp_path / "a.xdmf", [tmp_path / "b.xdmf"]), 1, 5, 1, 1)


def test_a_scripts_options_and_periodic_sides(gmsh_works):
    mesh = read_mesh(FILES / "with-options.geo")
    assert mesh.cell == "quadrilateral"
    assert 350 < len(mesh.cells) < 550
    assert "not joined" in read_mesh(FILES / "periodic.geo").notes[0]


@pytest.mark.parametrize("name", ["runs-a-command.geo", "writes-a-file.geo"])
def test_info_runs_and_writes_nothing(gmsh_works, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    Path(name).write_text(
        (FILES / name).read_text().replace("marker.txt", f"{tmp_path}/marker.txt")
    )
    assert main(["info", name]) in (0, 2)
    assert [path.name for path in tmp_path.iterdir()] == [name]
