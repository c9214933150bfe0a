from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_checks import boundary_measure, check_unit_box, corners, measure

from obstacle.mesh.files.entities import facet_numbers
from obstacle.mesh.files.geometry import check_cells
from obstacle.mesh.shapes import shape_mesh, shape_snap
from obstacle.problem.model import Shape

SIDES = ["left", "right", "bottom", "top", "back", "front"]


@pytest.mark.parametrize(
    ("name", "cell", "cells"),
    [
        ("interval", "interval", (3,)),
        ("rectangle", "triangle", (3, 2)),
        ("rectangle", "quadrilateral", (1, 1)),
        ("box", "tetrahedron", (3, 1, 2)),
        ("box", "hexahedron", (2, 3, 4)),
    ],
)
def test_lattices_and_their_sides(name, cell, cells):
    dim = len(cells)
    mesh = shape_mesh(Shape(name, corners=((0,) * dim, (1,) * dim), cells=cells, cell=cell), 2)
    check_unit_box(mesh)
    check_cells(mesh, facet_numbers(mesh))
    assert [group.name for group in mesh.groups] == SIDES[: 2 * dim]
    for k, group in enumerate(mesh.groups):
        assert np.all(corners(mesh, group)[..., k // 2] == k % 2)
        assert measure(mesh, group) == pytest.approx(1)
    if cell in ("triangle", "tetrahedron"):  # each vertex is one step up from the last
        steps = np.diff(mesh.points[mesh.cells], axis=1) * cells
        assert np.allclose(np.sort(steps), np.eye(dim)[-1])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_l_shape_lacks_its_lower_right_quarter(cell):
    mesh = shape_mesh(Shape("l-shape", corners=((-1, -1), (1, 1)), cells=(4, 6), cell=cell), 1)
    assert (measure(mesh), boundary_measure(mesh)) == pytest.approx((3, 8))
    assert not np.any((mesh.points[:, 0] > 0) & (mesh.points[:, 1] < 0))
    assert [measure(mesh, group) for group in mesh.groups] == pytest.approx([2, 1, 1, 2])
    assert len(mesh.points) == 5 * 7 - 2 * 3


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.integers(1, 30), st.integers(0, 3))
def test_lattice_points_are_the_nearest_floats(low, length, cells, refinements):
    high, count = low + length, cells * 2**refinements
    a, b = Fraction(repr(low)), Fraction(repr(high))
    exact = [float(a + (b - a) * k / count) for k in range(count + 1)]
    shape = Shape("interval", corners=((low,), (high,)), cells=(cells,), cell="interval")
    assert shape_mesh(shape, 1).points[:, 0].tolist() == exact[:: 2**refinements]
    points = np.linspace(low, high, count + 1)[:, None]
    shape_snap(shape, refinements)(points, np.array([0, count]))
    assert points[:, 0].tolist() == exact


def test_tenths_are_as_typed():
    shape = Shape("interval", corners=((-0.1,), (0.3,)), cells=(4,), cell="interval")
    assert shape_mesh(shape, 1).points[:, 0].tolist() == [-0.1, 0, 0.1, 0.2, 0.3]


@pytest.mark.parametrize("rings", [1, 2, 3, 8])
@pytest.mark.parametrize(("cell", "per_ring"), [("triangle", 6), ("quadrilateral", 4)])
def test_the_disk(cell, per_ring, rings):
    shape = Shape("disk", cells=(rings,), cell=cell, center=(1, -2), radius=3)
    straight, curved = shape_mesh(shape, 1), shape_mesh(shape, 2)
    n = per_ring * rings
    half_chord, sagitta = 3 * np.sin(np.pi / n), 3 * (1 - np.cos(np.pi / n))
    polygon = n * half_chord * (3 - sagitta)
    assert (measure(straight), boundary_measure(straight)) == pytest.approx(
        (polygon, 2 * n * half_chord)
    )
    assert measure(curved) == pytest.approx(polygon + n * 4 / 3 * half_chord * sagitta)
    check_cells(curved, facet_numbers(curved))
    ring = straight.points[straight.cells[:, [0, 1, 2] if cell == "triangle" else [0, 1, 3, 2]]]
    edges = (np.roll(ring, 1, axis=1) - ring) @ [1, 1j]
    angles = np.abs(np.angle(-edges / np.roll(edges, 1, axis=1), deg=True))
    assert 40 < angles.min() <= angles.max() < 136


def test_the_disk_snaps_only_its_boundary():
    points = np.array([[1.3, -1.6], [1.3, -1.6]])
    shape_snap(Shape("disk", cells=(1,), cell="triangle", center=(1, -2), radius=5), 1)(points, [1])
    np.testing.assert_allclose(points, [[1.3, -1.6], [4, 2]])
