"""Solutions with known fields on every kind of mesh, made without the solver."""

import numpy as np

from obstacle import Solution
from obstacle.backend import MPI, basix, dolfinx, ufl

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def height(x, degree):
    """A polynomial that the elements of this degree hold exactly on straight cells."""
    return 1 + 2 * x[0] - 3 * x[1] + 5 * x[2] + (degree - 1) * (x[0] ** 2 + 7 * x[0] * x[1])


def unit_mesh(cell, n=3, comm=MPI.COMM_WORLD):
    """With DOLFINx's default of ghost cells, as a caller's own mesh has them."""
    if cell == "interval":
        return dolfinx.mesh.create_unit_interval(comm, n)
    kind = dolfinx.mesh.CellType[cell]
    if cell in ("triangle", "quadrilateral"):
        return dolfinx.mesh.create_unit_square(comm, n, n, kind)
    return dolfinx.mesh.create_unit_cube(comm, n, n, n, kind)


def bent_mesh(cell, bend, gdim, comm=MPI.COMM_WORLD):
    """The unit mesh on quadratic cells, mapped by `bend`, which takes and gives (3, n) points."""
    V = dolfinx.fem.functionspace(unit_mesh(cell, comm=MPI.COMM_SELF), ("Lagrange", 2))
    mine = slice(None if comm.rank == 0 else 0)
    points = np.array(bend(V.tabulate_dof_coordinates().T)).T[mine, :gdim].copy()
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 2, shape=(gdim,)))
    return dolfinx.mesh.create_mesh(comm, V.dofmap.list[mine].astype(np.int64), domain, points)


def solution_on(mesh, degree=1, shift=0.0, status="converged"):
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
    x = V.tabulate_dof_coordinates().T
    touching = x[0] < 0.4
    values = {
        "u": height(x, degree) + shift,
        "contact": touching,
        "pressure": touching * (1 + x[1]),
        "lower": height(x, degree) + shift - np.maximum(x[0] - 0.4, 0),
    }
    fields = {name: dolfinx.fem.Function(V) for name in values}
    for name, function in fields.items():
        function.x.array[:] = values[name]
    summary = {
        "format": 1,
        "status": status,
        "method": "fbhf",
        "unknowns": V.dofmap.index_map.size_global,
        "steps": 2,
        "energy": shift,
        "seconds": {"solve": 1.0, "total": 2.0},
        "peak_memory_mb": 1.0,
    }
    history = [
        {
            "level": 0,
            "unknowns": summary["unknowns"],
            "step": k,
            "residual": 0.1**k,
            "seconds": shift,
        }
        for k in (1, 2)
    ]
    return Solution(**fields, upper=None, summary=summary, history=history)
