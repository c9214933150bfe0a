"""A user's DOLFINx script with a time loop, once with PETSc's solver and once with ours.

A membrane sinks onto a paraboloid under a growing load, so the contact set moves in every step.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import numpy as np

import obstacle
from benchmarks.peers.levels import Array
from obstacle.backend import MPI, dolfinx, ufl


class Script:
    """What both versions share: the mesh, the form and the loop."""

    def __init__(self, nodes: int, steps: int) -> None:
        corners, cells = [[-2.0, -2.0], [2.0, 2.0]], [nodes - 1] * 2
        mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, corners, cells)
        V, self._steps = dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), steps
        self.u, self.old, self.lower, self.upper = (dolfinx.fem.Function(V) for _ in range(4))
        self.lower.interpolate(lambda x: -0.1 - 0.5 * (x[0] ** 2 + x[1] ** 2))
        self.upper.x.array[:] = np.inf
        self.t, dt = dolfinx.fem.Constant(mesh, 0.0), dolfinx.fem.Constant(mesh, 1 / steps)
        u, v, x = self.u, ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
        load = -2 - self.t * (2 + x[0])
        self.F = ((u - self.old) / dt * v + ufl.inner(ufl.grad(u), ufl.grad(v)) - load * v) * ufl.dx
        mesh.topology.create_connectivity(1, 2)
        rim = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        self.bcs = [dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(V, 1, rim), V)]
        slope = ufl.grad(self.old)
        self._square = dolfinx.fem.form((ufl.inner(slope, slope) + self.old**2) * ufl.dx)

    def ours(self, tolerance: float = 1e-8) -> Array:
        arguments = self.F, self.u, self.lower, None, self.bcs
        return self._loop(obstacle.VariationalInequality(*arguments, tolerance=tolerance).solve)

    def petsc(self, options: Mapping[str, Any], until: int | None = None) -> Array:
        problem = import_module("dolfinx.fem.petsc").NonlinearProblem(
            self.F,
            self.u,
            bcs=self.bcs,
            petsc_options_prefix="loop_",
            petsc_options={"snes_type": "vinewtonrsls", "snes_error_if_not_converged": True}
            | dict(options),
        )
        problem.solver.setVariableBounds(self.lower.x.petsc_vec, self.upper.x.petsc_vec)
        return self._loop(problem.solve, until)

    def distance(self, u: Array, reference: Array) -> float:
        """Relative, in H1."""
        squares = []
        for values in (u - reference, reference):
            self.old.x.array[:] = values
            squares.append(dolfinx.fem.assemble_scalar(self._square))
        return float(np.sqrt(squares[0] / squares[1]))

    def _loop(self, solve: Callable[[], object], until: int | None = None) -> Array:
        self.u.x.array[:] = 0.0
        for step in range(1, (until or self._steps) + 1):
            self.old.x.array[:] = self.u.x.array
            self.t.value = step / self._steps
            solve()
        return np.array(self.u.x.array)
