"""Problems of every kind. As a script, it solves them on all ranks and stores what it finds."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import obstacle
from obstacle import Boundary, Problem, Shape
from obstacle.backend import MPI, basix, dolfinx, ufl

ZERO = [Boundary("all", value=0)]


def own_mesh(comm, kind="ufl", ghost_mode=dolfinx.mesh.GhostMode.shared_facet, **options):
    """The same problem with data of each kind, on a caller's mesh with ghost cells and tags."""
    mesh = dolfinx.mesh.create_unit_square(comm, 24, 24, ghost_mode=ghost_mode)

    def tags(dim, *markers):
        found = [dolfinx.mesh.locate_entities(mesh, dim, marker) for marker in markers]
        indices = np.concatenate(found)
        values = np.repeat(np.arange(1, len(found) + 1, dtype=np.int32), [len(f) for f in found])
        order = np.argsort(indices)
        return dolfinx.mesh.meshtags(mesh, dim, indices[order], values[order])

    cells = tags(2, lambda x: x[0] < 0.501, lambda x: x[0] > 0.499)
    facets = tags(1, lambda x: x[0] < 1e-9, lambda x: x[0] > 1 - 1e-9)
    data = {
        "load": lambda x: -4 * x[1],
        "lower": lambda x: 0.1 * x[0] - 0.2,
        "convection": lambda x: [1 + x[1], 0 * x[0]],
        "value": lambda x: 0.1 * x[1],
        "flux": lambda x: x[1] - 0.5,
    }
    if kind == "ufl":
        x = ufl.SpatialCoordinate(mesh)
        data = {key: function(x) for key, function in data.items()}
        data["convection"] = ufl.as_vector(data["convection"])
        data["flux"] *= ufl.FacetNormal(mesh)[0]
    if kind == "function":
        for key, function in data.items():
            shape = (2,) if key == "convection" else ()
            data[key] = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1, shape)))
            data[key].interpolate(lambda x, function=function: np.array(function(x)))
    boundary = [Boundary(1, value=data.pop("value")), Boundary(2, flux=data.pop("flux"))]
    tagged = {"cell_tags": cells, "facet_tags": facets}
    return Problem(mesh, diffusion={1: 1, 2: 3}, boundary=boundary, **tagged, **data, **options)


def by_region(comm):
    boundary = [Boundary("all", flux={1: 0.5, 2: "-x"}), Boundary(1, value={1: "y / 10", 2: 9})]
    bounds = {"lower": {1: -0.1, 2: "-inf"}, "upper": {1: 1, 2: "x - 0.55"}}
    return replace(own_mesh(comm, "callable"), boundary=boundary, convection=None, **bounds)


def cellwise_bound(comm):
    problem = own_mesh(comm, "callable", ghost_mode=dolfinx.mesh.GhostMode.none)
    lower = dolfinx.fem.Function(dolfinx.fem.functionspace(problem.mesh, ("DG", 0)))
    lower.interpolate(lambda x: 0.03 * np.sin(400 * x[0] + 700 * x[1]) - 0.04)
    return replace(problem, lower=lower)


def branching(comm):
    cells, x = [[0, 1], [0, 2], [0, 3]], [[0.0, 0], [0, 1], [1, 0], [-1, 0]]
    keep = slice(None if comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(2,)))

    def one_each(_comm, parts, *_):
        ranks = np.arange(3, dtype=np.int32)[keep] % parts
        return dolfinx.cpp.graph.AdjacencyList_int32(ranks)

    mesh = dolfinx.mesh.create_mesh(
        comm, np.array(cells)[keep], element, np.array(x)[keep], one_each, None
    )
    return Problem(mesh, refine=3, load=-1, lower=-0.3, boundary=ZERO)


def cases(comm):
    load = obstacle.load
    small = {"mesh.refine": 3}
    yield from ((name, load(name)) for name in ("ball", "spiral", "torsion", "sphere", "signorini"))
    yield from ((name, load(name, small)) for name in ("convection", "minimal-surface", "volume"))
    yield "strong", load("ball", {"solver.boundary": "strong"})
    yield "paper", load("ball", {"solver.method": "paper", "mesh.refine": 0})
    yield "tseng", load("convection", {"solver.method": "tseng", "mesh.refine": 2})
    yield "algebraic", load("spiral", {"mesh.cells": 151, "mesh.refine": 0})
    yield "3d", load("radial-3d", {"mesh.cells": 5, "mesh.refine": 2})
    yield (
        "hexahedra",
        load("radial-3d", {"mesh.cells": 9, "mesh.refine": 0, "mesh.cell": "hexahedron"}),
    )
    yield "curved", load("sphere", {"mesh.degree": 2, "mesh.refine": 3})
    yield (
        "jump",
        load("ball", {"equation.diffusion": "where(x**2 + y**2 < 1, 1e6, 1)", "equation.load": -1}),
    )
    yield "plate", load(Path(__file__).parents[2] / "meshes" / "plate.toml", {"mesh.refine": 1})
    yield "floating", Problem(Shape("disk"), refine=3, load=-1, lower="-r**2")
    one = Problem(
        Shape("rectangle", cells=1), load=-1, lower=-0.1, boundary=[Boundary("left", value=0)]
    )
    yield "one cell", one
    yield "one quadratic cell", replace(one, degree=2)
    yield "one cell, convection", replace(one, convection=[1, 0], reaction=-0.1)
    yield "one refined cell", replace(one, refine=2)
    yield "one interval", replace(one, mesh=Shape("interval", cells=1), volume=-0.04)
    yield "own mesh", own_mesh(comm)
    yield "own mesh, degree 2", own_mesh(comm, "function", degree=2)
    yield "own mesh, refined", own_mesh(comm, "callable", refine=2)
    yield "by region", by_region(comm)
    yield "cellwise bound", cellwise_bound(comm)
    yield "branching", branching(comm)


def record(solution):
    """The summary, and each field at every local node, ghosts included, sorted by place."""
    V = solution.u.function_space
    table = np.column_stack(
        [V.tabulate_dof_coordinates().round(9) + 0.0, solution.u.x.array, solution.pressure.x.array]
    )
    nodes = np.concatenate(solution.comm.allgather(table))
    owned = solution.comm.allgather(V.dofmap.index_map.size_local)
    return solution.summary | {"owned": owned}, nodes


def refusals(comm):
    """Faults that only one rank can see."""
    base = Problem(Shape("rectangle", cells=16), load=-1, boundary=ZERO)
    changes = [
        {"load": "sqrt(1.9 - x - y)"},
        {"lower": "x + y - 1.99"},
        {"boundary": [Boundary("all", flux="log(1.95 - x - y)")]},
        {"boundary": []},
        {"reaction": "where(x + y > 1.5, -500, 0)"},
    ]
    for change in changes:
        try:
            obstacle.solve(replace(base, **change))
        except obstacle.InputError as error:
            yield comm.allgather(str(error))


if __name__ == "__main__":
    world, folder = MPI.COMM_WORLD, Path(sys.argv[1])
    records = {name: record(obstacle.solve(problem)) for name, problem in cases(world)}
    found = {
        "cases": {name: r[0] for name, r in records.items()},
        "refusals": list(refusals(world)),
    }
    if world.rank == 0:
        (folder / "found.json").write_text(json.dumps(found))
        np.savez(folder / "nodes.npz", **{name: r[1] for name, r in records.items()})
