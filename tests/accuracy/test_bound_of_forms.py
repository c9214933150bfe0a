"""The bound of a caller's own form is that of the same equation as a Problem."""

import numpy as np
import pytest

import obstacle
from obstacle import Accuracy, Boundary, InputError, Problem
from obstacle.backend import MPI, dolfinx, ufl

BOUND = Accuracy(bound=True)
MESH = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
V = dolfinx.fem.functionspace(MESH, ("Lagrange", 1))
u, v, x = dolfinx.fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(MESH)
DIFFUSION = ufl.inner(ufl.grad(u), ufl.grad(v))
LEFT = dolfinx.fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)


def hill(x):
    return 0.1 - (x[0] - 0.6) ** 2 - (x[1] - 0.5) ** 2


def of_form(F, lower=hill, nodes=LEFT, accuracy=BOUND):
    u.x.array[:] = 0
    bcs = [dolfinx.fem.dirichletbc(0.0, nodes, V)]
    return (
        obstacle.VariationalInequality(F, u, lower, bcs=bcs, accuracy=accuracy)
        .solve()
        .summary["error_bound"]
    )


def of_problem(*boundary, **keys):
    entries = [*boundary, Boundary("x < 1e-9", value=0)]
    problem = Problem(MESH, **{"lower": hill, "load": -1} | keys, boundary=entries, accuracy=BOUND)
    return obstacle.solve(problem).summary["error_bound"]


def test_regions_tensors_and_robin():
    cells = np.arange(128, dtype=np.int32)
    sides = 1 + (dolfinx.mesh.compute_midpoints(MESH, 2, cells)[:, 0] > 0.5).astype(np.int32)
    regions = dolfinx.mesh.meshtags(MESH, 2, cells, sides)
    top = dolfinx.mesh.meshtags(
        MESH, 1, dolfinx.mesh.locate_entities_boundary(MESH, 1, lambda x: x[1] > 0.99), 4
    )
    dx, ds = ufl.dx(subdomain_data=regions), ufl.ds(subdomain_data=top)
    tensor = [[2, 0.5], [0.5, 1]]
    F = DIFFUSION * dx(1) + ufl.inner(ufl.as_matrix(tensor) * ufl.grad(u), ufl.grad(v)) * dx(2)
    F += (3 * u + 1 + x[1]) * v * dx + 2 * u * v * ds(4) + 0.1 * v * ds
    expected = of_problem(
        *(Boundary("all", flux=-0.1), Boundary("y > 0.99", flux=-0.1, robin=2)),
        cell_tags=regions,
        diffusion={1: 1, 2: tensor},
        reaction=3,
        load="-1 - y",
    )
    assert expected["guaranteed"]
    assert of_form(F) == pytest.approx(expected, rel=1e-5)


def test_bounds_as_functions_and_as_ufl():
    F, nodal = (DIFFUSION + v) * ufl.dx, dolfinx.fem.Function(V)
    nodal.interpolate(hill)
    assert of_form(F, nodal) == pytest.approx(of_problem(lower=nodal), rel=1e-5)
    curved = 0.1 - (x[0] - 0.6) ** 2 - (x[1] - 0.5) ** 2
    assert of_form(F, curved) == pytest.approx(of_problem(), rel=1e-5)
    assert "jump" in of_form(F, ufl.conditional(x[0] > 0.4, -0.1, -0.2))["reason"]
    nodal.x.array[nodal.x.array < 0] = -np.inf
    assert "jump" in of_form(F, nodal)["reason"]
    assert "no facet" in of_form(F, nodes=LEFT[:1])["reason"]


def test_estimates():
    flow = of_form((DIFFUSION + (3 * u.dx(1) + 1) * v) * ufl.dx)
    assert flow["reason"] == "the form has convection"
    assert flow["absolute"] == pytest.approx(of_problem(convection=[0, 3])["absolute"], rel=1e-4)
    area = of_form((ufl.sqrt(1 + ufl.inner(ufl.grad(u), ufl.grad(u))) + u) * ufl.dx)
    assert area["reason"] == "the form is nonlinear"
    assert area["absolute"] == pytest.approx(
        of_problem(energy="minimal-surface")["absolute"], rel=1e-4
    )


def test_what_has_neither_is_named():
    with pytest.raises(
        InputError, match="no error bound or estimate for a form with gradients, normals"
    ):
        of_form(DIFFUSION * ufl.dx + ufl.FacetNormal(MESH)[0] * v * ufl.ds)
    with pytest.raises(InputError, match="takes no accuracy target"):
        of_form(DIFFUSION * ufl.dx, accuracy=Accuracy(target=0.1))
    with pytest.raises(InputError, match="UFL data and Functions do not exist"):
        obstacle.solve(Problem(MESH, load=x[0], accuracy=Accuracy(target=0.1)))
