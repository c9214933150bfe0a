"""From the piecewise cubic neighbour to a function that is admissible everywhere.

Three changes are made, and only their sizes are ever computed. What the cubic misses of the
boundary values is carried into the cells. Nodes are raised where a bound may jump. The result is
clipped to the bounds. The manual's page on the error bound has the argument.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.crossing import check_order
from obstacle.estimation.cubics import cubics
from obstacle.estimation.enclosure.data import EnclosedData
from obstacle.estimation.excess import Comparison, Datum, Excess, edge_stiffness
from obstacle.estimation.fits import hat_means
from obstacle.estimation.membership import Members
from obstacle.estimation.moments import CellMoments
from obstacle.estimation.neighbour import Constraints, Shift
from obstacle.estimation.raising import raise_nodes
from obstacle.estimation.setting import Setting
from obstacle.estimation.solved import Solved
from obstacle.estimation.subdivision import Simplices
from obstacle.estimation.survey import Survey
from obstacle.parallel import together

# The conductances of a reference edge and triangle, for the sum of the squares of the derivatives
# along their edges.
_ALONG_EDGES = {2: np.array([[1.0]]), 3: np.array([[2.0, -1.0], [-1.0, 2.0]])}


@dataclass
class Distance:
    """An admissible function w is u + `shift` + a rest. The arrays are over the owned cells, and
    energies have the diffusion at its mean."""

    shift: Shift
    spread: Reals  # the energy norm of the rest before it is clipped
    clipped: Reals  # that of the rest where it is clipped
    gains: Reals  # what clipping adds to the energy of w - u; infinite if nothing better is known
    heights: Reals  # at least |w - u|
    work: Reals  # of the pressure, on the gap between w and its bound
    causes: Reals  # the rest's energy and the work, booked to the cells that make them necessary


class Completion:
    """Finds the `Distance` for a shift. `allowance` is the energy that doubt may add.

    Its method is collective, and may raise `NoGuaranteeError`.
    """

    def __init__(
        self,
        solved: Solved,
        setting: Setting,
        constraints: Constraints,
        moments: CellMoments,
        pressure: Reals,
        allowance: float,
    ) -> None:
        self._solved, self._setting, self._constraints = solved, setting, constraints
        self._moments, self._pressure, self._allowance = moments, pressure, allowance
        self._count, self._basis = len(moments.volumes), cubics(len(moments.hats))

    def distance(self, shift: Shift, survey: Survey, near: Any, by_raising: bool) -> Distance:
        """The bounds are compared with the cubic in the `near` cells. If `by_raising`, nodes are
        raised wherever that is possible, and not only where a bound may jump."""
        distance = Distance(shift, *np.zeros((6, self._count)))
        distance.spread, margins = self._boundary_values(shift)
        distance.causes += distance.spread**2
        if self._constraints.thin is None:
            self._add_bounds_in_cells(distance, survey, near, margins, by_raising)
        else:
            self._add_bounds_on_boundary(distance, margins)
        distance.heights += margins
        distance.heights[shift.cells] += np.abs(shift.coefficients).max(axis=0)
        return distance

    def _compare(
        self, datum: Datum, simplices: Simplices, shift: Shift, margins: Reals, by_raising: bool
    ) -> Excess:
        cells, entity, basis = simplices.cells, simplices.entity, self._basis
        vertices, conductances = simplices.vertices(slice(None)).T, self._moments.conductances
        conductances, allowance = conductances.take(cells, axis=2), self._allowance
        cubic = shift.in_cells(cells)[basis.grid.on(entity)]
        cubic += cubics(len(entity) - 1).nodes @ (u := self._solved.u.take(vertices))
        if len(entity) <= basis.grid.tdim:
            conductances = _ALONG_EDGES[len(entity)][:, :, None] * edge_stiffness(conductances)
            allowance /= 4 ** (basis.grid.tdim - 1)  # `_carried_in` multiplies it
        comparison = Comparison(
            setting=self._setting,
            datum=datum,
            simplices=simplices,
            u=u,
            cubic=cubic,
            conductances=conductances,
            margins=margins[cells],
            pressures=np.maximum(datum.sign * self._pressure.take(vertices), 0.0),
            is_free=~self._solved.conditions.dirichlet.take(vertices),
            wants_rise=by_raising,
        )
        return comparison.excess(allowance)

    def _members(self, members: Members) -> Iterator[tuple[int, Simplices]]:
        """The edges and facets of some parts of the boundary, with the numbers of those parts."""
        for k, entity in members.kinds:
            yield k, self._setting.simplices(members.cells(k, entity), entity)

    def _carried_in(self, members: Members, found: list[tuple[Simplices, Excess]]) -> Reals:
        """The energy norm and the height, in each cell, of the extension of a function on edges and
        facets that is zero at the vertices. It fades like s², where s is the entity's own hat."""
        tdim, sizes = self._basis.grid.tdim, np.zeros((2, self._count))

        def factor(width: int, cell_width: int) -> float:
            """Over the root mean square of the derivatives along the entity."""
            return (1 + 2 / math.pi) * math.sqrt(
                width * (width + 1) / cell_width / (cell_width + 1)
            )

        for simplices, excess in found:
            cells, width = simplices.cells, len(simplices.entity)
            # A facet gets only what its edges' extensions leave, so in 3D those count again.
            again = np.minimum(np.bitwise_count(members.facet_bits()[cells]), 2) * (width < tdim)
            weight = factor(width, tdim + 1) + again * factor(2, 3) * factor(3, 4)
            sizes[0, cells] += weight * np.sqrt(excess.energy)
            sizes[1, cells] += (1 + again) * np.maximum(excess.height, 0.0)
        return sizes

    def _boundary_values(self, shift: Shift) -> Reals:
        constraints, found, none = self._constraints, [], np.zeros(self._count)
        for k, simplices in self._members(constraints.valued):
            datum = constraints.values[k]
            if datum.is_linear or len(simplices.entity) == 1:
                continue
            excess = self._compare(datum, simplices, shift, none, by_raising=False)
            is_unknown = ~np.isfinite(excess.energy + excess.height)
            if datum.enclosed is not None:  # at a vertex, another part may have set another value
                is_unknown |= (
                    self._vertex_misses(datum.enclosed, simplices) > 1e3 * self._setting.noise
                )
            simplices.withdraw_where(is_unknown, f"{datum.field.name} may have a jump")
            found.append((simplices, excess))
        return self._carried_in(constraints.valued, found)

    def _vertex_misses(self, data: EnclosedData, simplices: Simplices) -> Reals:
        with together(simplices.space.comm):
            values = data.values(simplices.cells, simplices.corners(simplices.whole()).T)
        return np.asarray(
            np.abs(values - self._solved.u[simplices.vertices(slice(None)).T]).max(axis=0)
        )

    def _add_bounds_on_boundary(self, distance: Distance, margins: Reals) -> None:
        """`margins` has the heights of what the boundary values have added, here and below."""
        thin, sides, work = self._constraints.thin, self._constraints.sides, distance.work
        assert thin is not None
        found = []
        for _, simplices in self._members(thin):
            cells, vertices = simplices.cells, simplices.vertices(slice(None)).T
            is_facet = len(simplices.entity) == self._basis.grid.tdim
            if len(sides) == 2 and is_facet:
                check_order(self._setting, sides[0], sides[1], simplices, "the bounds cross")
            for side in sides:
                pressures = np.maximum(side.sign * self._pressure[vertices], 0.0)
                if len(simplices.entity) == 1:
                    work[cells] += (pressures * np.abs(self._solved.u - side.nodal)[vertices])[0]
                    continue
                excess = self._compare(side, simplices, distance.shift, margins, by_raising=False)
                is_unknown = ~np.isfinite(excess.energy + excess.work)
                simplices.withdraw_where(is_unknown, f"{side.field.name} may have a jump")
                # Where it is clipped, the rest of the boundary values is undone.
                height = excess.height + margins[cells]
                undone = 2 * distance.spread[cells] * (height > 0)
                energy = (np.sqrt(excess.energy) + undone) ** 2
                found.append((simplices, excess._replace(energy=energy, height=height)))
                if is_facet:  # an inner facet counts twice, which errs on the safe side
                    forces = simplices.measures * pressures.mean(axis=0)
                    work[cells] += excess.work + forces * margins[cells]
        norms, distance.heights = self._carried_in(thin, found)
        distance.spread = distance.spread + norms
        distance.causes += norms**2 + work

    def _add_bounds_in_cells(
        self, distance: Distance, survey: Survey, near: Any, margins: Reals, by_raising: bool
    ) -> None:
        sides, moments = self._constraints.sides, self._moments
        cells = self._setting.cells.some(near)
        excesses = [self._compare(s, cells, distance.shift, margins, by_raising) for s in sides]
        self._check_orders(cells, excesses, margins[near])

        rises, (energy, gain, height, work) = [], np.zeros((4, len(near)))
        for side, excess in zip(sides, excesses, strict=True):
            is_raised = ~np.isfinite(excess.energy) | survey.is_seam[near]
            if by_raising and not side.is_linear:
                is_raised |= np.isfinite(excess.rise)
            is_unknown = (is_raised & ~(excess.rise < np.inf)) | ~np.isfinite(excess.work)
            cells.withdraw_where(is_unknown, f"{side.field.name} may have a jump or a pole")
            rises.append(np.where(is_raised, excess.rise, np.minimum(excess.rise, 0.0)))
            energy += np.where(is_raised, 0.0, excess.energy)
            gain += np.where(is_raised, 0.0, excess.gain)
            height = np.maximum(height, np.where(is_raised, 0.0, excess.height))
            work += excess.work
        pressures = np.abs(self._pressure[moments.vertices[near].T]).mean(axis=0)
        work += cells.measures * pressures * margins[near]
        distance.clipped[near], distance.gains[near] = np.sqrt(energy), gain
        distance.heights[near], distance.work[near] = height, work
        distance.causes[near] += energy + work

        if self._solved.space.total(np.array([(rise > 0).any() for rise in rises])):
            everywhere = [np.minimum(heights, 0.0) for heights in survey.heights]
            for table, rise in zip(everywhere, rises, strict=True):
                table[near] = rise
            self._add_raising(distance, everywhere)

    def _add_raising(self, distance: Distance, rises: list[Reals]) -> None:
        moments, sides = self._moments, self._constraints.sides
        nodal, shares = raise_nodes(
            self._solved, self._setting, moments, self._pressure, sides, rises
        )
        heights, pressures = (np.abs(each[moments.vertices.T]) for each in (nodal, self._pressure))
        energies = moments.energies(nodal)
        work = moments.volumes * (pressures * hat_means(heights)).sum(axis=0)
        distance.spread = distance.spread + np.sqrt(energies)
        distance.heights += heights.max(axis=0)
        distance.work += work
        distance.causes += shares * self._solved.space.total(energies + work)

    def _check_orders(self, near: Simplices, excesses: list[Excess], margins: Reals) -> None:
        """Clipping keeps the boundary values, and both bounds, only if they are in order."""
        constraints, setting = self._constraints, self._setting
        if len(excesses) == 2:
            may_cross = ~(excesses[0].height + excesses[1].height <= setting.rounding)
            lower, upper = constraints.sides
            check_order(setting, lower, upper, near.some(may_cross), "the bounds cross")
        for side, excess in zip(constraints.sides, excesses, strict=True):
            active = near.cells[~(excess.height + margins <= setting.rounding)]
            for k, facets in self._members(constraints.valued):
                if len(facets.entity) == self._basis.grid.tdim > 1:
                    low, high = (side, constraints.values[k])[:: int(side.sign)]
                    some = facets.some(np.isin(facets.cells, active))
                    check_order(setting, low, high, some, "the boundary values cross a bound")
