"""A nonlinear energy of the gradient, on the finest mesh and on those that it was refined from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from obstacle.compiled import IndexTable, Reals, RealTable
from obstacle.fem import energy_kernels as kernels
from obstacle.fem import energy_tables as tables
from obstacle.fem.space import Lagrange
from obstacle.mesh.geometry import cell_count, coordinate_element, reference_nodes
from obstacle.mesh.layout import Forest
from obstacle.multigrid.entries import ABSENT, remote_entries
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.multigrid.transfer import Transfer


@dataclass(frozen=True)
class Law:
    """The density (regularisation^2 + |grad u|^2)^(p / 2) / p. By default, a graph's area."""

    p: float = 1.0
    regularisation: float = 1.0
    slope: float = 0.0  # a typical one; it is needed only for p > 1

    @property
    def is_area(self) -> bool:
        return self.p == 1

    def tension(self, slope: float) -> float:
        """The flux over the slope."""
        return float(np.hypot(self.regularisation, slope) ** (self.p - 2))

    @property
    def flat(self) -> float:
        """The regularisation's square, kept off zero, where the tension may be infinite."""
        return max(self.regularisation, 1e-12 * self.slope) ** 2


@dataclass(frozen=True, eq=False)
class GradientEnergy:
    """The integral of diffusion times a `Law`, by a table of this rank's quadrature points.

    The table makes a Hessian several times cheaper than a form would, and gives the coarser levels
    their energy without a mesh. `energy_kernels` describes it.
    """

    pattern: SparseMatrix  # with an entry for each pair of nodes in a cell
    nodes: IndexTable
    gradients: RealTable
    weights: RealTable
    vertices: int  # of a cell
    is_simplex: bool
    law: Law

    @classmethod
    def on(
        cls, space: Lagrange, diffusion: float | Reals, pattern: SparseMatrix, law: Law
    ) -> GradientEnergy:
        mesh, count = space.mesh, cell_count(space.mesh)
        points, weights = space.points, diffusion * space.point_weights
        vertices = len(reference_nodes(mesh.topology.cell_name(), 1))
        nodes, cells = (
            np.ascontiguousarray(table[:count], np.uint32)
            for table in (space.V.dofmap.list, mesh.geometry.dofmaps[0])
        )
        is_simplex = vertices == mesh.topology.dim + 1
        if is_simplex and nodes.shape[1] == cells.shape[1] == vertices:  # slopes are constant
            points, weights = points[:1], weights.sum(axis=-1, keepdims=True)
        weights = np.array(np.broadcast_to(weights, (count, len(points))), order="C")
        geometry, basis = (
            np.ascontiguousarray(table[1:].swapaxes(0, 1)).reshape(-1, table.shape[2])
            for table in (
                coordinate_element(mesh).tabulate(1, points),
                space.V.ufl_element().tabulate(1, points),
            )
        )
        gradients = np.zeros((weights.size, mesh.geometry.dim * nodes.shape[1]))
        tables.tabulate(np.array(mesh.geometry.x), cells, geometry, basis, gradients, weights)
        return cls(pattern, nodes, gradients, weights, vertices, is_simplex, law)

    def value(self, u: Reals) -> float:
        return self._integral(u, self.law.p, self.law.flat)

    def total_variation(self, u: Reals) -> float:
        return self._integral(u, 1.0, 0.0)

    def mean_slope(self, u: Reals) -> float:
        """The root mean square, weighted by the diffusion."""
        weight = self.pattern.layout.total(self.weights.sum())
        return float(np.sqrt(2 * self._integral(u, 2.0, 0.0) / weight))

    def gradient(self, u: Reals) -> Reals:
        layout, forces = self.pattern.layout, np.zeros_like(u)
        layout.update(u)
        kernels.add_gradient(*self._table, self.law.p, self.law.flat, u, forces)
        layout.accumulate(forces)
        return forces

    def distance(self, u: Reals, v: Reals) -> float:
        """About the share by which the Hessian changes from u to v, where it changes most."""
        layout = self.pattern.layout
        layout.update(u)
        layout.update(v)
        return layout.greatest(
            kernels.distance(self.nodes, self.gradients, self.law.p, self.law.flat, u, v)
        )

    def no_fluxes(self) -> RealTable:
        return np.zeros((self.weights.size, self._axes))

    def update_fluxes(self, fluxes: RealTable, u: Reals, v: Reals) -> None:
        """Move Chan, Golub and Mulet's dual variable along from u to v. If v is u, it is exact."""
        self.pattern.layout.update(u)
        self.pattern.layout.update(v)
        origin = u if self.law.p < 2 else v  # it is of use only where steep means soft
        kernels.update_fluxes(self.nodes, self.gradients, self.law.flat, origin, v, fluxes)

    def hessian(self, u: Reals, fluxes: RealTable, blur: float = 0.0) -> SparseMatrix:
        """The primal-dual Hessian: the true one for u's own fluxes, lagged diffusion for none.

        `blur` is a further regularisation.
        """
        pattern, (places, forest, extra) = self.pattern, self._places
        size, diagonal = pattern.values.size, np.zeros(u.size)
        values = np.zeros(size + extra)
        pattern.layout.update(u)
        kernels.add_hessian(
            *self._table, self.law.p, self.law.flat + blur**2, u, fluxes, places, values
        )
        if forest is not None:
            pattern.layout.traffic.exchanges += 1
            forest.push(values[size + 1 :], values[:size])
        kernels.negated_row_sums(pattern.csr[0], values, diagonal)
        return replace(pattern, values=values[:size], diagonal=diagonal, sums=np.zeros(u.size))

    def coarsened(self, transfer: Transfer) -> GradientEnergy:
        """On the mesh, or the lower degree, that `transfer` prolongs from."""
        count, points = self.weights.shape
        nodes, owners = np.empty((count + 1, self.vertices), np.uint32), np.empty(count, np.uint32)
        size = transfer.coarse.layout.size
        found = tables.find_parents(self.nodes, transfer.parents, size, nodes, owners)
        nodes, slots = nodes[:found].copy(), np.zeros((count, points), np.uint32)
        keeps_points = self.nodes.shape[1] > self.vertices
        points = 1 if self.is_simplex else points if keeps_points else self.vertices
        tables.choose_points(owners, keeps_points, points, slots)
        weights = np.zeros((found, points))
        gradients = np.zeros((weights.size, self._axes * self.vertices))
        tables.merge(
            *(*self._table, transfer.parents, transfer.weights, owners, slots),
            *(nodes, gradients, weights),
        )
        return replace(
            self, pattern=transfer.coarse, nodes=nodes, gradients=gradients, weights=weights
        )

    @property
    def _axes(self) -> int:
        return int(self.gradients.shape[1] // self.nodes.shape[1])

    @property
    def _table(self) -> tuple[IndexTable, RealTable, RealTable]:
        return self.nodes, self.gradients, self.weights

    def _integral(self, u: Reals, power: float, flat: float) -> float:
        self.pattern.layout.update(u)
        return float(self.pattern.layout.total(kernels.energy(*self._table, power, flat, u)))

    @cached_property
    def _places(self) -> tuple[IndexTable, Forest | None, int]:
        """Where each cell's entries go, and how many places follow the matrix's own values.

        The first of those takes what has no place, and the forest sends the rest to other ranks.
        """
        pattern, width = self.pattern, self.nodes.shape[1]
        places = np.empty((len(self.nodes), width * (width - 1)), np.uint32)
        kernels.locate(self.nodes, *pattern.csr[:2], places)
        cells, slots = np.divmod(np.flatnonzero(places == ABSENT), places.shape[1])
        places[cells, slots] = size = pattern.values.size
        if pattern.layout.comm.size == 1:
            return places, None, 1
        pairs = np.column_stack(np.tril_indices(width, -1))
        local = np.stack([pairs, pairs[:, ::-1]], axis=1).reshape(-1, 2)[slots]
        forest, found = remote_entries(pattern, *self.nodes[cells[:, None], local].T)
        places[cells[found], slots[found]] = size + 1 + np.arange(found.sum())
        return places, forest, 1 + int(found.sum())
