"""From the nodal forces of one bound to its pressure, and the size of its contact set."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from obstacle.backend import MPI
from obstacle.compiled import Flags, Reals
from obstacle.fem.bound_support import Nodes, Support, nodes_in
from obstacle.fem.contact import density
from obstacle.fem.space import Lagrange
from obstacle.mesh.geometry import cell_count, lagrange, tabulate


class BoundContact:
    """It keeps nothing that a later solve changes, so the pressure can wait until it is wanted.

    Args:
        sign: That of the bound's force: 1 for the lower, -1 for the upper.
        touching: The nodes on the bound.
        forces: A functional; only its entries at the touching nodes count.
    """

    def __init__(
        self,
        space: Lagrange,
        support: Support,
        bound: Reals,
        sign: int,
        touching: Flags,
        u: Reals,
        forces: Reals,
        dirichlet: Flags,
    ) -> None:
        self._space, self._support, self._bound, self._sign = space, support, bound, sign
        self._touching, self._forces, self._dirichlet = touching, forces, dirichlet
        self._u = u
        self.force = space.total(forces[touching])
        self._region = touching if space.degree == 1 else touching | self._enclosed_nodes()

    def measure(self, among: Flags | None = None) -> float:
        """The length, area or volume of the contact set, or of its part `among` some nodes."""
        nodes = self._region if among is None else self._region & among
        return self._space.total(self._support.weights[nodes])

    def pressure(self, geometry: Reals) -> Reals:
        """It has the bound's sign, and its integral is the force. Collective.

        `geometry` has the points that the mesh had in the solve.
        """
        space, total = self._space, self._sign * self.force
        if total <= 0:
            return np.zeros(space.layout.size)
        # The solver's tolerance leaves a trace of force with the wrong sign.
        nodes, forces = np.flatnonzero(self._touching), np.zeros(space.layout.size)
        forces[nodes] = np.maximum(self._sign * self._forces[nodes], 0.0)
        pressure = self._linear(forces, geometry) if space.degree == 1 else self._averaged(forces)
        integral = space.layout.total(self._support.integrals @ pressure)
        pressure *= total / integral if integral > 0 else 1.0
        return pressure if self._sign > 0 else 0.0 - pressure  # without negative zeros

    def _linear(self, forces: Reals, geometry: Reals) -> Reals:
        """At degree 1: the force over the lumped measure, less what an irregular mesh adds.

        `forces` is used up.
        """
        space, thin = self._space, self._support.thin
        nodes, pressure = np.flatnonzero(self._touching), forces
        pressure[nodes] = density(forces[nodes], self._support.weights[nodes])
        space.layout.update(pressure)
        # On a boundary the mesh's part is smaller by the size of a cell, and so vanishes with it.
        in_domain = self._touching if thin is None else self._touching & ~thin
        if not self._has_mesh_noise(in_domain):
            return pressure
        from obstacle.fem.mesh_noise import without_mesh_noise  # SciPy is slow to load

        floor, heights = self._sign * self._bound, self._sign * self._u
        return without_mesh_noise(space, geometry, floor, heights, pressure, in_domain)

    def _has_mesh_noise(self, nodes: Flags) -> bool:
        """There is none on a curve, on a level bound, or where all inner nodes are alike."""
        space = self._space
        if space.mesh.topology.dim == 1 or not self._sign * self.force < 1e100:
            return False
        inner = nodes & ~space.nodes_of(space.domain.exterior)
        owned = np.flatnonzero(inner[: space.layout.owned])
        weights = space.weights[owned]
        is_uniform = space.relief(weights) <= 1e-9 * space.largest(weights)
        return not is_uniform and space.relief(self._bound[owned]) > 0

    def _averaged(self, forces: Reals) -> Reals:
        """At higher degrees the forces swing between vertices and other nodes. The pressure is
        linear in each cell: at a vertex it is the mean that the vertex's hat function takes."""
        hats, support = self._hats, self._support
        vertex_forces = hats.tested(forces)
        # A vertex's own basis function can have no positive integral. So one that touches nearly
        # alone, as on a tip or a ridge, lends its force to the nodes next to it.
        region = self._region
        is_alone = (
            hats.tested(support.integrals * region) < hats.tested(support.weights * region) / 2
        )
        beside = hats.interpolated(np.where(is_alone, vertex_forces, 0.0)) > 0
        region = region | (beside & np.isfinite(self._bound) & ~self._dirichlet)
        at_vertices = density(vertex_forces, hats.tested(support.integrals * region))
        return hats.interpolated(at_vertices) * region

    def _enclosed_nodes(self) -> Flags:
        """An even pressure does not hold a node on the bound unless its basis function has a
        positive integral, which on simplices a vertex's lacks. Such a node belongs to the contact
        set if most of the others around it touch."""
        support, applies = self._support, np.isfinite(self._bound) & ~self._dirichlet
        is_held = support.integrals > 0.1 * support.weights
        votes = np.where(self._touching, 1.0, -1.0) * (applies & is_held)
        self._space.layout.update(is_held)
        if not self._space.total(applies & ~is_held):
            return np.zeros_like(applies)
        return (self._hats.interpolated(self._hats.tested(votes)) > 1e-9) & applies & ~is_held

    @cached_property
    def _hats(self) -> _Hats:
        return _Hats(self._space, self._touching)


class _Hats:
    """The degree-1 functions of the vertices near some `nodes`, in a space of higher degree."""

    def __init__(self, space: Lagrange, nodes: Flags) -> None:
        self._layout = space.layout
        cells = space.V.dofmap.list[: cell_count(space.mesh)]
        near = nodes_in(space, cells[nodes[cells].any(axis=1)])
        self._cells = cells[near[cells].any(axis=1)]
        linear = lagrange(space.mesh.topology.cell_name(), 1)
        self._table = tabulate(linear, np.array(space.V.element.interpolation_points))
        self._vertices = self._cells[:, : self._table.shape[1]]
        self._cells_at = np.maximum(self._scattered(self._cells, np.ones(self._cells.shape)), 1.0)

    def tested(self, functional: Reals) -> Reals:
        """Its value for each vertex's hat function."""
        shares = functional / self._cells_at
        self._layout.update(shares)
        return self._scattered(self._vertices, shares[self._cells] @ self._table)

    def interpolated(self, at_vertices: Reals) -> Reals:
        values = at_vertices[self._vertices] @ self._table.T
        return self._scattered(self._cells, values) / self._cells_at

    def _scattered(self, nodes: Nodes, values: Reals) -> Reals:
        sums = np.bincount(nodes.ravel(), values.ravel(), self._layout.size).astype(float)
        self._layout.agree(sums, MPI.SUM)
        return sums
