"""Values at points."""

import numpy as np
import pytest
from made_up import CELLS, bent_mesh, height, solution_on, unit_mesh

from obstacle import InputError


@pytest.fixture(scope="module")
def square():
    return solution_on(unit_mesh("triangle"))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_polynomials_are_exact_inside_and_on_the_boundary(cell, degree):
    mesh = unit_mesh(cell)
    gdim = mesh.geometry.dim
    points = np.clip(np.random.default_rng(1).uniform(-0.2, 1.2, (60, gdim)), 0, 1)
    expected = height(np.pad(points, [(0, 0), (0, 3 - gdim)]).T, degree)
    np.testing.assert_allclose(solution_on(mesh, degree).evaluate(points), expected, atol=1e-12)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_curved_cells_end_at_their_curve(cell):
    def bend(x):
        return [x[0], x[1] + x[0] * (0.9 - x[0]), x[2]]

    solution = solution_on(bent_mesh(cell, bend, 3 if cell == "tetrahedron" else 2), 2)
    solution.u.x.array[:] = height(solution.u.function_space.tabulate_dof_coordinates().T, 1)
    s = np.linspace(0, 1, 41)
    top = np.array(bend([s, np.ones_like(s), np.zeros_like(s)]))
    np.testing.assert_allclose(solution.evaluate(top.T), height(top, 1), atol=1e-11)
    assert np.isnan(solution.evaluate(top.T + np.array([0, 1e-5, 0]), outside=np.nan)).all()


def test_a_point_of_the_true_surface_is_found_on_its_cells():
    def cylinder(x):
        return np.array([np.cos(2 * x[0]), np.sin(2 * x[0]), x[1]])

    solution = solution_on(bent_mesh("triangle", cylinder, 3), 2)
    solution.u.x.array[:] = solution.u.function_space.tabulate_dof_coordinates()[:, 2]
    points = cylinder(np.random.default_rng(2).random((2, 50))).T
    np.testing.assert_allclose(solution.evaluate(points), points[:, 2], atol=1e-9)
    assert np.isnan(solution.evaluate([[0.3, 0.3, 0.5], [0, 1, 1.01]], outside=np.nan)).all()


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0.0), (1e6, 0.0), (1.0, 5e6)])
def test_any_units_and_any_origin(scale, offset):
    solution = solution_on(unit_mesh("quadrilateral"))
    x = solution.u.function_space.mesh.geometry.x
    x[:, :2] = x[:, :2] * scale + offset
    points = np.array([[0.2, 0.7], [1, 1], [1.001, 1]]) * scale + offset
    np.testing.assert_allclose(solution.evaluate(points, outside=9), [-0.7, 0, 9], atol=1e-8)


def test_values_take_the_shape_of_the_points(square):
    assert square.evaluate((0.5, 0.5)) == pytest.approx(0.5)
    assert isinstance(square.evaluate((0.5, 0.5)), float)
    assert square.evaluate(np.full((4, 5, 2), 0.1), "pressure") == pytest.approx(
        np.full((4, 5), 1.1)
    )
    assert square.evaluate([]).shape == (0,)
    line = solution_on(unit_mesh("interval"))
    assert line.evaluate(0.5) == pytest.approx(2)
    assert line.evaluate([0, 0.5, 1]) == pytest.approx([1, 2, 3])


def test_a_bound_on_the_boundary_alone_is_infinite_inside():
    solution = solution_on(unit_mesh("triangle"))
    y = solution.u.function_space.tabulate_dof_coordinates()[:, 1]
    solution.lower.x.array[:] = np.where(y < 1e-9, 2.0, -np.inf)
    assert solution.evaluate([[0.5, 0], [0.5, 0.1]], "lower") == pytest.approx([2, -np.inf])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0.5, 0.5], [1.5, 0.25], [3, 3]],), r"\(1.5, 0.25\) is outside the mesh, as are 1 more"),
        (([0.5, 0.5, 1.0],), r"\(0.5, 0.5, 1\) is outside"),
        ((np.zeros((2, 7)),), r"shape \(n, 2\)"),
        (([np.nan, 0],), "finite"),
        (("here",), "array of numbers"),
        (([0, 0], "upper"), "choose from u, contact, pressure, lower"),
    ],
)
def test_refusals(square, arguments, message):
    with pytest.raises(InputError, match=message):
        square.evaluate(*arguments)
