"""An estimate of the energy error for any stationary problem, from elements of one degree more.

Most of the error is local, so a few projected Jacobi steps find nearly all that those elements
would change. They take the bounds and the boundary values at their own nodes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from obstacle.backend import MPI
from obstacle.compiled import Reals
from obstacle.estimation.solved import Error, Solved
from obstacle.estimation.statement import Statement
from obstacle.fem.batches import Points, applied, batches, by_local_index, dot, summed
from obstacle.fem.nodal_bounds import NO_BOUND
from obstacle.fem.quadrature import entity_rule, orthogonalise, rule
from obstacle.fem.sampling import Field
from obstacle.mesh.data import Group
from obstacle.mesh.geometry import cell_count, lagrange_space
from obstacle.mesh.layout import Layout
from obstacle.parallel import together

_STEPS = 16
_MARGIN = 1.15  # for what one degree more, and so few steps, still miss


def estimate(solved: Solved, statement: Statement) -> Error:
    richer = _RicherSpace(solved)
    richer.add_cells(statement)
    for part, flux, robin in statement.natural:
        richer.add_boundary(part, flux, robin)
    squares = richer.energies(richer.solve(*richer.limits(statement)))
    total, norm = solved.space.layout.total(np.array([squares.sum(), richer.norm_square]))
    return Error(_MARGIN * math.sqrt(total), math.sqrt(max(norm, 0.0)), squares)


class _RicherSpace:
    """The problem for the change of u, as a residual and a symmetric matrix for each cell."""

    def __init__(self, solved: Solved) -> None:
        self._solved, self._space = solved, solved.space
        space, count = solved.space, cell_count(solved.space.mesh)
        W = lagrange_space(space.mesh, space.degree + 1)
        self._element, self._nodes = W.ufl_element(), np.array(W.element.interpolation_points)
        self._dofs = W.dofmap.list[:count]
        self._layout = Layout.of(space.comm, W.dofmap.index_map)
        self._residuals = np.empty(self._dofs.shape)
        self._matrices = np.empty((*self._dofs.shape, self._dofs.shape[1]), np.float32)
        self._unit = 0.0  # of the matrices, since single precision has a short range
        self.norm_square = 0.0

    def add_cells(self, statement: Statement) -> None:
        space = self._space
        reference, weights = rule(space.mesh.topology.cell_name(), 2 * space.degree + 2)
        points = Points(space.domain, reference)
        coarse = space.V.ufl_element().tabulate(1, reference)
        tests = self._element.tabulate(1, reference).swapaxes(1, 2)
        values, slopes, size = tests[0] * weights, tests[1:] * weights, len(self._nodes)
        stiffness = np.einsum("iap,jbp->abijp", slopes, tests[1:]).reshape(
            size**2, -1, len(weights)
        )
        mass = np.einsum("ap,bp->abp", values, tests[0]).reshape(size**2, -1)
        sample, constant = statement.terms(points), stiffness.sum(axis=2)
        self._unit = space.largest(self._solved.stiffness.diagonal) or 1.0
        with together(space.comm):
            for batch in batches(points):
                nodal, frame = self._u(batch.cells), batch.frame(points)
                u = coarse[0] @ nodal
                slope = coarse[1:] @ (nodal - nodal[0])
                measure = frame.measure
                terms = sample(batch, frame, u, slope)
                tangent, reaction = applied(terms.diffusion, slope), np.maximum(terms.reaction, 0.0)
                flux = measure * (tangent if terms.flux is None else terms.flux)
                source = measure * (terms.load + statement.pressure - terms.reaction * u)
                self._residuals[batch.cells] = (values @ source - (slopes @ flux).sum(axis=0)).T
                diffusion = measure * terms.diffusion
                table = constant if diffusion.shape[-2] == 1 else stiffness.reshape(size**2, -1)
                matrices = diffusion.reshape(-1, len(batch.cells)).T @ table.T
                if reaction.any():
                    matrices += summed(mass, measure * reaction).T
                self._matrices[batch.cells] = matrices.reshape(-1, size, size) / self._unit
                self.norm_square += (
                    weights @ (measure * (dot(slope, tangent) + reaction * u**2))
                ).sum()

    def add_boundary(self, part: Group, flux: Field, robin: Field) -> None:
        space = self._space
        for local, cells in by_local_index(space.domain, part):
            cell = space.mesh.topology.cell_name()
            reference, weights, axes = entity_rule(cell, part.dim, local, 2 * space.degree + 2)
            points = Points(space.domain, reference)
            coarse, tests = (
                e.tabulate(0, reference)[0] for e in (space.V.ufl_element(), self._element)
            )
            samplers = points.sampler(flux), points.sampler(robin)
            with together(space.comm):
                for batch in batches(points, cells):
                    jacobian, u = batch.frame(points).jacobian, coarse @ self._u(batch.cells)
                    tangents = [np.tensordot(axis, jacobian, (0, 1)) for axis in axes]
                    measure = weights[:, None] * orthogonalise(tangents)[0]
                    given, factor = (measure * sample(batch) + 0 * u for sample in samplers)
                    self._residuals[batch.cells] += (given - factor * u).T @ tests
                    factor = np.maximum(factor, 0.0)
                    masses = np.einsum("pc,pa,pb->cab", factor / self._unit, tests, tests)
                    self._matrices[batch.cells] += masses
                    self.norm_square += (factor * u**2).sum()

    def limits(self, statement: Statement) -> tuple[Reals, Reals]:
        """The least and the greatest change at each node."""
        conditions, tdim = self._solved.conditions, self._space.mesh.topology.dim
        cells = np.arange(len(self._dofs), dtype=np.int32)
        parts = conditions.bounded_parts or [Group(tdim, np.column_stack([cells, 0 * cells]))]
        low, high = np.full((2, self._layout.size), -np.inf)
        sides = (
            (statement.lower, conditions.bounds.lower),
            (statement.upper, conditions.bounds.upper),
        )
        for limit, sign, (field, nodal) in zip((low, high), (1, -1), sides, strict=True):
            if nodal is None:
                continue
            for part in parts:
                for dofs, gaps in self._gaps(part, field, nodal):
                    np.maximum.at(limit, dofs.ravel(), sign * gaps.ravel())
            self._layout.agree(limit, MPI.MAX)
        low[low < -NO_BOUND], high[high < -NO_BOUND] = -np.inf, -np.inf
        high = np.maximum(-high, low)
        for part, field in statement.valued[::-1]:
            wanted = np.full(low.size, -np.inf)
            for dofs, gaps in self._gaps(part, field, self._solved.u):
                np.maximum.at(wanted, dofs.ravel(), gaps.ravel())
            self._layout.agree(wanted, MPI.MAX)
            low[wanted > -np.inf] = high[wanted > -np.inf] = wanted[wanted > -np.inf]
        # Vertices come first in both spaces. A value there may belong to no part.
        corners = len(self._element.entity_dofs[0])
        fixed = conditions.dirichlet[self._space.V.dofmap.list[: len(cells), :corners]]
        is_fixed = np.zeros(low.size, np.bool_)
        is_fixed[self._dofs[:, :corners][fixed]] = True
        self._layout.agree(is_fixed, MPI.MAX)
        low[is_fixed] = high[is_fixed] = 0.0
        return low, high

    def solve(self, low: Reals, high: Reals) -> Reals:
        """Nesterov's steps, in a diagonal that is sure to dominate the matrix."""
        residual = self._assembled(self._residuals) / self._unit
        diagonal = self._assembled(
            np.array([np.abs(row).sum(axis=1) for row in self._matrices.swapaxes(0, 1)]).T
        )
        ease = np.divide(1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        change = ahead = np.clip(0.0, low, high)
        for step in range(_STEPS):
            moved = np.clip(
                ahead + ease * (residual - self._assembled(self._images(ahead))), low, high
            )
            change, ahead = moved, moved + step / (step + 3) * (moved - change)
        return change

    def energies(self, change: Reals) -> Reals:
        squares = np.einsum("ca,ca->c", self._images(change), change[self._dofs])
        return np.asarray(self._unit * np.maximum(squares, 0.0))

    def _images(self, change: Reals) -> Reals:
        size = np.abs(change).max(initial=0.0) or 1.0
        local = (change / size).astype(np.float32).take(self._dofs)
        return np.asarray(np.einsum("cab,cb->ca", self._matrices, local) * np.float64(size))

    def _assembled(self, local: Reals) -> Reals:
        total = 1.0 * np.bincount(self._dofs.ravel(), local.ravel(), self._layout.size)
        self._layout.agree(total, MPI.SUM)
        return total

    def _u(self, cells: Any) -> Reals:
        return np.asarray(self._solved.u[self._space.V.dofmap.list[cells].T])

    def _gaps(self, part: Group, field: Field, nodal: Reals) -> Iterator[tuple[Any, Reals]]:
        """The nodes of some of the part's members at a time, and the data less u there."""
        space = self._space
        for local, cells in by_local_index(space.domain, part):
            closure = self._element.entity_closure_dofs[part.dim][local]
            nodes = self._nodes[closure]
            coarse = space.V.ufl_element().tabulate(0, nodes)[0]
            points = Points(space.domain, nodes + 1e-10 * (nodes.mean(axis=0) - nodes))
            sample = None if field.data is None else points.sampler(field)
            with together(space.comm):
                for batch in batches(points, cells):
                    if sample is None:
                        values = nodal[space.V.dofmap.list[batch.cells].T]
                        is_none = (np.abs(coarse) > 1e-12) @ np.isinf(values)
                        values = np.where(
                            is_none,
                            field.infinity or 0.0,
                            coarse @ np.nan_to_num(values, posinf=0, neginf=0),
                        )
                    else:
                        values = sample(batch)
                    yield self._dofs[batch.cells].T[closure], values - coarse @ self._u(batch.cells)
