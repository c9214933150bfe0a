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
from obstacle.estimation.neighbour import Shift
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
        self._kept: Any = None  # the cells whose flows those are, once they are no longer all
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

    def keep_flux_in(self, cells: Any) -> None:
        """Free the flux of all other cells. Any shift that follows has to lie in these."""
        self._flows, self._kept = self._flows[cells], cells

    def flux_square(self) -> float:
        """A rough measure of the squared error, before the neighbour is known."""
        return float(
            self._solved.space.layout.total(self._aa.sum() + self._oscillation @ self._oscillation)
        )

    def bound(self, distance: Distance | None, unseen: UnseenLoad) -> Error:
        """Without a `distance`, u itself is taken to be admissible."""
        space, balance, count = self._solved.space, self._equilibrium, len(self._aa)
        totals, squares, corrections = np.zeros(4), np.empty(count), self._correction_energies()
        for rows in self._batches(count):  # whole arrays of each term would double the memory
            sums, squares[rows] = self._terms(rows, distance, corrections)
            totals += sums
        square, cross, rest, shift = space.layout.total(totals)
        imbalance = balance.imbalance + unseen.norm
        square += imbalance * (2 * math.sqrt(square + 2 * cross) + imbalance)
        absolute = _greatest_root(square, rest + imbalance * math.sqrt(shift), cross)

        squares += unseen.shares * unseen.norm * (unseen.norm + math.sqrt(square))
        if corrections is not None:
            # The correction spreads far from the forces that it takes up, such as a narrow load
            # that the solver's quadrature missed. Its energy goes where refining helps.
            forces = np.abs(balance.unbalanced * balance.correction)
            space.layout.update(forces)
            shares = forces[self._cells.vertices].sum(axis=1)
            squares += shares * (space.total(corrections) / space.total(shares))
        return Error(absolute, balance.norm, squares)

    def _terms(
        self, rows: slice, distance: Distance | None, corrections: Reals | None
    ) -> tuple[Reals, Reals]:
        """Of some cells: the sums of `square`, `cross` and `rest` for `_greatest_root` and of b's
        squared norm; and each cell's share of the squared error, but for the `corrections`."""
        aa, oscillation, variation = self._aa[rows], self._oscillation[rows], self._cells.variation
        ab = bb = spread = rests = gains = heights = work = causes = np.zeros_like(aa)
        if distance is not None:
            ab, bb = self._products(distance.shift, rows)
            spread, gains, heights = (
                distance.spread[rows],
                distance.gains[rows],
                distance.heights[rows],
            )
            rests = np.sqrt(spread**2 + distance.clipped[rows] ** 2)
            work, causes = distance.work[rows], distance.causes[rows]
        # The norms of a, of the cubic part of b, and of their sum.
        a, b, both = np.sqrt(aa), np.sqrt(bb), np.sqrt(np.maximum(aa + 2 * ab + bb, 0.0))
        if variation is None:
            growth = np.fmin(rests * (2 * b + rests), gains + spread * (2 * b + spread))
        else:
            under, over = np.sqrt(variation.under[rows]), np.sqrt(variation.over[rows])
            misfits, stretch = (
                variation.misfits[rows],
                np.maximum(under - 1 / under, over - 1 / over),
            )
            both = under * both + misfits + stretch * b
            a, b, rests = under * a + misfits, over * b, over * rests
            ab, growth = ab - misfits * b, rests * (2 * b + rests)
        # The rest of b is known only by its norm, as is all of b in the terms of the reaction and
        # of robin. Its product with a is known only to lie within `cross` of zero.
        square, cross, b, own = both**2 + growth, a * rests, b + rests, a * a
        if self._masses is not None:
            dd, b_mass = self._dd[rows], np.sqrt(self._masses[rows]) * heights
            square, cross = square + dd + b_mass**2, cross + np.sqrt(dd) * b_mass
            b, own = np.hypot(b, b_mass), own + dd
        if oscillation.any():
            square += oscillation * (2 * np.sqrt(square + 2 * cross) + oscillation)

        if corrections is not None:
            own = own - corrections[rows]
        shares = (np.sqrt(np.maximum(own, bb)) + oscillation) ** 2 + causes
        sums = [square.sum(), cross.sum(), (work - ab + oscillation * b).sum(), b @ b]
        return np.array(sums), shares

    def _correction_energies(self) -> Reals | None:
        """In each cell; None if they are negligible."""
        space, balance = self._solved.space, self._equilibrium
        if space.total(np.abs(balance.unbalanced * balance.correction)) <= 1e-3 * space.total(
            self._aa
        ):
            return None
        return np.asarray(self._cells.energies(balance.correction) + self._dd)

    def _batches(self, count: int) -> Iterator[slice]:
        step = _BATCH // len(self._basis.grid.weights)
        return (slice(start, start + step) for start in range(0, count, step))

    def _products(self, shift: Shift, rows: slice) -> tuple[Reals, Reals]:
        """(a, b) and (b, b) in some cells, for the cubic part of b."""
        products, weights = np.zeros((2, len(self._aa[rows]))), self._basis.grid.weights
        first, last = np.searchsorted(
            shift.cells, np.array([rows.start, rows.stop], shift.cells.dtype)
        )
        moved = first + np.flatnonzero(shift.coefficients[:, first:last].any(axis=0))
        if moved.size:
            cells, slope = shift.cells[moved], self._basis.slopes @ shift.coefficients[:, moved]
            conductances = self._cells.conductances.take(cells, axis=2)[:, :, None]
            products[0, cells - rows.start] = weights @ dot(self._flux_error(cells), slope)
            products[1, cells - rows.start] = weights @ quadratic(conductances, slope)
        return products[0], np.maximum(products[1], 0.0)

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
        flows = self._flows[cells if self._kept is None else np.searchsorted(self._kept, cells)]
        fields = _fields(grid) @ np.concatenate([flows.T, sources, corrected], axis=0)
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
