"""A bare DOLFINx script: build a mesh of N nodes a side, assemble one Poisson matrix.

python -m benchmarks.bare_dolfinx N [DIMENSION]
"""

import sys

from obstacle.backend import MPI, dolfinx, ufl


def mesh_and_assemble(cells: int, dimension: int = 2, degree: int = 1) -> None:
    if dimension == 2:
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    else:
        mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = dolfinx.fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    dolfinx.fem.assemble_matrix(form).scatter_reverse()


if __name__ == "__main__":
    mesh_and_assemble(int(sys.argv[1]) - 1, *map(int, sys.argv[2:]))
