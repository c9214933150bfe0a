"""Abaqus files: assemblies, sets and surfaces."""

import pytest
from mesh_checks import (
    CUBE,
    check_part,
    corners,
    find,
    measure,
)

from obstacle.mesh.files import read_mesh

pytestmark = pytest.mark.usefixtures("in_this_process")


ASSEMBLY = """*Heading
** Job name: café
*Part, name=Half
*Include, input=half nodes.inp
*Element, type=C3D8R
 9, 1, 2, 3, 4,
    5, 6, 7, 8
*Elset, elset="Whole half", generate
 1, 1000000000, 1
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=half
*End Instance
*Instance, name=B, part=HALF
 5., 0., 0.
 5., 0., 0., 5., 0., 1., 90.
*End Instance
*Nset, nset=Top, instance=A
 5, 6, 7, 8,
*Elset, elset=_Surf_S4, internal, instance=B
 9,
*Surface, type=ELEMENT,
 name=Far
_surf_s4, S4
*Surface, name=Skin
A.9,
*End Assembly
*Material, name=Steel
*Elastic
 2.1D5, 0.3
"""


def test_an_abaqus_assembly(tmp_path):
    rows = [f"{k}, {x}.D0, {y}., {z}" for k, (x, y, z) in enumerate(CUBE, 1)]
    (tmp_path / "half nodes.inp").write_text("\n".join(["*NODE", *rows]))
    (tmp_path / "a.inp").write_bytes(ASSEMBLY.replace("\n", "\r\n").encode("cp1252"))
    mesh = read_mesh(tmp_path / "a.inp")
    sizes = {group.name: measure(mesh, group) for group in mesh.groups}
    assert sizes == pytest.approx({"Whole half": 2, "Top": 1, "Far": 1, "Skin": 6})
    assert corners(mesh, find(mesh, 2, "Top")).mean(axis=(0, 1)) == pytest.approx([0.5, 0.5, 1])
    assert corners(mesh, find(mesh, 2, "Far")).mean(axis=(0, 1)) == pytest.approx([4.5, 1, 0.5])
    assert mesh.notes == ()


def test_node_sets_stand_for_the_facets_between_their_nodes(samples, tmp_path):
    text = (samples / "node-sets.inp").read_text()
    text = text.replace("*ELSET,ELSET=", "*ELSET,ELSET=cells of ")
    (tmp_path / "a.inp").write_text(text + "*NSET, NSET=odd\nleft, 3\n")
    mesh = read_mesh(tmp_path / "a.inp")
    check_part(mesh, 1, "left", 0, 0)
    check_part(mesh, 1, "seam", 0.5, 0.5)
    check_part(mesh, 1, "odd", 0, 0)
    assert len(find(mesh, 0, "odd:points").entities) == 1
    assert "name both" in mesh.notes[0]
    assert corners(mesh, find(mesh, 0, "soft")).shape == (9, 1, 2)
