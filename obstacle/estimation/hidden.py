"""Features of the data that lie between an estimate's samples, and what they may add to the error.

An estimate that missed a narrow load or a peak of the obstacle would let refinement stop too soon.
These terms are of the right size, which is enough to steer it. They are no bounds, and so rough
that they replace the estimate only where they exceed it.
"""

from __future__ import annotations

import math

import numpy as np

from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.estimation.cubics import cubics
from obstacle.estimation.enclosure.data import EnclosedData, can_enclose
from obstacle.estimation.excess import Comparison, Datum
from obstacle.estimation.fits import fit_diffusion, fit_source, positions
from obstacle.estimation.lattice import SIMPLICES, barycentric, entities
from obstacle.estimation.setting import Setting
from obstacle.estimation.solved import Error, Solved
from obstacle.estimation.statement import Statement
from obstacle.estimation.subdivision import Simplices
from obstacle.fem.batches import by_local_index
from obstacle.fem.quadrature import rule
from obstacle.fem.sampling import Field
from obstacle.mesh.data import Group
from obstacle.mesh.geometry import reference_nodes
from obstacle.parallel import together

_STANDS_OUT = 5.0  # a feature is hidden if it is so many times larger than what the samples show
_CONTRAST = 3.0  # of the diffusion in one cell, from which on the estimate misjudges it
_CELL_SHARE = 0.1  # of a hat's energy: peaks in the cells around a node can share one hat
_NEGLIGIBLE = 0.05  # of the estimate
_EFFORT = 0.2  # of a guaranteed bound's


def with_hidden_features(error: Error, solved: Solved, statement: Statement) -> Error:
    """It is collective. Only formulas and tables on simplices can be searched."""
    if solved.space.mesh.topology.cell_name() not in SIMPLICES:
        return error
    try:
        hidden = _Search(solved, statement, _NEGLIGIBLE * error.absolute).squares
    except InputError:  # the chord of a curved cell has left a table
        return error
    if not (total := solved.space.total(hidden)):
        return error
    seen = error.squares * (error.absolute**2 / (solved.space.total(error.squares) or 1.0))
    return Error(max(error.absolute, math.sqrt(total)), error.norm, seen + hidden)


class _Search:
    """`squares` has each owned cell's share of the squared error."""

    def __init__(self, solved: Solved, statement: Statement, negligible: float) -> None:
        self._solved, self._negligible = solved, negligible
        self._setting = setting = Setting(solved)
        space, cells = solved.space, setting.cells
        self.squares = np.zeros(len(cells.cells))
        diagonal = solved.stiffness.diagonal.copy()
        space.layout.update(diagonal)
        self._stiffness = diagonal[cells.vertices(slice(None))].min(axis=1)  # against a hat
        sizes = cells.measures ** (1 / space.mesh.topology.dim) / space.length
        self._overall = space.total(
            self._stiffness * sizes**2
        )  # against bending it all; on the low side

        if (given := statement.coefficients) is not None:
            self._source(given.load, cells, 1.0, is_load=True)
            self._source(given.reaction, cells, setting.height)
            for entry in given.diffusion[:: math.isqrt(len(given.diffusion)) + 1]:
                self._diffusion(entry)
        for part, flux, robin in statement.natural:
            for facets in self._members(part):
                self._source(flux, facets, 1.0)
                self._source(robin, facets, setting.height)
        for part, value in statement.valued:
            for facets in self._members(part):
                self._heights(value, facets, (1.0, -1.0))
        parts = solved.conditions.bounded_parts
        for simplices in [cells] if parts is None else [s for p in parts for s in self._members(p)]:
            self._heights(statement.lower, simplices, (1.0,))
            self._heights(statement.upper, simplices, (-1.0,))

    def _members(self, part: Group) -> list[Simplices]:
        space = self._solved.space
        local = entities(space.mesh.topology.dim, part.dim)
        found = by_local_index(space.domain, part) if part.dim else []
        return [self._setting.simplices(cells, local[k]) for k, cells in found]

    def _enclosed(self, field: Field) -> EnclosedData | None:
        is_searched = can_enclose(field.data) and not isinstance(field.data, float)
        return self._setting.enclosed(field, is_pointwise=False) if is_searched else None

    def _samples(self, data: EnclosedData, simplices: Simplices, points: Reals) -> Reals:
        """At barycentric points: (point, simplex)."""
        chunks = [np.empty((len(points), 0))]
        with together(simplices.space.comm):
            for pieces in simplices.whole().chunks():
                x = positions(points, simplices.corners(pieces))
                chunks.append(data.values(simplices.cells[pieces.owners], x))
        return np.hstack(chunks)

    def _source(
        self, field: Field, simplices: Simplices, factor: float, is_load: bool = False
    ) -> None:
        """A force that the solver's quadrature gets wrong bends its own cell, and with all the
        others the whole membrane. The estimate sees the first at best."""
        if (data := self._enclosed(field)) is None:
            return
        space, measures = self._solved.space, factor * simplices.measures
        tolerance = self._negligible * math.sqrt(self._overall) / (space.total(measures) or 1.0)
        fit = fit_source(data, simplices, tolerance, _EFFORT)
        points, weights = rule(SIMPLICES[len(simplices.entity) - 1], 2 * space.degree)
        samples = self._samples(data, simplices, barycentric(points))
        # What is in doubt counts only where the data may go far beyond all their samples.
        greatest = space.largest(np.abs(samples[np.isfinite(samples)]))
        with np.errstate(invalid="ignore"):  # at a singular point
            is_tall = fit.high - fit.low > _STANDS_OUT * greatest
            missed = fit.linear.mean(axis=0) - weights @ samples / weights.sum()
            sizes = np.abs(missed) + np.where(is_tall, 1, -1) * fit.mean_error
        matters = np.isfinite(sizes) & (sizes > 0)
        bounds = self._solved.conditions.bounds
        for side, is_pressed in ((bounds.lower, fit.high <= 0), (bounds.upper, fit.low >= 0)):
            if is_load and side is not None:  # a bound carries whatever presses u onto it
                touches = (self._solved.u == side)[simplices.vertices(slice(None))].all(axis=1)
                matters &= ~(touches & is_pressed)
        forces = np.where(matters, measures * sizes, 0.0)
        if not (gross := space.total(forces)):
            return
        # Along a jump the errors have both signs, and mostly cancel.
        net = abs(space.total(np.copysign(forces * ~is_tall, missed))) + space.total(
            forces * is_tall
        )
        local = forces**2 / self._stiffness[simplices.cells]
        self.squares[simplices.cells] += local + forces / gross * net**2 / self._overall

    def _diffusion(self, field: Field) -> None:
        """A thin layer changes the flux by far more than its share of the cell."""
        if (data := self._enclosed(field)) is None:
            return
        cells = self._setting.cells
        fit, _, misfit = fit_diffusion(data, cells, self._setting.tolerance, effort=_EFFORT)
        rises = np.ptp(self._solved.u[cells.vertices(slice(None))], axis=1)
        with np.errstate(all="ignore"):
            squares = self._stiffness * rises**2 * misfit / fit.linear.mean(axis=0)
        is_layered = (fit.low > 0) & (fit.high > _CONTRAST * fit.low) & np.isfinite(squares)
        self.squares += np.where(is_layered, squares / _STANDS_OUT, 0.0)

    def _heights(self, field: Field, simplices: Simplices, signs: tuple[float, ...]) -> None:
        """A hidden peak that reaches beyond u costs about as much as a hat of that height."""
        if (data := self._enclosed(field)) is None:
            return
        space, width = self._solved.space, len(simplices.entity)
        nodal = self._solved.u[space.V.dofmap.list[simplices.cells].T]
        in_cell = np.eye(space.mesh.topology.dim + 1)[list(simplices.entity), 1:]

        def u_at(points: Reals) -> Reals:
            return np.asarray(space.V.ufl_element().tabulate(0, points @ in_cell)[0] @ nodal)

        nodes = barycentric(reference_nodes(SIMPLICES[width - 1], space.degree + 1))
        samples, basis = self._samples(data, simplices, nodes), cubics(width - 1)
        gaps = samples - u_at(nodes)
        finite = np.where(np.isfinite(samples), samples, u_at(nodes))
        relief = np.ptp(finite, axis=0) + np.ptp(u_at(nodes), axis=0)
        stiffness = self._stiffness[simplices.cells]
        for sign in signs:
            seen = np.fmax.reduce(sign * gaps if len(signs) == 1 else np.abs(gaps), initial=0.0)
            comparison = Comparison(
                setting=self._setting,
                datum=Datum(field, self._solved.u, sign, data),
                simplices=simplices,
                u=nodal[list(simplices.entity)],
                cubic=basis.from_values @ u_at(basis.nodes),
                conductances=np.eye(width - 1)[:, :, None] * stiffness / (width - 1),
                margins=-_STANDS_OUT * seen,
                pressures=np.zeros((width, len(stiffness))),
                is_free=np.ones((width, len(stiffness)), np.bool_),
                wants_rise=True,
            )
            found = comparison.excess(self._negligible**2, 2 * _EFFORT)
            # A peak counts if a closer look has met it, or if its enclosure stands out.
            heights = np.array(
                [found.sampled - _STANDS_OUT * seen, found.rise - _STANDS_OUT * relief]
            )
            height = np.where(heights < np.inf, heights, 0.0).max(axis=0, initial=0.0)
            self.squares[simplices.cells] += _CELL_SHARE * stiffness * height**2
