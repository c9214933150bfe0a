"""How far a finite element function lies from an exact solution, or beyond its bounds."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from obstacle.backend import basix
from obstacle.compiled import Reals
from obstacle.fem.batches import Points, batches, quadratic
from obstacle.fem.quadrature import rule
from obstacle.fem.sampling import Field
from obstacle.fem.space import Lagrange
from obstacle.mesh.data import Group
from obstacle.mesh.geometry import (
    cell_count,
    chunks,
    reference_nodes,
)
from obstacle.parallel import together

_MANY = 100_000  # cells, from which on a lower fit does for most
_OUTSTANDING = 20.0  # times the mean cell's squared error


def errors(space: Lagrange, u: Reals, exact: Field, at_nodes: Reals) -> dict[str, float]:
    """The nodal `max` and `mean`, and the `l2` and full `h1` norms of the error.

    The error's gradient is that of a polynomial fit two degrees above the space's, cell by cell,
    so the exact solution need not be differentiated. On a fine mesh one degree above is as good,
    but for the cells whose error stands out, as at a singularity.
    """
    count = space.mesh.topology.index_map(space.mesh.topology.dim).size_global
    in_cells = _squares(space, u, exact, space.degree + 1 + (count < _MANY), None)
    if count >= _MANY:
        limits = _OUTSTANDING * space.layout.total(in_cells.sum(axis=1)) / count
        cells = np.flatnonzero(in_cells[1] > limits[1]).astype(np.int32)
        in_cells[:, cells] = _squares(space, u, exact, space.degree + 2, cells)
    squares = space.layout.total(in_cells.sum(axis=1))
    nodal = np.abs(u - at_nodes)[: space.layout.owned]
    return {
        "max": space.largest(nodal),
        "mean": space.total(nodal) / space.layout.unknowns,
        "l2": float(np.sqrt(squares[0])),
        "h1": float(np.sqrt(squares.sum())),
    }


def _squares(space: Lagrange, u: Reals, exact: Field, fit: int, cells: Any) -> Reals:
    """Of the error and of its gradient, integrated over each of these cells, or of all."""
    cell = space.mesh.topology.cell_name()
    reference, weights = rule(cell, 2 * fit)
    polynomials = basix.polynomials.tabulate_polynomial_set(
        basix.CellType[cell], basix.PolysetType.standard, fit, 1, reference
    )  # orthonormal, so the fit is a product
    derivatives = polynomials[1:].swapaxes(1, 2) @ (weights * polynomials[0])
    basis, points = space.V.ufl_element().tabulate(0, reference)[0], Points(space.domain, reference)
    if space.simplices is not None:  # the derivatives' own coefficients are fewer than the points
        fewer = math.comb(fit - 1 + len(derivatives), fit - 1)
        derivatives = (weights * polynomials[0, :fewer]) @ derivatives
    squares = np.empty((2, cell_count(space.mesh) if cells is None else len(cells)))
    sample, dofs, done = points.sampler(exact), space.V.dofmap.list, 0
    with together(space.comm):
        for batch in batches(points, cells):
            error = basis @ u.take(dofs.take(batch.cells, axis=0)).T
            error -= sample(batch)
            frame, slope = batch.frame(points), derivatives @ error
            if space.simplices is not None:  # each has one metric
                products = np.einsum("ipc,jpc->ijc", slope, slope)
                steepness = np.einsum("ijc,ijc->c", products, frame.metric[:, :, 0])
                found = frame.measure * np.array([weights @ error**2, steepness])
            else:
                densities = np.array([error**2, quadratic(frame.metric, slope)])
                found = weights @ (frame.measure * densities)
            squares[:, done : done + len(batch.cells)] = found
            done += len(batch.cells)
    return squares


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
