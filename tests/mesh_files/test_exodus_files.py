"""Exodus files: blocks, side sets and node sets."""

import h5py
import numpy as np
import pytest
from mesh_checks import (
    CUBE,
    check_part,
    check_unit_box,
    corners,
    find,
    vtk_grid,
    write_exodus,
)
from scipy.io import netcdf_file

from obstacle.mesh.files import read_mesh

pytestmark = pytest.mark.usefixtures("in_this_process")


@pytest.mark.parametrize("storage", ["classic", "64-bit", "hdf5"])
def test_exodus_blocks_side_sets_and_node_sets(tmp_path, storage):
    points = [(x, y) for y in (0, 1) for x in (0, 0.5, 1)]
    blocks = [("soft", 10, "QUAD4", [[1, 2, 5, 4]]), ("", 20, "tri3", [[2, 3, 6], [2, 6, 5]])]
    sides = [("left", 1, [1], [4]), ("", 2, [2], [2])]
    nodes = [("", 1, [2, 5]), ("pin", 7, [6])]
    path = write_exodus(tmp_path / "a.e", points, blocks, sides, nodes, 1 + (storage == "64-bit"))
    if storage == "hdf5":
        with netcdf_file(path, mmap=False) as old, h5py.File(tmp_path / "b.exo", "w") as new:
            for name, variable in old.variables.items():
                new[name] = variable[:]
                if name.startswith("connect"):
                    new[name].attrs["elem_type"] = np.bytes_(variable.elem_type)
        path = tmp_path / "b.exo"
    mesh = read_mesh(path)
    check_unit_box(mesh)
    for part in [(2, "soft", 0, 0.5), (2, 20, 0.5, 1), (1, 1, 0, 0), (1, 2, 1, 1)]:
        check_part(mesh, *part)
    check_part(mesh, 1, "nodeset_1", 0.5, 0.5)
    assert corners(mesh, find(mesh, 0, "pin")).tolist() == [[[1, 1]]]


@pytest.mark.parametrize(
    ("kind", "nodes", "count"),
    [
        ("HEX8", [1, 2, 3, 4, 5, 6, 7, 8], 6),
        ("TETRA", [1, 2, 4, 5], 4),
        ("WEDGE", [1, 2, 4, 5, 6, 8], 5),
        ("PYRAMID", [1, 2, 3, 4, 5], 5),
        ("SHELL4", [1, 2, 7, 8], 6),
        ("TRI3", [1, 2, 7], 5),
    ],
)
def test_exodus_sides_are_where_its_own_library_finds_them(tmp_path, kind, nodes, count):
    import pyvista

    sides = [(f"s{k}", k, [1], [k]) for k in range(1, count + 1)]
    path = write_exodus(tmp_path / "a.exo", CUBE, [("all", 1, kind, [nodes])], sides)
    reader = pyvista.ExodusIIReader(path)
    reader.side_sets.enable_all()
    expected = reader.read()["Side Sets"]
    groups = {group.name: group for group in read_mesh(path).groups}
    for name, *_ in sides:
        found = corners(read_mesh(path), groups[name]).reshape(-1, 3)
        assert set(map(tuple, found)) == set(map(tuple, expected[name].points))


@pytest.mark.parametrize(
    "case",
    [
        "hexahedron-serendipity",
        "prism-serendipity",
        "tetrahedron-quadratic",
    ],
)
def test_exodus_as_vtk_writes_it(samples, tmp_path, case):
    from vtkmodules.vtkIOExodus import vtkExodusIIWriter

    grid = vtk_grid(samples / f"{case}-gmsh.vtk")
    grid.GetPointData().Initialize()
    writer = vtkExodusIIWriter(file_name=str(tmp_path / "a.exo"))
    writer.SetInputData(grid)
    writer.Write()
    mesh = read_mesh(tmp_path / "a.exo")
    check_unit_box(mesh)
    assert mesh.order == 2
