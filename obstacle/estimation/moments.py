"""The data of a linear problem, tested with the hat functions of each cell and facet."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from obstacle.compiled import IndexTable, Reals, RealTable, kernel
from obstacle.estimation.lattice import Lattice, entities, entity_rule, opposite
from obstacle.estimation.statement import NoGuaranteeError, Statement
from obstacle.fem.batches import Frame, Points, batches, by_local_index, inverted, summed
from obstacle.fem.quadrature import Blocks
from obstacle.fem.sampling import Field
from obstacle.fem.space import Lagrange
from obstacle.mesh.data import Group
from obstacle.mesh.geometry import cell_count
from obstacle.parallel import together


class CellMoments:
    """Tables with a row for each owned cell, except `conductances`, which has a column."""

    def __init__(self, space: Lagrange, statement: Statement, grid: Lattice, u: Reals) -> None:
        count, d = cell_count(space.mesh), grid.tdim
        self.vertices, self.hats = np.array(space.V.dofmap.list[:count]), hat_slopes(d)
        self.volumes = np.empty(count)
        self.conductances = np.empty((d, d, count))  # the integral of the diffusion
        self.lengths = np.empty((count, d * (d + 1) // 2))  # as `patches` takes them
        self.sources = np.zeros((count, d + 1))  # of load - reaction u
        self.is_uniform = True  # whether the diffusion is constant in each cell, without reaction
        self.masses: Reals | None = None  # (cell, vertex, vertex), of the reaction
        self.diameters = np.empty(count)  # in the inverse diffusion, at its greatest
        # The L2 norms of the source less its linear part, and of the reaction less its mean.
        self.rests, self.reaction_rests = np.zeros((2, count))
        is_negative = False

        points = Points(space.domain, grid.points[:, 1:])
        sample, weights, tests = statement.terms(points), grid.weights, grid.weights * grid.points.T
        edges = np.array(
            [np.eye(d + 1)[q] - np.eye(d + 1)[p] for q in range(d + 1) for p in range(q)]
        )
        edges = (edges[:, 1:, None] * edges[:, None, 1:]).reshape(len(edges), -1)
        with together(space.comm):
            for batch in batches(points):
                rows, frame = slice(batch.cells[0], batch.cells[-1] + 1), batch.frame(points)
                terms, volume = sample(batch, frame, None, None), volumes(frame)
                mean, source = summed(weights, terms.diffusion), terms.load
                lengths = edges @ inverted(mean)[0].reshape(d * d, -1)
                self.volumes[rows], self.conductances[:, :, rows] = volume, mean * volume
                self.lengths[rows] = (lengths / volume).T
                spread = _spread(terms.diffusion, mean)
                self.diameters[rows] = np.sqrt(lengths.max(axis=0) * spread)
                self.is_uniform &= terms.diffusion.shape[-2] == 1 and not terms.reaction.any()
                if (reaction := terms.reaction).any():
                    is_negative |= bool(reaction.min() < 0)
                    source = source - reaction * (grid.points @ u[self.vertices[rows].T])
                    self._add_reaction(rows, reaction, grid)
                if (tested := summed(tests, source)).any():
                    self.sources[rows] = (volume * tested).T
                if len(source) > 1:
                    rest = source - grid.points @ linear_part(tested)
                    self.rests[rows] = np.sqrt(volume * (weights @ rest**2))
        if space.layout.total(float(is_negative)):
            raise NoGuaranteeError("the reaction is negative in places")

    def stiffness_forces(self, u: Reals) -> Reals:
        """The integrals of diffusion grad u . grad hat: (cell, vertex)."""
        forces = np.zeros(self.vertices.shape)
        tables = (
            self.vertices.view(np.uint32),
            self.conductances.reshape(len(self.hats) ** 2, len(forces)),
        )
        _stiffness_forces(*tables, u, forces)
        return forces

    def reaction_forces(self, u: Reals) -> Reals | float:
        if self.masses is None:
            return 0.0
        return np.asarray(np.einsum("cij,cj->ci", self.masses, u.take(self.vertices)))

    def blocks(self) -> Blocks:
        products = np.einsum("ia,jb->ijab", self.hats, self.hats)
        matrices = np.tensordot(self.conductances, products, ((0, 1), (0, 1)))
        return self.vertices, matrices if self.masses is None else matrices + self.masses

    def _add_reaction(self, rows: slice, reaction: Reals, grid: Lattice) -> None:
        if self.masses is None:
            self.masses = np.zeros((*self.sources.shape, grid.tdim + 1))
        self.masses[rows] = (
            summed(_pairs(grid.points, grid.weights), reaction) * self.volumes[rows]
        ).T
        rest = reaction - summed(grid.weights, reaction)
        self.reaction_rests[rows] = np.sqrt(self.volumes[rows] * summed(grid.weights, rest**2))


@dataclass(frozen=True)
class Facets:
    """Some facets that are the same local one of their cells, with their natural condition."""

    cells: Any
    entity: tuple[int, ...]
    areas: Reals
    points: Reals  # barycentric in the cell
    weights: Reals
    flux: Reals
    robin: Reals

    def density(self, at_vertices: Reals) -> Reals:
        """flux - robin u, from u at the cells' vertices."""
        return self.flux - self.robin * (self.points @ at_vertices)

    def tested(self, density: Reals) -> Reals:
        """With the cell's hat functions, and over the area: (vertex, cell)."""
        return np.asarray((self.weights * self.points.T) @ density)

    def masses(self) -> Reals:
        return np.ascontiguousarray(
            (summed(_pairs(self.points, self.weights), self.robin) * self.areas).T
        )


def sample_facets(
    space: Lagrange, grid: Lattice, natural: list[tuple[Group, Field, Field]]
) -> list[Facets]:
    found = []
    for part, *fields in natural:
        for local, cells in by_local_index(space.domain, part):
            entity = entities(grid.tdim, part.dim)[local]
            points, weights = entity_rule(grid, entity)
            places = Points(space.domain, points[:, 1:])
            flux, robin = map(places.sampler, fields)
            with together(space.comm):
                for batch in batches(places, cells):
                    area = areas(batch.frame(places), entity)
                    data = flux(batch), robin(batch)
                    found.append(Facets(batch.cells, entity, area, points, weights, *data))
    if space.layout.total(float(any(facets.robin.min() < 0 for facets in found))):
        raise NoGuaranteeError("a Robin coefficient is negative")
    return found


def hat_slopes(d: int) -> Reals:
    """The hat functions' reference gradients: (axis, vertex)."""
    return np.column_stack([-np.ones(d), np.eye(d)])


def linear_part(tested: Reals) -> Reals:
    """The vertex values of the linear function with these means of itself times each hat."""
    count = len(tested)
    return np.asarray(count * ((count + 1) * tested - tested.sum(axis=0)))


def volumes(frame: Frame) -> Reals:
    return np.asarray(frame.measure[0] / math.factorial(len(frame.metric)))


def areas(frame: Frame, facet: tuple[int, ...]) -> Reals:
    normal = hat_slopes(len(facet))[:, opposite(facet)]
    steepness = np.einsum("i,j,ijc->c", normal, normal, frame.metric[:, :, 0])
    return np.asarray(len(facet) * volumes(frame) * np.sqrt(steepness))


def _pairs(points: Reals, weights: Reals) -> Reals:
    return np.asarray(np.einsum("p,pi,pj->ijp", weights, points, points))


def _spread(diffusion: Reals, mean: Reals) -> Reals | float:
    """At least the factor by which the diffusion falls under its mean in a cell."""
    if diffusion.shape[-2] == 1:
        return 1.0
    excess = np.einsum("ij...,jk...->ik...", inverted(diffusion)[0], mean[:, :, None] - diffusion)
    square = np.einsum("ij...,ji...->...", excess, excess)
    return 1 + np.sqrt(np.abs(square).max(axis=0))


@kernel
def _stiffness_forces(
    cells: IndexTable, conductances: RealTable, u: Reals, forces: RealTable
) -> None:
    d = cells.shape[1] - 1
    for cell in range(len(cells)):
        for j in range(d):
            slope = u[cells[cell, j + 1]] - u[cells[cell, 0]]
            for i in range(d):
                force = conductances[i * d + j, cell] * slope
                forces[cell, i + 1] += force
                forces[cell, 0] -= force
