"""The data of a linear problem, tested with the hat functions of each cell and facet."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from obstacle.compiled import IndexTable, Reals, RealTable, kernel
from obstacle.estimation.coefficients import (
    CellCoefficients,
    Diffusion,
    fit_natural_condition,
    greatest_eigenvalue,
    matrix_product,
)
from obstacle.estimation.fits import Fit, linear_part, mean_square
from obstacle.estimation.lattice import Lattice, composite_rule, entities, entity_rule, lattice
from obstacle.estimation.setting import Setting
from obstacle.estimation.statement import Statement
from obstacle.fem.batches import applied, by_local_index, dot, inverted, summed
from obstacle.fem.quadrature import Blocks
from obstacle.fem.sampling import Field
from obstacle.mesh.data import Group
from obstacle.mesh.geometry import cell_count
from obstacle.parallel import together

_ROUNDING = 1e-12  # of a coefficient's greatest value: so much under zero is not negative


@dataclass(frozen=True)
class Variation:
    """How the diffusion A varies within each cell. The ratios are those of `Diffusion`."""

    under: Reals
    over: Reals
    fluxes: Reals  # (axis, vertex, cell): A's linear function less its mean, times grad u
    misfits: Reals  # the norm in 1 / A of (A - that linear function) grad u


@dataclass(frozen=True)
class Reaction:
    """The reaction c in each cell."""

    masses: Reals  # (cell, vertex, vertex), of its linear function
    low: Reals
    high: Reals
    rests: Reals  # the L2 norm of c less a constant
    moment_errors: Reals  # as in `Fit`


class CellMoments:
    """Tables with a row for each owned cell, except `conductances`, which has a column."""

    def __init__(self, setting: Setting, statement: Statement, grid: Lattice, u: Reals) -> None:
        space, d = setting.space, grid.tdim
        count, self._u = cell_count(space.mesh), u
        self.vertices, self.hats = np.array(space.V.dofmap.list[:count]), hat_slopes(d)
        self.volumes = np.empty(count)
        self.conductances = np.empty((d, d, count))  # the integral of the diffusion
        self.lengths = np.empty((count, d * (d + 1) // 2))  # as `patches` takes them
        self.diameters = np.empty(count)  # in the inverse diffusion, at its greatest
        self.least_diffusion = (
            math.inf
        )  # on this rank and in any direction, if there are mean errors
        self.variation: Variation | None = None
        self.reaction: Reaction | None = None
        # Of the source, load - reaction u: its linear function tested with the hats, and bounds on
        # the L2 norm and on the mean of what that leaves.
        self.sources = np.zeros((count, d + 1))
        self.rests, self.mean_errors = np.zeros((2, count))
        self.source_range = math.inf, -math.inf  # on this rank, and only if u is constant

        coefficients = CellCoefficients(setting, statement, grid)
        self._has_mean_errors = not coefficients.are_sources_numbers
        is_negative = np.zeros(count, np.bool_)
        with together(space.comm):
            for rows, frame, diffusion, reaction, load in coefficients:
                self.volumes[rows] = frame.measure[0] / math.factorial(d)
                self._add_diffusion(rows, diffusion, frame.metric[:, :, 0])
                is_negative[rows] = reaction.low < -_ROUNDING * reaction.high
                if not setting.relief:
                    low, high = source_range(load, reaction, u[0])
                    self.source_range = (
                        min(low, self.source_range[0]),
                        max(high, self.source_range[1]),
                    )
                self._add_source(rows, reaction, load)
        if space.total(is_negative):
            setting.cells.withdraw_where(is_negative, "the reaction is negative, or may be,")

    def under_load(self, densities: Reals) -> Self:
        """For u = 0 and a load that is constant in each cell, with the reaction at its least."""
        other, width = copy.copy(self), self.vertices.shape[1]
        other.sources = np.repeat((densities * self.volumes / width)[:, None], width, axis=1)
        other.rests = other.mean_errors = zero = np.zeros_like(densities)
        if self.variation is not None:
            fluxes = np.zeros_like(self.variation.fluxes)
            other.variation = replace(self.variation, fluxes=fluxes, misfits=zero)
        if self.reaction is not None:
            low = self.reaction.low
            masses = np.multiply.outer(low * self.volumes, _pairs(*_rule(width)).sum(axis=2))
            other.reaction = Reaction(masses, low, low, zero, zero)
        return other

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
        if self.reaction is None:
            return 0.0
        return np.asarray(np.einsum("cij,cj->ci", self.reaction.masses, u.take(self.vertices)))

    def energies(self, u: Reals) -> Reals:
        """The integral of diffusion |grad u|² over each cell, with the diffusion at its mean."""
        values = u.take(self.vertices)
        products = np.einsum("ci,ci->c", self.stiffness_forces(u), values - values[:, :1])
        return np.asarray(np.maximum(products, 0.0))

    def blocks(self) -> Blocks:
        products = np.einsum("ia,jb->ijab", self.hats, self.hats)
        matrices = np.tensordot(self.conductances, products, ((0, 1), (0, 1)))
        return self.vertices, matrices if self.reaction is None else matrices + self.reaction.masses

    def _add_diffusion(self, rows: slice, diffusion: Diffusion, metric: Reals) -> None:
        d, count, volume = len(metric), len(self.volumes), self.volumes[rows]
        inverse = inverted(diffusion.mean)[0]
        lengths = _edge_products(d) @ inverse.reshape(d * d, -1)
        self.conductances[:, :, rows] = diffusion.mean * volume
        self.lengths[rows] = (lengths / volume).T
        under = 1.0 if diffusion.under is None else diffusion.under
        self.diameters[rows] = np.sqrt(lengths.max(axis=0) * under)
        if self._has_mean_errors:
            softest = (greatest_eigenvalue(matrix_product(inverse, metric)) * under).max()
            self.least_diffusion = min(self.least_diffusion, 1 / softest)
        if diffusion.tilt is None:
            return
        if self.variation is None:
            fluxes = np.zeros((d, d + 1, count))
            self.variation = Variation(np.ones(count), np.ones(count), fluxes, np.zeros(count))
        slope = self.hats @ self._u[self.vertices[rows].T]
        energy = np.maximum(dot(slope, applied(self.conductances[:, :, rows], slope)), 0.0)
        self.variation.under[rows] = np.maximum(under, 1.0)
        self.variation.over[rows] = np.maximum(np.asarray(diffusion.over), 1.0)
        self.variation.fluxes[:, :, rows] = applied(diffusion.tilt, slope[:, None])
        self.variation.misfits[rows] = np.sqrt(energy * diffusion.misfit)

    def _add_source(self, rows: slice, reaction: Fit, load: Fit) -> None:
        volume, (points, weights) = self.volumes[rows], _rule(self.vertices.shape[1])
        source, deviation, mean_error = points @ load.linear, load.deviation, load.mean_error
        if reaction.high.any():
            u = self._u[self.vertices[rows].T]
            source = source - (points @ reaction.linear) * (points @ u)
            rest = source - points @ linear_part((weights * points.T) @ source)
            deviation = deviation + np.sqrt(weights @ rest**2)
            self._add_reaction(rows, reaction)
        if (tested := (weights * points.T) @ source).any():
            self.sources[rows] = (volume * tested).T
        if deviation.any() or mean_error.any():
            self.rests[rows], self.mean_errors[rows] = np.sqrt(volume) * deviation, mean_error

    def _add_reaction(self, rows: slice, fit: Fit) -> None:
        (count, width), volume = self.vertices.shape, self.volumes[rows]
        if self.reaction is None:
            self.reaction = Reaction(np.zeros((count, width, width)), *np.zeros((4, count)))
        points, weights = _rule(width)
        self.reaction.masses[rows] = (_pairs(points, weights) @ (points @ fit.linear) * volume).T
        self.reaction.low[rows] = np.maximum(fit.low, 0.0)
        self.reaction.high[rows] = np.maximum(fit.high, fit.linear.mean(axis=0))
        tilt = np.sqrt(mean_square(fit.linear - fit.linear.mean(axis=0)))
        self.reaction.rests[rows] = np.sqrt(volume) * (tilt + fit.deviation)
        self.reaction.moment_errors[rows] = fit.moment_error


@dataclass(frozen=True)
class Facets:
    """Some facets that are the same local one of their cells, with their natural condition."""

    cells: Any
    entity: tuple[int, ...]
    areas: Reals
    flux: Fit
    robin: Fit

    @property
    def points(self) -> Reals:
        """Of the quadrature rule, barycentric in the cell."""
        return entity_rule(lattice(len(self.entity), 1), self.entity)[0]

    @property
    def weights(self) -> Reals:
        return _rule(len(self.entity))[1]

    def at_points(self, fit: Fit) -> Reals:
        return np.asarray(_rule(len(self.entity))[0] @ fit.linear)

    def density(self, at_vertices: Reals) -> Reals:
        """flux - robin u, from u at the cells' vertices."""
        return self.at_points(self.flux) - self.at_points(self.robin) * (self.points @ at_vertices)

    def tested(self, density: Reals) -> Reals:
        """With the cell's hat functions, and over the area: (vertex, cell)."""
        return np.asarray((self.weights * self.points.T) @ density)

    def masses(self) -> Reals:
        robin = self.at_points(self.robin)
        return np.ascontiguousarray(
            (summed(_pairs(self.points, self.weights), robin) * self.areas).T
        )

    def under_flux(self, densities: Reals) -> Facets:
        """As `CellMoments.under_load`."""
        width = len(self.entity)
        robin = Fit.constant(np.maximum(self.robin.low, 0.0), width)
        return replace(self, flux=Fit.constant(densities, width), robin=robin)


def fit_facets(
    setting: Setting, grid: Lattice, natural: list[tuple[Group, Field, Field]]
) -> list[Facets]:
    found = []
    for part, flux_field, robin_field in natural:
        for local, cells in by_local_index(setting.space.domain, part):
            facets = setting.simplices(cells, entities(grid.tdim, part.dim)[local])
            robin, flux = fit_natural_condition(setting, robin_field, flux_field, facets, grid)
            is_negative = np.broadcast_to(robin.low < -_ROUNDING * robin.high, cells.shape)
            facets.withdraw_where(is_negative, "a Robin coefficient is negative, or may be,")
            if cells.size:
                found.append(Facets(cells, facets.entity, facets.measures, flux, robin))
    return found


def source_range(source: Fit, factor: Fit, u: float) -> tuple[float, float]:
    """Of source - factor u."""
    ends = factor.low * u, factor.high * u
    return (source.low - np.maximum(*ends)).min(), (source.high - np.minimum(*ends)).max()


def hat_slopes(d: int) -> Reals:
    """The hat functions' reference gradients: (axis, vertex)."""
    return np.column_stack([-np.ones(d), np.eye(d)])


def _rule(width: int) -> tuple[Reals, Reals]:
    """It is exact for the products of four linear functions."""
    return composite_rule(width - 1, 1)


def _pairs(points: Reals, weights: Reals) -> Reals:
    return np.asarray(np.einsum("p,pi,pj->ijp", weights, points, points))


def _edge_products(d: int) -> Reals:
    """A row for each edge of the reference cell, with the products of its components."""
    edges = np.array([np.eye(d + 1)[q] - np.eye(d + 1)[p] for q in range(d + 1) for p in range(q)])
    return np.asarray((edges[:, 1:, None] * edges[:, None, 1:]).reshape(len(edges), -1))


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
