"""Odd meshes that must load, and bad ones that must be refused with the cause."""

import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_checks import (
    boundary_measure,
    check_part,
    check_unit_box,
    find,
    measure,
    write_msh,
)

from obstacle import InputError
from obstacle.mesh.files import read_mesh, source
from obstacle.mesh.files.entities import distinct
from obstacle.mesh.shapes import shape_mesh
from obstacle.problem.model import Shape

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5)])
FAN = [(2, 1, [k, (k + 1) % 4, 4]) for k in range(4)]


def test_unused_nodes_gaps_repeats_and_either_orientation(tmp_path):
    points = [*SQUARE, (np.nan, 7), (9, 9)]
    elements = [*FAN[:3], (2, 1, [4, 0, 3]), (2, 2, [1, 0, 4]), (1, 5, [3, 0]), (1, 6, [2, 6])]
    mesh = read_mesh(write_msh(tmp_path / "a.msh", points, elements, [50, 7, 10**9, 3, 4, 1, 2]))
    check_unit_box(mesh)
    check_part(mesh, 1, 5, 0, 0)
    assert [measure(mesh, find(mesh, 2, tag)) for tag in (1, 2)] == pytest.approx([1, 0.25])
    assert "dropped 2 of the file's 7 nodes" in mesh.notes[0]
    assert "group 6: left out 1 of its 1" in mesh.notes[1]


@pytest.mark.parametrize(("z", "gdim"), [(0, 2), (1e-17, 2), (1e-9, 3), (5, 3)])
def test_z_is_dropped_only_where_it_is_zero(tmp_path, z, gdim):
    points = np.column_stack([SQUARE, np.full(5, z)])
    assert read_mesh(write_msh(tmp_path / "a.msh", points, FAN)).points.shape == (5, gdim)


def test_a_curve_in_space_stays_there(tmp_path):
    mesh = read_mesh(write_msh(tmp_path / "a.msh", [(0, 0, 0), (3, 0, 4)], [(1, 1, [0, 1])]))
    assert (mesh.points.shape, measure(mesh)) == ((2, 3), pytest.approx(5))


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1e-2, 6e6), ((1, 1e-8), 0)])
def test_units_and_thin_cells_do_not_matter(tmp_path, scale, shift):
    points = SQUARE * scale + shift
    mesh = read_mesh(write_msh(tmp_path / "a.msh", points, FAN))
    assert measure(mesh) == pytest.approx(np.prod(np.ones(2) * scale), rel=1e-6, abs=0)
    assert mesh.notes == ()
    points[4] = 0.3 * points[1] + 0.7 * points[2]
    with pytest.raises(InputError, match="1 cell is degenerate"):
        read_mesh(write_msh(tmp_path / "a.msh", points, FAN))


@pytest.mark.parametrize(
    ("points", "elements", "message"),
    [
        (SQUARE, [(2, 1, [0, 4, 2])], r"degenerate.*\(0, 0\), \(0.5, 0.5\), \(1, 1\)"),
        (SQUARE, [(2, 1, [0, 1, 1])], "degenerate"),
        (SQUARE, [(3, 1, [0, 1, 1, 0])], "degenerate"),
        (SQUARE, [(4, 1, [0, 1, 2, 3])], r"degenerate \(no volume\)"),
        ([(0, 0), (2, 0), (1, 1), (0, 1)], [(3, 1, [0, 1, 3, 2])], "tangled"),
        ([(0, 0), (1, 0), (0.2, 0.2), (0, 1)], [(3, 1, [0, 1, 2, 3])], "not convex"),
        ([*SQUARE[:4], (1.5, 0.5)], FAN, "overlapping"),
        ([(0,), (2,), (1,)], [(1, 1, [0, 1]), (1, 1, [1, 2])], "overlapping"),
        ([*SQUARE[[0, 1, 3, 4]], (0.5, 0.8), (0, 0.5)], [(9, 1, [0, 1, 2, 4, 3, 5])], "folds"),
        ([*SQUARE[:4], (np.inf, 2)], FAN, r"not finite: node 5 .* \(inf, 2, 0\)"),
        ([*SQUARE[:4], (np.nan, 2)], FAN, "not finite"),
        (SQUARE, [(15, 1, [0])], "5 nodes but no cells"),
        (SQUARE, [(34, 1, [0, 1, 2])], "Gmsh type 34"),
    ],
)
def test_bad_cells_are_refused_with_their_place(tmp_path, points, elements, message):
    with pytest.raises(InputError, match=message):
        read_mesh(write_msh(tmp_path / "a.msh", points, elements))


def test_a_quadrilateral_with_a_repeated_node_is_a_triangle(tmp_path):
    elements = [(3, 1, [0, 1, 2, 4]), (3, 2, [2, 3, 4, 4]), (3, 2, [3, 0, 0, 4])]
    mesh = read_mesh(write_msh(tmp_path / "a.msh", [*SQUARE[:4], (0.4, 0.6)], elements))
    check_unit_box(mesh)
    assert measure(mesh, find(mesh, 2, 2)) == pytest.approx(0.4)


def test_cells_that_only_touch_are_pointed_out(tmp_path):
    elements = [(2, 1, [0, 1, 2]), (2, 1, [3, 4, 5])]
    mesh = read_mesh(write_msh(tmp_path / "a.msh", SQUARE[[0, 1, 2, 0, 2, 3]], elements))
    assert "coincide at 2 place(s)" in mesh.notes[0]


def test_completing_a_curved_quadrilateral_keeps_its_shape(tmp_path):
    points = [*SQUARE[:4], (0.5, -0.3), (1, 0.5), (0.5, 1), (0, 0.5)]
    mesh = read_mesh(write_msh(tmp_path / "a.msh", points, [(16, 1, range(8))]))
    assert measure(mesh) == pytest.approx(1 + 2 / 3 * 0.3)  # Archimedes' parabolic segment
    assert mesh.points[mesh.cells[0, 8]] == pytest.approx([0.5, 0.35])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_splitting_conforms_for_any_numbering(tmp_path_factory, seed):
    random = np.random.default_rng(seed)
    box = shape_mesh(
        Shape("box", corners=((0,) * 3, (1,) * 3), cells=(3, 2, 2), cell="hexahedron"), 1
    )
    inside = ((box.points > 0) & (box.points < 1)).all(axis=1, keepdims=True)
    points = box.points + inside * random.uniform(-0.03, 0.03, box.points.shape)
    elements = []
    for k, cell in enumerate(box.cells[:, [0, 1, 3, 2, 4, 5, 7, 6]]):
        if k % 6 in (seed % 6, 1):  # whole columns of prisms
            elements += [(6, 1, cell[[0, 1, 2, 4, 5, 6]]), (6, 1, cell[[0, 2, 3, 4, 6, 7]])]
        else:
            elements.append((5, 1, cell))
    order = random.permutation(len(points))
    elements = [(code, tag, np.argsort(order)[nodes]) for code, tag, nodes in elements]
    mesh = read_mesh(
        write_msh(tmp_path_factory.getbasetemp() / "split.msh", points[order], elements)
    )
    assert (mesh.cell, len(mesh.points)) == ("tetrahedron", len(points))
    assert (measure(mesh), boundary_measure(mesh)) == pytest.approx((1, 6))


def test_vertex_sets_are_told_apart_beyond_64_bits():
    rows = np.random.default_rng(0).integers(0, 3, (500, 8)) * 2**28
    expected = np.unique(np.sort(rows), axis=0, return_index=True, return_inverse=True)[1:]
    assert all(map(np.array_equal, distinct(rows), expected))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "does not exist"),
        (b" \n", "is empty"),
        (b"solid part\nfacet normal 0 0 1\n", "endsolid"),
        (b"Dear reader,\n", "it is in none of the formats"),
        (b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n", r"no \$Nodes"),
        (b"*Node\n1, 0, 0\n*Element, type=CPS3\n1, 1, 2, 3\n", "node 2, which it does not define"),
        (b"*Node\n1, 0, 0\n1, 1, 0\n*Element, type=T2D2\n1, 1, 1\n", "node 1 twice"),
        (b"*Node\n1, 0, 0\n*Element, type=U7\n1, 1\n", "type U7"),
        (b"*Node\n1, 0, 0\n*Ngen\n1, 9\n", r"\*NGEN"),
        (b"*Include, input=part.msh\n", "include itself"),
        (b"MeshVersionFormatted 2\nDimension 2\nVertices 999999999999\n0 0 0\nEnd", "cut off"),
        (
            b"# vtk DataFile Version 2.0\n\nBINARY\nDATASET POLYDATA\nPOINTS 999999999999 float\n",
            "VTK",
        ),
        (b'<VTKFile type="Collection"/>', "Collection"),
    ],
)
def test_files_that_are_not_meshes(tmp_path, content, message):
    if content is not None:
        (tmp_path / "part.msh").write_bytes(content)
    with pytest.raises(InputError, match=rf"part\.msh: .*{message}"):
        read_mesh(tmp_path / "part.msh")


def test_a_folder_is_not_a_mesh(tmp_path):
    with pytest.raises(InputError, match="is not a file"):
        read_mesh(tmp_path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_holds_for_packed_files_too(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(source, "MAX_BYTES", 1000)
    (tmp_path / "a.msh").write_bytes(pack(b"$MeshFormat" + b" " * 1000))
    with pytest.raises(InputError, match="larger than the limit"):
        read_mesh(tmp_path / "a.msh")
