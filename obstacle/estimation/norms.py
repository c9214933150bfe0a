"""The integrals that the bound is made of, and its formula."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.admissible import Distance
from obstacle.estimation.cubics import cubics
from obstacle.estimation.equilibrium import Equilibrium
from obstacle.estimation.fits import linear_part, mean_square
from obstacle.estimation.lattice import Lattice
from obstacle.estimation.moments import CellMoments, Facets
from obstacle.estimation.solved import Error, Solved
from obstacle.fem.batches import applied, dot, inverted, quadratic

_BATCH = 1 << 16  # points at a time


@dataclass(frozen=True)
class UnseenLoad:
    """What the linear functions may miss of the sources' means."""

    norm: float  # at least its dual norm
    shares: Reals | float  # of each cell in it


class Norms:
    """In each cell: a, the flux's distance from u's, and b, the neighbour's distance from u.

    They are integrated with the diffusion at its mean, and factors make up for its variation.
    """

    def __init__(
        self,
        solved: Solved,
        cells: CellMoments,
        natural: list[Facets],
        equilibrium: Equilibrium,
        is_open: Any,
    ) -> None:
        self._solved, self._cells, self._natural = solved, cells, natural
        self._equilibrium, self._basis = equilibrium, cubics(len(cells.hats))
        self._flows = equilibrium.flows(is_open)
        self._aa = np.empty(len(cells.volumes))
        for rows in self._batches(len(cells.volumes)):
            compliance = inverted(cells.conductances[:, :, None, rows])[0]
            self._aa[rows] = self._basis.grid.weights @ quadratic(
                compliance, self._flux_error(rows)
            )
        np.maximum(self._aa, 0.0, out=self._aa)
        self._oscillation = self._data_oscillation()
        # The integral of the reaction and of robin, at their greatest, in each cell; and of those
        # times the square of the correction.
        self._masses, self._dd = self._lower_order_terms()

    def flux_square(self) -> float:
        """A rough measure of the squared error, before the neighbour is known."""
        return self._solved.space.total(self._aa + self._oscillation**2)

    def bound(self, distance: Distance | None, unseen: UnseenLoad) -> Error:
        """Without a `distance`, u itself is taken to be admissible."""
        space, variation, balance = self._solved.space, self._cells.variation, self._equilibrium
        aa, oscillation = self._aa, self._oscillation
        ab = bb = rests = heights = work = causes = np.zeros_like(aa)
        if distance is not None:
            (ab, bb), rests = self._products(distance), np.hypot(distance.spread, distance.clipped)
            heights, work, causes = distance.heights, distance.work, distance.causes
        # In each cell, the norms of a, of the cubic part of b, and of their sum.
        a, b, both = np.sqrt(aa), np.sqrt(bb), np.sqrt(np.maximum(aa + 2 * ab + bb, 0.0))
        if variation is not None:
            under, over = np.sqrt(variation.under), np.sqrt(variation.over)
            both = (
                under * both
                + variation.misfits
                + np.maximum(under - 1 / under, over - 1 / over) * b
            )
            a, b, rests = under * a + variation.misfits, over * b, over * rests
            ab = ab - variation.misfits * b
        # The rest of b is known only by its norm, as is all of b in the terms of the reaction and
        # of robin. Its product with a is known only to lie within `cross` of zero.
        growth = rests * (2 * b + rests)
        if distance is not None and variation is None:
            spread = distance.spread
            growth = np.fmin(growth, distance.gains + spread * (2 * b + spread))
        square, cross = both**2 + growth, a * rests
        b = b + rests
        if self._masses is not None:
            b_mass = np.sqrt(self._masses) * heights
            square, cross = square + self._dd + b_mass**2, cross + np.sqrt(self._dd) * b_mass
            b = np.hypot(b, b_mass)
        if oscillation.any():
            square += oscillation * (2 * np.sqrt(square + 2 * cross) + oscillation)

        totals = [square.sum(), cross.sum(), (work - ab + oscillation * b).sum(), b @ b]
        square, cross, rest, shift = space.layout.total(np.array(totals))
        imbalance = balance.imbalance + unseen.norm
        square += imbalance * (2 * math.sqrt(square + 2 * cross) + imbalance)
        absolute = _greatest_root(square, rest + imbalance * math.sqrt(shift), cross)

        local, from_afar = self._without_correction(a * a + self._dd)
        squares = (np.sqrt(np.maximum(local, bb)) + oscillation) ** 2 + causes + from_afar
        squares += unseen.shares * unseen.norm * (unseen.norm + math.sqrt(square))
        return Error(absolute, balance.norm, squares)

    def _without_correction(self, squares: Reals) -> tuple[Reals, Reals | float]:
        """The correction spreads far from the forces that it takes up, such as a narrow load that
        the solver's quadrature missed. Refining helps where those are, so its energy goes there."""
        space, balance = self._solved.space, self._equilibrium
        shares = np.abs(balance.unbalanced * balance.correction)
        if space.total(shares) <= 1e-3 * space.total(squares):
            return squares, 0.0
        energies = self._cells.energies(balance.correction) + self._dd
        space.layout.update(shares)
        shares = shares[self._cells.vertices].sum(axis=1)
        local = np.maximum(squares - energies, 0.0)
        return local, shares * (space.total(squares - local) / space.total(shares))

    def _batches(self, count: int) -> Iterator[slice]:
        step = _BATCH // len(self._basis.grid.weights)
        return (slice(start, start + step) for start in range(0, count, step))

    def _products(self, distance: Distance) -> tuple[Reals, Reals]:
        """(a, b) and (b, b), for the cubic part of b."""
        shift, weights = distance.shift, self._basis.grid.weights
        ab, bb = np.zeros((2, len(self._aa)))
        moved = np.flatnonzero(shift.coefficients.any(axis=0))
        for rows in self._batches(len(moved)):
            cells = shift.cells[moved[rows]]
            slope = self._basis.slopes @ shift.coefficients.take(moved[rows], axis=1)
            conductances = self._cells.conductances.take(cells, axis=2)[:, :, None]
            ab[cells] = weights @ dot(self._flux_error(cells), slope)
            bb[cells] = np.maximum(weights @ quadratic(conductances, slope), 0.0)
        return ab, bb

    def _flux_error(self, cells: Any) -> Reals:
        """The equilibrated flux less that of u, at the points and times the cell's volume."""
        moments, balance, grid = self._cells, self._equilibrium, self._basis.grid
        vertices = moments.vertices[cells].T.astype(np.intp, order="C")
        volume = moments.volumes[cells]
        sources = linear_part(np.ascontiguousarray(balance.sources[cells].T))
        if self._solved.conditions.bounded_parts is None:
            sources += balance.pressure.take(vertices) * volume
        conductances = moments.conductances[:, :, cells]
        corrected = applied(conductances, moments.hats @ balance.correction.take(vertices))
        fields = _fields(grid) @ np.concatenate([self._flows[cells].T, sources, corrected], axis=0)
        if moments.variation is not None:
            fields -= grid.points @ (volume * moments.variation.fluxes[:, :, cells])
        return np.asarray(fields)

    def _data_oscillation(self) -> Reals:
        moments, correction = self._cells, self._equilibrium.correction
        rests, u, moves = moments.rests, self._solved.u + correction, np.abs(correction)
        if moments.reaction is not None:
            rests = rests + moments.reaction.rests * moves[moments.vertices].max(axis=1)
        oscillation = moments.diameters / math.pi * rests
        for facets in self._natural:
            cells, entity = facets.cells, list(facets.entity)
            vertices = moments.vertices[cells].T
            density = facets.density(u[vertices])
            rest = density - facets.points[:, entity] @ linear_part(facets.tested(density)[entity])
            deviation = np.sqrt(facets.weights @ rest**2) + facets.flux.deviation
            deviation += facets.robin.deviation * moves[vertices[entity]].max(axis=0)
            trace = (1 / math.pi + 2 / len(entity)) / math.pi / moments.volumes[cells]
            oscillation[cells] += (
                moments.diameters[cells] * facets.areas * np.sqrt(trace) * deviation
            )
        return np.asarray(oscillation)

    def _lower_order_terms(self) -> tuple[Reals | None, Reals]:
        moments, correction = self._cells, self._equilibrium.correction
        robins = [facets for facets in self._natural if facets.robin.high.any()]
        if moments.reaction is None and not robins:
            return None, np.zeros(1)
        masses, squares = np.zeros((2, len(moments.volumes)))
        if moments.reaction is not None:
            masses = moments.reaction.high * moments.volumes
            squares = masses * mean_square(correction[moments.vertices.T])
        for facets in robins:
            mass = facets.areas * np.maximum(facets.robin.high, facets.robin.linear.max(axis=0))
            on_facets = correction[moments.vertices[facets.cells][:, facets.entity].T]
            masses[facets.cells] += mass
            squares[facets.cells] += mass * mean_square(on_facets)
        return masses, squares


def _greatest_root(square: float, rest: float, cross: float) -> float:
    """The greatest e with e² <= e sqrt(square + 2 t) + rest - t, for any |t| <= cross.

    The root is concave in t, and greatest at t = rest.
    """
    t = min(max(rest, -cross, -square / 2), cross)
    half = math.sqrt(max(square + 2 * t, 0.0)) / 2
    return half + math.sqrt(max(half**2 + rest - t, 0.0))


@cache
def _fields(grid: Lattice) -> Reals:
    """At the points: the field of each flow, the bubble of each vertex's source, and the axes."""
    width, hats = grid.tdim + 1, grid.points
    corners = np.eye(width)[:, 1:]
    flows = [hats[:, [b]] * (corners[b] - corners[j]) for j in range(width) for b in range(width)]
    bubbles = [hats[:, [b]] * (corners[b] - hats[:, 1:]) / width for b in range(width)]
    axes = [np.tile(axis, (len(hats), 1)) for axis in corners[1:]]
    return np.ascontiguousarray(np.array(flows + bubbles + axes).T)
