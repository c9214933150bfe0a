"""How far a finite element function lies from an exact solution, or beyond its bounds."""

from __future__ import annotations

import numpy as np

from obstacle.backend import basix
from obstacle.compiled import Reals
from obstacle.fem.quadrature import orthogonalise, rule
from obstacle.fem.sampling import Field
from obstacle.fem.space import Lagrange
from obstacle.mesh.data import Group
from obstacle.mesh.geometry import (
    cell_count,
    chunks,
    coordinate_element,
    point_map,
    reference_nodes,
)
from obstacle.parallel import together


def errors(space: Lagrange, u: Reals, exact: Field, at_nodes: Reals) -> dict[str, float]:
    """The nodal `max` and `mean`, and the `l2` and full `h1` norms of the error.

    The error's gradient is that of a polynomial fit two degrees above the space's, cell by cell,
    so the exact solution need not be differentiated.
    """
    mesh, cell, fit = space.mesh, space.mesh.topology.cell_name(), space.degree + 2
    points, weights = rule(cell, 2 * fit)
    polynomials = basix.polynomials.tabulate_polynomial_set(
        basix.CellType[cell], basix.PolysetType.standard, fit, 1, points
    )  # orthonormal, so the fit is a product
    derivatives = [(weights * polynomials[0]).T @ table for table in polynomials[1:]]
    basis = space.V.ufl_element().tabulate(0, points)[0]
    geometry = coordinate_element(mesh).tabulate(1, points)[1:, :, :, 0]
    if np.allclose(geometry, geometry[:, :1]):  # affine cells have one Jacobian
        geometry = geometry[:, :1]
    evaluate = exact.in_cells(space.domain, points)
    all_cells = np.arange(cell_count(mesh), dtype=np.int32)
    mapped = point_map(mesh)
    squares = np.zeros(2)
    with together(space.comm):
        for part in chunks(len(all_cells), len(points)):
            error = u[space.V.dofmap.list[part]] @ basis.T - evaluate(all_cells[part])
            tangents = [mapped(table, part) for table in geometry]
            measure, slope = orthogonalise(tangents, [error @ table for table in derivatives])
            squares += [(measure * values).sum(axis=0) @ weights for values in (error**2, slope)]
    squares = space.layout.total(squares)
    nodal = np.abs(u - at_nodes)[: space.layout.owned]
    return {
        "max": space.largest(nodal),
        "mean": space.total(nodal) / space.layout.unknowns,
        "l2": float(np.sqrt(squares[0])),
        "h1": float(np.sqrt(squares.sum())),
    }


def bound_violation(space: Lagrange, u: Reals, bound: Field, parts: list[Group] | None) -> float:
    """How far u crosses `bound` on a lattice between the nodes, in all cells or on `parts`."""
    cell, dofs = space.mesh.topology.cell_name(), space.V.dofmap.list
    lattice = reference_nodes(cell, 4)
    pieces = [(np.arange(cell_count(space.mesh), dtype=np.int32), lattice)]
    if parts is not None:
        closures = basix.ufl.element("P", cell, 4).entity_closure_dofs
        pieces = [
            (part.entities[part.entities[:, 1] == local, 0], lattice[closure])
            for part in parts
            for local, closure in enumerate(closures[part.dim])
        ]
    worst = 0.0
    for cells, points in pieces:
        evaluate = bound.in_cells(space.domain, points)
        basis = space.V.ufl_element().tabulate(0, points)[0]
        with together(space.comm):
            for some in (cells[part] for part in chunks(len(cells), len(points))):
                worst = max(worst, (bound.sign * (evaluate(some) - u[dofs[some]] @ basis.T)).max())
    return space.largest(worst)
