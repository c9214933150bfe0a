"""A bare DOLFINx script: build a mesh of N x N nodes, assemble one Poisson matrix."""

import sys

from obstacle.backend import MPI, dolfinx, ufl

cells = int(sys.argv[1]) - 1
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
form = dolfinx.fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
dolfinx.fem.assemble_matrix(form).scatter_reverse()
