"""Forms as users write them, and PETSc's solution of each. As a script: compare them on ranks."""

import sys
from importlib import import_module

import numpy as np

import obstacle
from obstacle.backend import MPI, dolfinx, ufl

dx, grad, inner = ufl.dx, ufl.grad, ufl.inner


class Setting:
    """The unit square or cube, with a hill under it and a value on the rim."""

    def __init__(self, cells=24, degree=1, cell="triangle", rim=0.0, comm=MPI.COMM_WORLD):
        kind = dolfinx.mesh.CellType[cell]
        if cell in ("tetrahedron", "hexahedron"):
            self.mesh = dolfinx.mesh.create_unit_cube(comm, cells, cells, cells, kind)
        else:
            self.mesh = dolfinx.mesh.create_unit_square(comm, cells, cells, kind)
        self.V = dolfinx.fem.functionspace(self.mesh, ("Lagrange", degree))
        self.u, self.v = dolfinx.fem.Function(self.V), ufl.TestFunction(self.V)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.lower = self.function(lambda x: 0.3 - 3 * ((x[0] - 0.5) ** 2 + (x[1] - 0.45) ** 2))
        self.upper = self.function(lambda x: np.inf + x[0])
        self.bcs = [self.bc(rim)]

    def function(self, values):
        function = dolfinx.fem.Function(self.V)
        function.interpolate(values if callable(values) else lambda x: values + 0 * x[0])
        return function

    def constant(self, value):
        return dolfinx.fem.Constant(self.mesh, np.array(value, dtype=np.float64))

    def bc(self, values, where=lambda x: np.full(x.shape[1], True)):
        dim = self.mesh.topology.dim - 1
        facets = dolfinx.mesh.locate_entities_boundary(self.mesh, dim, where)
        nodes = dolfinx.fem.locate_dofs_topological(self.V, dim, facets)
        return dolfinx.fem.dirichletbc(self.function(values), nodes)

    def inequality(self, F, **options):
        return obstacle.VariationalInequality(
            F, self.u, self.lower, self.upper, self.bcs, **options
        )

    def by_petsc(self, F, start):
        """vinewtonrsls with LU. It leaves u as it was."""
        before = self.u.x.array.copy()
        self.u.x.array[:] = start
        problem = import_module("dolfinx.fem.petsc").NonlinearProblem(
            F if F.arguments() else ufl.derivative(F, self.u, self.v),
            self.u,
            bcs=self.bcs,
            petsc_options_prefix="reference_",
            petsc_options={
                "snes_type": "vinewtonrsls",
                "snes_rtol": 0,
                "snes_stol": 0,
                "snes_atol": 1e-12,
                "snes_max_it": 100,
                "snes_vi_zero_tolerance": 1e-13,
                "snes_error_if_not_converged": True,
                "ksp_type": "preonly",
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
            },
        )
        problem.solver.setVariableBounds(self.lower.x.petsc_vec, self.upper.x.petsc_vec)
        problem.solve()
        answer, self.u.x.array[:] = self.u.x.array.copy(), before
        return answer

    def distance(self, reference):
        """Of u, at the nodes, over the reference's range."""
        gap, high, low = (
            self.mesh.comm.allreduce(values.max(), MPI.MAX)
            for values in (np.abs(self.u.x.array - reference), reference, -reference)
        )
        return gap / (high + low)


def damage(**sizes):
    """A phase field's energy, between its last value and one, with no boundary condition."""
    s = Setting(**sizes)
    s.bcs, s.upper = [], s.function(0.9)
    s.lower = s.function(lambda x: 0.5 * (np.abs(x[0] - 0.25) < 0.05))
    strain = s.function(lambda x: 80 * np.exp(-40 * ((x[0] - 0.7) ** 2 + (x[1] - 0.5) ** 2)))
    return s, ((1 - s.u) ** 2 * strain + s.u + 0.01 * inner(grad(s.u), grad(s.u))) * dx


def interior_penalty(**sizes):
    """Convection, stabilised by the jumps of the gradient across facets."""
    s = Setting(**sizes)
    u, v, n, h = s.u, s.v, ufl.FacetNormal(s.mesh), ufl.CellDiameter(s.mesh)
    flow = ufl.as_vector([1 - s.x[1], 0.5 * s.x[0]])
    penalty = 0.02 * ufl.avg(h) ** 2 * ufl.jump(grad(u), n) * ufl.jump(grad(v), n) * ufl.dS
    return s, (0.01 * inner(grad(u), grad(v)) + inner(flow, grad(u)) * v + 0.2 * v) * dx + penalty


def burgers_with_radiation(**sizes):
    s = Setting(**sizes)
    s.bcs, u, v = [s.bc(lambda x: 0.1 * x[1], lambda x: x[0] < 1e-9)], s.u, s.v
    inside = 0.1 * inner(grad(u), grad(v)) + 3 * u * u.dx(0) * v + 0.3 * v
    return s, inside * dx + ((1 + u) ** 4 - 1) * v * ufl.ds


def orthotropic(**sizes):
    """An energy with another power along each axis, at degree 3."""
    s = Setting(**{"cells": 8, "degree": 3} | sizes)
    u = s.u
    return s, (u.dx(0) ** 4 / 4 + 0.1 * u.dx(0) ** 2 + ufl.cosh(u.dx(1)) + 4 * u) * dx


def hamilton_jacobi(**sizes):
    """In a cube of hexahedra, under a lid."""
    s = Setting(**{"cells": 8, "cell": "hexahedron"} | sizes)
    s.lower, s.upper = s.function(-np.inf), s.function(lambda x: 0.2 + 0.1 * x[2])
    u, v = s.u, s.v
    speed = ufl.sqrt(0.1 + inner(grad(u), grad(u)))
    return s, (0.1 * inner(grad(u), grad(v)) + (speed - 1.5) * v) * dx


def p_laplace(p=4, regularisation=0.0, **sizes):
    """Without regularisation, its derivative at the start is zero."""
    s = Setting(**sizes)
    s.lower = s.function(0.0)
    square = s.constant(regularisation**2) + inner(grad(s.u), grad(s.u))
    load = 1 - 12 * ((s.x[0] - 0.5) ** 2 + (s.x[1] - 0.5) ** 2)
    return s, (square ** (p / 2) / p - load * s.u) * dx


def minimal_surface(**sizes):
    s = Setting(rim=lambda x: 0.3 * np.sin(6 * x[0]) * (2 * x[1] - 1) ** 2, **sizes)
    return s, ufl.sqrt(1 + inner(grad(s.u), grad(s.u))) * dx


def steep_conductivity(**sizes):
    s = Setting(rim=lambda x: x[0], **sizes)
    return s, (ufl.exp(5 * s.u) * inner(grad(s.u), grad(s.v)) + 300 * s.v) * dx


def double_well(**sizes):
    """It is not convex."""
    s = Setting(rim=lambda x: np.tanh(10 * (x[0] - 0.4)), **sizes)
    s.lower, s.upper = (
        s.function(-1.0),
        s.function(lambda x: 0.8 + 9 * (x[0] - 0.7) ** 2 + (x[1] - 0.5) ** 2),
    )
    return s, (0.005 * inner(grad(s.u), grad(s.u)) + (s.u**2 - 1) ** 2 / 4) * dx


def free_and_nonlinear(**sizes):
    """Only the obstacle holds it."""
    s = Setting(**sizes)
    s.bcs, slope = [], inner(grad(s.u), grad(s.u))
    s.u.x.array[:] = 5.0
    return s, (slope / 2 + slope**2 + s.u) * dx


# No problem file can state these. PETSc solves them from the same start.
BEYOND_FILES = [damage, interior_penalty, burgers_with_radiation, orthotropic, hamilton_jacobi]
# PETSc needs a start near the answer.
HARD = [p_laplace, minimal_surface, steep_conductivity, double_well, free_and_nonlinear]


def compared(case, **sizes):
    """Our solution, and its distance from PETSc's."""
    s, F = case(**sizes)
    start = s.u.x.array.copy()
    solution = s.inequality(F).solve()
    if case not in BEYOND_FILES:
        start = s.u.x.array + 1e-5 * (s.u.x.array - s.lower.x.array)
    return solution, s.distance(s.by_petsc(F, start))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        solution, distance = compared(globals()[name])
        if MPI.COMM_WORLD.rank == 0:
            print(name, distance, solution.summary["contact_nodes"], solution.contact_force)
