"""Solves on meshes from DOLFINx's public functions, against those from its internals."""

from unittest import mock

import numpy as np
import pytest

import obstacle
from obstacle import Boundary, Problem, Shape
from obstacle.backend import MPI, dolfinx, ufl
from obstacle.fem.forms import compile_form

comm = MPI.COMM_WORLD
DATA = {"load": "-8 - x", "lower": -0.2, "tolerance": 1e-10}


def callers_mesh():
    """With ghost cells, and with tags on cells and facets."""
    mesh = dolfinx.mesh.create_unit_square(comm, 6, 6)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    is_low = dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 1] < 0.5
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    return Problem(
        mesh,
        refine=2,
        cell_tags=dolfinx.mesh.meshtags(mesh, 2, cells, np.where(is_low, 1, 2).astype(np.int32)),
        facet_tags=dolfinx.mesh.meshtags(mesh, 1, facets, 3),
        diffusion={1: 3, 2: 1},
        boundary=[Boundary(3, value=0)],
        **DATA,
    )


def problems():
    left, rim = [Boundary("left", value=0)], [Boundary("all", value=0)]
    yield "one cell", Problem(Shape("interval", cells=1), boundary=left, **DATA)
    yield "interval", Problem(Shape("interval", cells=2001), refine=1, boundary=left, **DATA)
    yield "triangles", Problem(Shape("rectangle", cells=4), refine=4, boundary=left, **DATA)
    box = Shape("box", cells=13, cell="hexahedron")
    yield "hexahedra", Problem(box, refine=1, boundary=left, **DATA)
    yield "curved", Problem(Shape("disk", cells=5), refine=3, degree=2, boundary=rim, **DATA)
    yield "caller's", callers_mesh()


def measured(solution):
    """What depends on the mesh, its groups and its ghost cells, but not on their numbering."""
    u, summary = solution.u, solution.summary
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    forms = u * x[0] * ufl.dx, ufl.avg(u * x[0]) * ufl.dS
    integrals = [dolfinx.fem.assemble_scalar(compile_form(comm, form)) for form in forms]
    figures = [summary[key] for key in ("unknowns", "energy", "contact_force")]
    return [*figures, *summary["reactions"].values(), *comm.allreduce(np.array(integrals))]


def solve_as_a_later_release(problem):
    with mock.patch.multiple(dolfinx, __version__="0.12.0.dev0", cpp=None):
        return obstacle.solve(problem)


def main():
    for name, problem in problems():
        fast, public = obstacle.solve(problem), solve_as_a_later_release(problem)
        assert measured(public) == pytest.approx(measured(fast), rel=1e-6, abs=1e-9), name
        # Multigrid on a wrong prolongation would get the same answer, but in many more steps.
        assert public.steps <= 1.5 * fast.steps + 2, name

    # Local refinement gives curved cells a new geometry. Its meshes depend on the numbering.
    curved = Problem(
        Shape("disk", cells=2),
        degree=2,
        load="16 * (x^2 + y^2)",
        exact="1 - (x^2 + y^2)^2",
        boundary=[Boundary("all", value=0)],
        accuracy=obstacle.Accuracy(target=0.01),
    )
    fast, public = obstacle.solve(curved).summary, solve_as_a_later_release(curved).summary
    assert len(public["meshes"]) > 1
    assert public["error"]["h1"] == pytest.approx(fast["error"]["h1"], rel=0.3)
    assert public["volume"] == pytest.approx(2 * np.pi / 3, rel=1e-3)


if __name__ == "__main__":
    main()
