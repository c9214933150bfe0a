"""What is assembled and measured without a form, against DOLFINx's forms."""

import numpy as np
import pytest
import scipy.sparse as sp

import obstacle
from obstacle.backend import MPI, dolfinx, ufl
from obstacle.fem import error_norms
from obstacle.fem.sampling import Field
from obstacle.fem.space import Lagrange
from obstacle.mesh.domain import Domain
from obstacle.mesh.refine import refine


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_closed_formulas_on_a_distorted_and_refined_mesh(dim):
    create = getattr(dolfinx.mesh, f"create_unit_{('interval', 'square', 'cube')[dim - 1]}")
    mesh = create(MPI.COMM_SELF, *[3] * dim)
    points = mesh.geometry.x[:, :dim]
    points += np.random.default_rng(dim).uniform(-0.06, 0.06, points.shape)
    space = Lagrange(refine(Domain.around(mesh, ()), None), 1)
    sample = space.sample(Field("", lambda x: 1 + x[0] + 3 * x[dim - 1]))
    x, u, v = ufl.SpatialCoordinate(space.mesh), space.trial, space.test
    data = 1 + x[0] + 3 * x[dim - 1]

    form = dolfinx.fem.form(data * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    expected = dolfinx.fem.assemble_matrix(form).to_dense()
    K = space.quick_stiffness(sample)
    found = sp.csr_array((K.values, K.columns, K.starts), expected.shape) + np.diag(K.diagonal)
    assert found == pytest.approx(expected, abs=1e-12)
    load = dolfinx.fem.assemble_vector(dolfinx.fem.form(data * v * ufl.dx)).array
    assert space.tested(sample) == pytest.approx(load, rel=1e-12)


@pytest.mark.parametrize("many", [1, 10**9])
@pytest.mark.parametrize("shape", ["rectangle", "box"])
def test_error_norms_by_either_fit(shape, many, monkeypatch):
    monkeypatch.setattr(error_norms, "_MANY", many)
    keys = {"load": "5 * sin(x + 2*y)", "exact": "sin(x + 2*y)"}
    boundary = [obstacle.Boundary("all", value=keys["exact"])]
    problem = obstacle.Problem(obstacle.Shape(shape, cells=10), boundary=boundary, **keys)
    solution = obstacle.solve(problem)
    x = ufl.SpatialCoordinate(solution.u.function_space.mesh)
    e, dx = solution.u - ufl.sin(x[0] + 2 * x[1]), ufl.dx(degree=6)
    l2, slopes = (
        dolfinx.fem.assemble_scalar(dolfinx.fem.form(square * dx))
        for square in (e**2, ufl.grad(e) ** 2)
    )
    found = solution.summary["error"]
    assert (found["l2"], found["h1"]) == pytest.approx(np.sqrt([l2, l2 + slopes]), rel=2e-3)
