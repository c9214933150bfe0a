"""A script may merge a file in any format that Gmsh reads as data."""

import gzip
import subprocess
import sys

import numpy as np
import pytest

from obstacle import InputError
from obstacle.mesh.data import Fit
from obstacle.mesh.files import read_mesh
from obstacle.mesh.files.geometry import measures

WRITER = """import gmsh
gmsh.initialize()
gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
gmsh.model.occ.synchronize()
gmsh.model.mesh.generate(2)
for suffix in "vtk unv mesh bdf med off ply2 wrl xao msh1".split():
    gmsh.write("a." + suffix)
"""


@pytest.fixture(scope="module")
def folder(gmsh_works, tmp_path_factory):
    folder = tmp_path_factory.mktemp("merged")
    subprocess.run([sys.executable, "-c", WRITER], cwd=folder, check=True, timeout=120)
    (folder / "PACKED.VTK.gz").write_bytes(gzip.compress((folder / "a.vtk").read_bytes()))
    return folder


@pytest.mark.parametrize(
    "name",
    [
        *("a.vtk", "PACKED.VTK.gz", "a.unv", "a.mesh", "a.bdf", "a.med"),
        *("a.off", "a.ply2", "a.wrl", "a.xao", "a.msh1"),
    ],
)
def test_a_merged_file_is_data(folder, name):
    (folder / "merge.geo").write_text(f'Merge "{name}";\n')
    mesh = read_mesh(folder / "merge.geo")
    cells = [[cell, 0] for cell in range(len(mesh.cells))]
    assert measures(mesh, 2, np.array(cells)).sum() == pytest.approx(2)
    assert mesh.fit is (Fit.EXACT if name == "a.xao" else Fit.UNKNOWN)


def test_a_format_that_gmsh_cannot_merge_is_named(tmp_path):
    (tmp_path / "a.vtu").write_text('<VTKFile type="UnstructuredGrid">')
    (tmp_path / "merge.geo").write_text('Merge "a.vtu";\n')
    with pytest.raises(InputError, match=r"cannot merge the format of a\.vtu"):
        read_mesh(tmp_path / "merge.geo")
