"""A contact pressure and a flux that balance the load exactly, for any u."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.fits import linear_part
from obstacle.estimation.lattice import opposite
from obstacle.estimation.moments import CellMoments, Facets
from obstacle.estimation.patches import equilibration
from obstacle.estimation.solved import Solved
from obstacle.estimation.statement import NoGuaranteeError
from obstacle.fem.contact import contact_weights, density
from obstacle.fem.floating import FloatingParts
from obstacle.fem.sampling import point_text
from obstacle.fem.space import Lagrange
from obstacle.mesh.layout import owners
from obstacle.mesh.ordering import seats_of
from obstacle.multigrid.krylov import LinearSolver
from obstacle.parallel import unlimited

# Forces are balanced to this share of u's energy norm. What is left counts ten times.
_BALANCED, _SAFETY, _MOST_STEPS = 1e-10, 10.0, 300


class Equilibrium:
    """The solver's error and its quadrature leave forces that no obstacle can exert. One linear
    solve moves u by a `correction` that takes them up, and the flux is that of the sum.

    `thin` has the facets to which the bounds are confined, if they are.
    """

    def __init__(
        self,
        solved: Solved,
        cells: CellMoments,
        natural: list[Facets],
        thin: list[Facets] | None,
        is_constant: bool,
    ) -> None:
        self._solved, self._cells, self._natural, self._thin = solved, cells, natural, thin
        space, u = solved.space, solved.u
        elastic = self._at_nodes(cells.stiffness_forces(u))
        loads = self._at_nodes(cells.sources, [f.density(self._on(f, u)) for f in natural])
        held = self._at_nodes(
            np.broadcast_to(cells.reaction_forces(u), cells.sources.shape),
            [f.at_points(f.robin) * (f.points @ self._on(f, u)) for f in natural],
        )
        level = space.total(space.integrals * u) / space.total(space.integrals)
        self.norm = math.sqrt(max(space.total(elastic * (u - level) + held * u), 0.0))

        self.has_free_parts = self._check_free_parts()
        contact = self._contact_forces(elastic - loads, loads)
        self.pressure = density(contact, contact_weights(space, solved.conditions))
        space.layout.update(self.pressure)
        self.unbalanced = loads + contact - elastic
        self.correction, self.imbalance = self._balance(self.unbalanced, is_constant)
        self.sources = cells.sources
        if cells.reaction is not None:
            self.sources = cells.sources - cells.reaction_forces(self.correction)

    def flows(self, is_open: Any) -> Reals:
        """Of each cell, less those of its mean flux, as in `patches`."""
        cells, space = self._cells, self._solved.space
        width, sources = cells.vertices.shape[1], self.sources
        if self._thin is None:
            sources = self.pressure.take(cells.vertices)
            sources *= (cells.volumes / width)[:, None]
            sources += self.sources
        outflows = cells.stiffness_forces(-(self._solved.u + self.correction))
        flows, broken = _on_patches(
            space, cells.vertices, [cells.lengths, outflows, sources, is_open], *self._given_flows()
        )
        if space.layout.total(float(broken)):
            raise NoGuaranteeError("parts of the mesh meet in a point or along an edge only")
        return flows

    def generous_dual_norm(self, masses: Reals) -> float:
        """A multiple of multigrid's estimate, for a load with these integrals over the cells."""
        width = self._cells.vertices.shape[1]
        forces = self._at_nodes(np.repeat(masses[:, None] / width, width, axis=1))
        return _SAFETY * self._dual_norm(forces * self._free)

    def _dual_norm(self, forces: Reals) -> float:
        multigrid, layout = self._solved.multigrid, self._solved.space.layout
        multigrid.truncate(self._free)
        return math.sqrt(abs(layout.total(multigrid.local_dual_square(forces))))

    def _check_free_parts(self) -> bool:
        """Whether the solver found a part that only the bounds hold, and was right about that."""
        solved, cells = self._solved, self._cells
        if (parts := solved.floating) is None:
            return False
        is_free = parts.sums(np.abs(solved.stiffness.row_sums())) == 0
        is_held = np.zeros(solved.space.layout.size, np.bool_)
        if cells.reaction is not None:
            is_held[cells.vertices[cells.reaction.high > 0]] = True
        for facets in self._natural:
            has_robin = np.broadcast_to(facets.robin.high > 0, facets.cells.shape)
            is_held[cells.vertices[facets.cells[has_robin]]] = True
        place = solved.space.first_place(is_held & (parts.at_nodes(1.0 * is_free) > 0))
        if place is not None:
            raise NoGuaranteeError(
                f"the mesh is too coarse for the reaction or robin near {point_text(place)}"
            )
        return bool(is_free.any())

    def _on(self, facets: Facets, u: Reals) -> Reals:
        return np.asarray(u[self._cells.vertices[facets.cells].T])

    def _at_nodes(self, in_cells: Reals, on_facets: list[Reals] | None = None) -> Reals:
        vertices, layout = self._cells.vertices, self._solved.space.layout
        total = np.zeros(layout.size)
        if in_cells.strides[0]:  # else it is a broadcast zero
            total += np.bincount(vertices.ravel(), in_cells.ravel(), layout.size)
        for facets, values in zip(self._natural, on_facets or (), strict=False):
            np.add.at(total, vertices[facets.cells].T, facets.areas * facets.tested(values))
        layout.accumulate(total)
        return total

    def _contact_forces(self, forces: Reals, loads: Reals) -> Reals:
        solved, conditions = self._solved, self._solved.conditions
        dirichlet, bounds = conditions.dirichlet, conditions.bounds
        # Where the contact set reaches a support, the obstacle goes on to carry the load.
        wanted = np.where(dirichlet, -loads * (self._thin is None), forces)
        contact = np.zeros_like(forces)
        for sign, side in ((1.0, bounds.lower), (-1.0, bounds.upper)):
            if side is not None:
                np.copyto(contact, wanted, where=(solved.u == side) & (sign * wanted > 0))
        if (parts := solved.floating) is not None:
            is_free = parts.sums(np.abs(solved.stiffness.row_sums())) == 0
            for sign, side in ((1.0, bounds.lower), (-1.0, bounds.upper)):
                lack = np.maximum(sign * parts.sums(forces - contact), 0.0) * is_free
                contact = sign * self._supplied(parts, sign * contact, lack, side)
        return contact

    def _supplied(
        self, parts: FloatingParts, push: Reals, lack: Reals, side: Reals | None
    ) -> Reals:
        """On a part that nothing else holds, the obstacles' forces must balance the load.

        The opposite obstacle eases off, or else this one pushes harder where it does, or anywhere.
        """
        space = self._solved.space
        choices = [np.maximum(-push, 0.0), np.maximum(push, 0.0)]
        if side is not None:
            choices.append(contact_weights(space, self._solved.conditions) * np.isfinite(side))
        for k, shape in enumerate(choices):
            total = parts.sums(shape)
            share = np.minimum(density(lack, total), np.inf if k else 1.0)
            push, lack = push + parts.at_nodes(share) * shape, np.maximum(lack - share * total, 0.0)
        if (lack > 1e-10 * parts.sums(np.abs(self._solved.conditions.load) + np.abs(push))).any():
            raise NoGuaranteeError("the obstacles cannot balance the load")
        return push

    def _balance(self, residual: Reals, is_constant: bool) -> tuple[Reals, float]:
        """The correction, and a generous estimate of the dual norm of what it leaves."""
        solved, space, matrix = self._solved, self._solved.space, self._solved.stiffness
        free, multigrid = ~solved.conditions.dirichlet, solved.multigrid
        if (parts := solved.floating) is not None:  # only rounding is left of their net forces
            is_free = parts.sums(np.abs(matrix.row_sums())) == 0
            parts.set_sums(residual, parts.sums(residual) * ~is_free)
            # One node of each is held, which changes the correction by a constant only.
            numbers = space.layout.numbers().astype(float)
            free &= numbers != parts.at_nodes(np.where(is_free, parts.greatest(numbers), -1), -1)
        residual *= free
        self._free = free
        first = self._dual_norm(residual)
        correction, left, goal = np.zeros_like(residual), first, _BALANCED * max(self.norm, first)
        if left > goal:
            if not is_constant:
                robin = [(self._cells.vertices[f.cells], f.masses()) for f in self._natural]
                matrix = space.matrices({"": [self._cells.blocks(), *robin]}, prune=False)[""]
            for iterate in LinearSolver(matrix, multigrid).iterates(residual, _MOST_STEPS):
                correction, left = iterate.x, first * iterate.reduction
                if left <= goal:
                    break
        if not left <= 1e3 * goal:
            raise NoGuaranteeError("the linear solve that balances the forces did not converge")
        space.layout.update(correction)
        return correction, _SAFETY * left

    def _given_flows(self) -> tuple[Any, Reals]:
        """Each cell's slot, and the table of flows (vertex, j, b), whose slot 0 is empty."""
        width, u = self._cells.vertices.shape[1], self._solved.u + self.correction
        everywhere = [*self._natural, *(self._thin or ())]
        used = np.unique(np.concatenate([[-1], *(facets.cells for facets in everywhere)]))
        slots = np.zeros(len(self._cells.vertices), np.uint32)
        given = np.zeros((used.size, *[width] * 3))
        slots[used[1:]] = np.arange(1, used.size)
        for facets in self._natural:
            rows, j, entity = slots[facets.cells], opposite(facets.entity), list(facets.entity)
            tested = facets.tested(facets.density(self._on(facets, u)))[entity]
            flows = linear_part(tested) * facets.areas / len(entity)
            # Each vertex's share carries the integral with its hat, and the shares add up.
            for a, own in zip(entity, flows, strict=True):
                passed = (flows - own) / (2 * width)
                given[rows, a, j, a] += own + passed.sum(axis=0)
                given[rows[:, None], a, j, entity] += passed.T
        for facets in self._thin or ():
            flows = self._on(facets, self.pressure) * facets.areas / len(facets.entity)
            for a in facets.entity:
                given[slots[facets.cells], a, opposite(facets.entity), a] += flows[a]
        return slots, given.reshape(used.size, -1)


def _on_patches(
    space: Lagrange, vertices: Any, tables: list[Any], slots: Any, given: Reals
) -> tuple[Reals, int]:
    """A vertex's owner solves its patch, and borrows the cells that other ranks have of it."""
    layout, comm, (count, width) = space.layout, unlimited(space.comm), vertices.shape
    lent: list[Any] = []
    if comm.size > 1:
        numbers = layout.numbers()
        border = np.flatnonzero((vertices >= layout.owned).any(axis=1))
        ranks = owners(layout.ranges, numbers[vertices[border]])
        lent = [border[(ranks == k).any(axis=1) & (k != comm.rank)] for k in range(comm.size)]
        parcels = comm.alltoall(
            [(numbers[vertices[c]], given[slots[c]], *(t[c] for t in tables)) for c in lent]
        )
        borrowed, more, *rows = map(np.concatenate, zip(*parcels, strict=True))
        # Counted from this rank's first vertex and round the end, its own come first.
        vertices = np.concatenate([numbers[vertices], borrowed]) - layout.ranges[comm.rank]
        vertices %= layout.unknowns
        tables = [np.concatenate(pair) for pair in zip(tables, rows, strict=True)]
        slots = np.append(slots, len(given) + np.arange(len(more))).astype(np.uint32)
        given = np.concatenate([given, more])
    flows = np.zeros((len(vertices), width * width))
    cells = np.ascontiguousarray(vertices, np.uint32)
    broken = equilibration(width - 1)(
        cells, *seats_of(cells, layout.owned), *tables, slots, given, flows
    )
    if lent:
        ends = np.cumsum([len(parcel[0]) for parcel in parcels])[:-1]
        for some, returned in zip(lent, comm.alltoall(np.split(flows[count:], ends)), strict=True):
            flows[some] += returned
    return flows[:count], broken
