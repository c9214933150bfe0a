"""Solves that share no code with the product: plain assembly, and active sets with SciPy."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from obstacle.backend import dolfinx, ufl


def p1_matrices(V):
    """Stiffness and mass on simplices, from the textbook formulas."""
    cells, tdim = V.dofmap.list, V.mesh.topology.dim
    corners = V.tabulate_dof_coordinates()[cells][:, :, :tdim]
    frames = np.concatenate([np.ones((*cells.shape, 1)), corners], axis=2)
    sizes = np.abs(np.linalg.det(frames))[:, None, None] / [1, 2, 6][tdim - 1]
    gradients = np.linalg.inv(frames)[:, 1:]
    stiffness = sizes * np.einsum("cai,caj->cij", gradients, gradients)
    mass = sizes * (1 + np.eye(tdim + 1)) / ((tdim + 1) * (tdim + 2))
    places = np.repeat(cells, tdim + 1, axis=1).ravel(), np.tile(cells, tdim + 1).ravel()
    return [sp.csr_array((local.ravel(), places)) for local in (stiffness, mass)]


def matrix(form):
    return sp.csr_array(dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_scipy(), copy=True)


def vector(form):
    return dolfinx.fem.assemble_vector(dolfinx.fem.form(form)).array.copy()


def h1_gram(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return matrix((ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx(degree=4))


def distance(gram, u, reference):
    error = u - reference
    return np.sqrt(error @ gram @ error / (reference @ gram @ reference))


def on_boundary(V):
    mesh, tdim = V.mesh, V.mesh.topology.dim
    mesh.topology.create_connectivity(tdim - 1, tdim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    marked = np.zeros(V.dofmap.index_map.size_local, bool)
    marked[dolfinx.fem.locate_dofs_topological(V, tdim - 1, facets)] = True
    return marked


def active_set(A, b, lower, upper, fixed, values, volume=None, start=None):
    """The variational inequality by the primal-dual active set method; volume = (weights, sum)."""
    size, scale = len(b), A.diagonal()
    lower, upper = (np.broadcast_to(side, size) for side in (lower, upper))
    trial = np.zeros(size) if start is None else start
    for _ in range(500):
        low, high = (trial <= lower) & ~fixed, (trial > upper) & ~fixed
        u = np.select([fixed, low, high], [np.broadcast_to(values, size), lower, upper])
        free, pressure = ~(fixed | low | high), np.zeros(size)
        block = A[free][:, free].tocsc()
        u[free] = spsolve(block, (b - A @ u)[free])
        if volume is not None:
            weights, target = volume
            response = spsolve(block, weights[free])
            pressure = weights * (target - weights @ u) / (weights[free] @ response)
            u[free] += response * (target - weights @ u) / (weights[free] @ response)
        trial = u - np.where(free, 0, A @ u - b - pressure) / scale
        if np.abs(np.clip(trial, lower, upper) - u)[~fixed].max() <= 1e-13 * np.abs(u).max():
            return u
    raise AssertionError("the active sets did not settle")


def values_of(data, V, otherwise=0.0):
    """A problem's number or formula at the nodes."""
    x = V.tabulate_dof_coordinates().T
    data = otherwise if data is None else data
    return data(x) if callable(data) else np.full(x.shape[1], data)


def poisson_obstacle(problem, V, A=None, volume=None):
    """For a constant load, and one value on the whole boundary."""
    stiffness, mass = p1_matrices(V)
    weights = mass.sum(axis=1)
    return active_set(
        stiffness if A is None else A,
        problem.load * weights,
        values_of(problem.lower, V, -np.inf),
        values_of(problem.upper, V, np.inf),
        on_boundary(V),
        values_of(problem.boundary[0].value, V),
        None if volume is None else (weights, volume),
    )
