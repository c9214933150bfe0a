"""The peers' matrices for a general problem, assembled by plain DOLFINx."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.peers.levels import Array, Grid, System
from obstacle import Problem
from obstacle.backend import MPI, PETSc, dolfinx, ufl


def assemble(problem: Problem, grid: Grid) -> System:
    """The system on DOLFINx's own mesh of `grid`, whose cells are those of the built-in shapes.

    The load and the convection are affine, and the diffusion is constant on each cell.
    """
    fem = dolfinx.fem
    cells = [(count - 1) // problem.degree for count in grid.shape]
    create = dolfinx.mesh.create_rectangle if len(cells) == 2 else dolfinx.mesh.create_box
    mesh = create(MPI.COMM_SELF, np.array(grid.corners, dtype=float), cells)
    V = fem.functionspace(mesh, ("Lagrange", problem.degree))
    numbers = grid.numbers(V)
    order = np.argsort(numbers)
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx

    def in_grid_order(entries: Any) -> sp.csr_array:
        csr = sp.csr_array(entries)[order][:, order].sorted_indices()
        csr.indptr = csr.indptr.astype(PETSc.IntType)
        csr.indices = csr.indices.astype(PETSc.IntType)
        return csr

    def stored(form: Any) -> sp.csr_array:
        return in_grid_order(fem.assemble_matrix(fem.form(form)).to_scipy())

    weights = fem.assemble_vector(fem.form(v * dx)).array[order]
    load = grid.sample(problem.load) * weights
    gram = stored((ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * dx)

    if problem.energy == "dirichlet":
        k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        centres = k.function_space.tabulate_dof_coordinates().T
        given = problem.diffusion
        k.x.array[:] = given(centres) if callable(given) else given
        form = k * ufl.dot(ufl.grad(u), ufl.grad(v))
        if problem.convection is not None:
            flow = [fem.Function(V) for _ in problem.convection]
            for component, data in zip(flow, problem.convection, strict=True):
                component.x.array[:] = grid.sample(data)[numbers]
            form += ufl.dot(ufl.as_vector(flow), ufl.grad(u)) * v
        K = stored(form * dx)
        # Right angles leave zeros in the pattern, which would slow every product.
        diagonal = K.diagonal()
        scale = np.minimum(diagonal[K.indices], np.repeat(diagonal, np.diff(K.indptr)))
        K.data[np.abs(K.data) < 1e-13 * scale] = 0
        K.eliminate_zeros()
        return System(K, load, gram, weights)

    w = fem.Function(V)
    first = ufl.derivative(ufl.sqrt(1 + ufl.dot(ufl.grad(w), ufl.grad(w))) * dx, w, v)
    gradient_form, hessian_form = fem.form(first), fem.form(ufl.derivative(first, w, u))
    H = fem.create_matrix(hessian_form)
    places = sp.csr_array((np.arange(1.0, len(H.data) + 1), H.indices.copy(), H.indptr.copy()))
    pattern = in_grid_order(places)
    entries = pattern.data.astype(np.intp) - 1

    def gradient(x: Array) -> Array:
        w.x.array[:] = x[numbers]
        return fem.assemble_vector(gradient_form).array[order]

    def hessian(x: Array) -> Array:
        w.x.array[:] = x[numbers]
        H.data[:] = 0
        return fem.assemble_matrix(H, hessian_form).data[entries]

    return System(pattern, load, gram, weights, gradient, hessian)
