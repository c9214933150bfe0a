"""Gmsh scripts with curves, each with the distance from a point to what it draws."""

from pathlib import Path

import numpy as np

import obstacle
from obstacle.backend import MPI, basix
from obstacle.mesh.build import build_domain
from obstacle.mesh.data import MeshData
from obstacle.mesh.files.entities import facet_numbers
from obstacle.mesh.files.geometry import check_cells
from obstacle.mesh.geometry import entity_nodes, lagrange, reference_nodes
from obstacle.mesh.layout import global_numbers
from obstacle.mesh.local_refinement import into_simplices, refine_cells

OCC = 'SetFactory("OpenCASCADE");\n'


def radius(x, centre=(0, 0, 0), axes=3):
    return np.linalg.norm((x - centre)[:, :axes], axis=1)


def ring(inner, size):
    return (
        OCC
        + f"""Disk(1) = {{0, 0, 0, 1}}; Disk(2) = {{0, 0, 0, {inner}}};
BooleanDifference(3) = {{Surface{{1}}; Delete;}}{{Surface{{2}}; Delete;}};
Physical Surface("ring") = {{3}}; Physical Curve("curved") = {{Curve{{:}}}};
Mesh.MeshSizeMin = {size}; Mesh.MeshSizeMax = {size};
"""
    )


def off_ring(inner):
    return lambda x: np.minimum(abs(radius(x) - 1), abs(radius(x) - inner))


def off_bezier(x):
    """The curve's x is 3 t, so its y is a polynomial in x."""
    t = x[:, 0] / 3
    return x[:, 1] - (1 + 3 * 2 * t * (1 - t) ** 2 - 3 * 1.5 * t**2 * (1 - t))


BUILT_IN_ARCS = """Point(1) = {0, 0, 0, 0.9}; Point(2) = {1, 0, 0, 0.9}; Point(3) = {0, 1, 0, 0.9};
Point(4) = {-1, 0, 0, 0.9}; Point(5) = {0, -1, 0, 0.9};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Circle(3) = {4, 1, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""
DISK = BUILT_IN_ARCS + 'Physical Surface("s") = {1}; Physical Curve("curved") = {1:4};\n'
BALL = (
    OCC
    + """Sphere(1) = {0, 0, 0, 1}; Physical Volume("v") = {1}; Physical Surface("curved") = {1};
Mesh.MeshSizeMin = 0.6; Mesh.MeshSizeMax = 0.6;
"""
)

# Each has a group "curved", and the function that vanishes on it.
SCRIPTS = {
    "arcs": (DISK, lambda x: radius(x) - 1),
    "quadrilaterals": (DISK + "Recombine Surface{1};", lambda x: radius(x) - 1),
    "second-order": (DISK + "Mesh.ElementOrder = 2;", lambda x: radius(x) - 1),
    "scaled": (DISK + "Mesh.ScalingFactor = 1e-3;", lambda x: 1e3 * radius(x) - 1),
    "thin-gap": (ring(0.99, 0.4), off_ring(0.99)),
    "small-hole": (
        OCC
        + """Rectangle(1) = {-1, -1, 0, 2, 2}; Disk(2) = {0.3, 0.9, 0, 0.08};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Surface("s") = {3};
Physical Curve("curved") = Curve In BoundingBox{0.2, 0.8, -1, 0.4, 0.99, 1};
Mesh.MeshSizeMin = 1; Mesh.MeshSizeMax = 1; Mesh.MinimumCirclePoints = 3;
Mesh.MeshSizeExtendFromBoundary = 0;""",
        lambda x: radius(x, (0.3, 0.9, 0)) - 0.08,
    ),
    "layers": (
        """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{2, 4} = 4; Transfinite Curve{1, -3} = 12 Using Progression 1.8;
Transfinite Surface{1}; Physical Surface("s") = {1}; Physical Curve("curved") = {2, 4};""",
        lambda x: np.minimum(abs(radius(x) - 1), abs(radius(x) - 2)),
    ),
    "ellipse": (
        OCC
        + """Disk(1) = {0, 0, 0, 1, 0.15}; Physical Surface("s") = {1};
Physical Curve("curved") = {1}; Mesh.MeshSizeMin = 0.5; Mesh.MeshSizeMax = 0.5;""",
        lambda x: radius(x / (1, 0.15, 1)) - 1,
    ),
    "bezier": (
        """Point(1) = {0, 1, 0}; Point(2) = {1, 3, 0}; Point(3) = {2, -0.5, 0};
Point(4) = {3, 1, 0}; Point(5) = {3, -1, 0}; Point(6) = {0, -1, 0};
Bezier(1) = {1:4}; Line(2) = {4, 5}; Line(3) = {5, 6}; Line(4) = {6, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Mesh.MeshSizeMin = 1; Mesh.MeshSizeMax = 1;
Physical Surface("s") = {1}; Physical Curve("curved") = {1};""",
        off_bezier,
    ),
    "interface": (
        OCC
        + """Rectangle(1) = {-1, -1, 0, 2, 2}; Disk(2) = {0, 0, 0, 0.5};
BooleanFragments{Surface{1, 2}; Delete;}{}
Circle(20) = {0, 0, 0, 0.8, 0.2, 2.5}; Curve{20} In Surface{3};
Physical Surface("in") = {2}; Physical Surface("out") = {3};
Physical Curve("curved") = Curve In BoundingBox{-0.9, -0.9, -1, 0.9, 0.9, 1};
Mesh.MeshSizeMin = 0.5; Mesh.MeshSizeMax = 0.5;""",
        lambda x: np.minimum(abs(radius(x) - 0.5), abs(radius(x) - 0.8)),
    ),
    "ball": (BALL, lambda x: radius(x) - 1),
    "shell": (
        BALL.replace('Physical Volume("v") = {1};', "Delete{Volume{1};}"),
        lambda x: radius(x) - 1,
    ),
    "octant": (
        """Point(1) = {0, 0, 0, 0.6}; Point(2) = {1, 0, 0, 0.6}; Point(3) = {0, 1, 0, 0.6};
Point(4) = {0, 0, 1, 0.6}; Line(1) = {1, 2}; Line(2) = {1, 3}; Line(3) = {1, 4};
Circle(4) = {2, 1, 3}; Circle(5) = {3, 1, 4}; Circle(6) = {4, 1, 2};
Curve Loop(1) = {1, 4, -2}; Curve Loop(2) = {2, 5, -3}; Curve Loop(3) = {3, 6, -1};
Curve Loop(4) = {4:6}; Plane Surface(1) = {1}; Plane Surface(2) = {2}; Plane Surface(3) = {3};
Surface(4) = {4} In Sphere{1}; Surface Loop(1) = {1:4}; Volume(1) = {1};
Physical Volume("v") = {1}; Physical Surface("curved") = {4};""",
        lambda x: radius(x) - 1,
    ),
    "drilled": (
        OCC
        + """Box(1) = {-1, -1, 0, 2, 2, 0.3}; Cylinder(2) = {0.2, 0, -1, 0, 0, 2, 0.3};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;}; Physical Volume("v") = {3};
Physical Surface("curved") = Surface In BoundingBox{-0.5, -0.5, -1, 0.6, 0.5, 1};
Mesh.MeshSizeMin = 0.6; Mesh.MeshSizeMax = 0.6;""",
        lambda x: radius(x, (0.2, 0, 0), axes=2) - 0.3,
    ),
    "prisms": (
        BUILT_IN_ARCS
        + """v() = Extrude{0, 0, 1}{Surface{1}; Layers{2}; Recombine;};
Physical Volume("v") = {v(1)}; Physical Surface("curved") = {v({2:5})};""",
        lambda x: radius(x, axes=2) - 1,
    ),
    "hexahedra": (
        BUILT_IN_ARCS
        + """Recombine Surface{1}; Mesh.RecombinationAlgorithm = 3;
v() = Extrude{0, 0, 1}{Surface{1}; Layers{2}; Recombine;};
Physical Volume("v") = {v(1)}; Physical Surface("curved") = {v({2:5})};""",
        lambda x: radius(x, axes=2) - 1,
    ),
    "torus": (
        OCC
        + """Torus(1) = {0, 0, 0, 1, 0.4}; Physical Volume("v") = {1};
Physical Surface("curved") = {1}; Mesh.MeshSizeMin = 0.5; Mesh.MeshSizeMax = 0.5;""",
        lambda x: np.hypot(radius(x, axes=2) - 1, x[:, 2]) - 0.4,
    ),
}


def domain_of(path, refine=0, comm=MPI.COMM_WORLD, local=0, degree=1):
    """After `refine` uniform refinements, and `local` ones of the cells with x > 0."""
    accuracy = obstacle.Accuracy(target=0.1) if local else None
    problem = obstacle.Problem(path, refine=refine, degree=degree, accuracy=accuracy)
    domain = build_domain(problem, comm)
    if local and domain.mesh.topology.cell_name() in ("quadrilateral", "hexahedron"):
        domain = into_simplices(domain)
    for _ in range(local):
        corners = domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0]]
        marked = corners[:, :, 0].mean(axis=1) > 0
        domain, _ = refine_cells(domain, marked, np.zeros(domain.linear.dofmap.list.shape), 1)
    return domain


def survey(domain, off_curve):
    """Over all ranks: how far the group "curved" is off, the cells' volume and worst shape."""
    mesh, comm = domain.mesh, domain.mesh.comm
    cell, order = mesh.topology.cell_name(), mesh.geometry.cmaps[0].degree
    x, cells, element = mesh.geometry.x, mesh.geometry.dofmaps[0], lagrange(cell, order)
    (group,) = (group for group in domain.groups if group.name == "curved")
    on_curve = x[entity_nodes(cells, element, group.dim, group.entities).ravel()]

    def jacobians(points):
        return element.tabulate(1, points)[1:].swapaxes(0, 1) @ x[cells][:, None]

    where, weights = basix.make_quadrature(basix.CellType[cell], 4)
    sizes = np.linalg.svd(jacobians(where), compute_uv=False).prod(axis=2)
    stretches = np.linalg.svd(jacobians(reference_nodes(cell, order)), compute_uv=False)
    _refuse_tangled_cells(mesh)
    return {
        "cells": comm.allreduce(len(cells)),
        "off": comm.allreduce(np.abs(off_curve(on_curve)).max(initial=0.0), MPI.MAX),
        "volume": comm.allreduce((sizes @ weights).sum()),
        "shape": comm.allreduce((stretches[..., -1] / stretches[..., 0]).min(initial=1), MPI.MIN),
        "notes": [note for note in domain.notes if "crush" in note],
    }


def write(folder, name):
    path = Path(folder) / f"{name}.geo"
    path.write_text(SCRIPTS[name][0] + "\n")
    return path


def _refuse_tangled_cells(mesh):
    """By the check that a mesh file has to pass, which finds cells that overlap a neighbour."""
    geometry, nodes = mesh.geometry, mesh.geometry.index_map()
    cells = np.concatenate(mesh.comm.allgather(global_numbers(nodes)[geometry.dofmaps[0]]))
    x = np.concatenate(mesh.comm.allgather(geometry.x[: nodes.size_local, : geometry.dim]))
    data = MeshData(mesh.topology.cell_name(), x, cells, geometry.cmaps[0].degree)
    check_cells(data, facet_numbers(data))
