"""A continuous piecewise cubic near u, which follows the bounds and the boundary values.

It is made from samples of those data. `admissible.py` finds what it still lacks.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.estimation.cubics import cubics
from obstacle.estimation.excess import Datum
from obstacle.estimation.jumps import jump_finder
from obstacle.estimation.lattice import Lattice, extension, lattice
from obstacle.estimation.membership import Members
from obstacle.estimation.setting import Setting
from obstacle.estimation.solved import Solved
from obstacle.fem.batches import Batch, Points, batches
from obstacle.fem.nodal_bounds import NO_BOUND
from obstacle.fem.sampling import is_ufl
from obstacle.parallel import together

# Data less their linear interpolant, at the nodes of a lattice; or one zero, for linear data.
type Departure = Callable[[Batch], Reals]


@dataclass(frozen=True)
class Constraints:
    sides: list[Datum]
    values: list[Datum]  # one for each part of `valued`
    valued: Members
    thin: Members | None  # where the bounds apply, if only on the boundary


@dataclass(frozen=True)
class Shift:
    """A piecewise cubic less u, in the cells where the two may differ."""

    cells: Any  # in order
    coefficients: Reals  # Bernstein's: (node, cell)

    def in_cells(self, cells: Any) -> Reals:
        found = np.zeros((len(self.coefficients), len(cells)))
        _, mine, theirs = np.intersect1d(self.cells, cells, assume_unique=True, return_indices=True)
        found[:, theirs] = self.coefficients[:, mine]
        return found


class Neighbour:
    """Samples the data at the nodes of `grid`, to see that they are continuous and do not cross.

    Making one is collective, as is `following`. Both may raise `NoGuaranteeError`.
    """

    def __init__(
        self, solved: Solved, setting: Setting, constraints: Constraints, grid: Lattice
    ) -> None:
        self._solved, self._setting, self._constraints = solved, setting, constraints
        self._grid, self._basis = grid, cubics(grid.tdim)
        self._vertices, self._cell = solved.space.V.dofmap.list, tuple(range(grid.tdim + 1))
        self._points = Points(solved.space.domain, grid.inset(self._cell))
        self._faults: dict[str, list[Any]] = defaultdict(list)  # the cells that have each
        self._values = {
            (k, entity): self._departure(constraints.values[k], entity)
            for k, entity in constraints.valued.kinds
        }
        touching = np.flatnonzero(constraints.valued.touch).astype(np.int32)
        none = np.empty((len(grid.nodes), 0)), np.empty((len(grid.nodes), 0), np.bool_)
        with together(solved.space.comm):
            lifts = [none, *map(self._new_lift, batches(self._points, touching))]
        self._lifts = [np.hstack(parts) for parts in zip(*lifts, strict=True)]
        self._touching = touching
        # It has the boundary values, and takes no notice of the bounds.
        self.plain = Shift(touching, self._basis.from_values @ self._lifts[0][grid.cubic_nodes])

    def following(self, cells: Any, is_rough: Flags) -> Shift:
        """Where u touches a bound at the nodes, this follows the bound between them.

        Outside `cells`, u is known to be far from the bounds. On an edge, a face or a cell whose
        vertices are all `is_rough`, a bound may jump, and is not followed.
        """
        thin, sides = self._constraints.thin, self._constraints.sides
        entities = [self._cell] if thin is None else [entity for _, entity in thin.kinds]
        departures = {e: [self._departure(side, e) for side in sides] for e in entities}
        parts = [(np.empty(0, np.int32), np.empty((len(self._basis.nodes), 0)))]
        with together(self._solved.space.comm):
            for batch in batches(self._points, cells):
                if thin is None:
                    parts.append(self._in_cells(batch, departures[self._cell], is_rough))
                else:
                    parts.append((batch.cells, self._on_boundary(batch, departures)))
        self._report_faults()
        return Shift(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    def _report_faults(self) -> None:
        comm, everywhere = self._solved.space.comm, self._setting.cells
        for fault in sorted(set().union(*comm.allgather(set(self._faults)))):
            is_faulty = np.zeros(len(everywhere.cells), np.bool_)
            for cells in self._faults[fault]:
                is_faulty[cells] = True
            everywhere.withdraw_where(is_faulty, fault)

    def _note(self, fault: str, batch: Batch, is_faulty: Any) -> None:
        if is_faulty.any():
            self._faults[fault].append(batch.cells[np.broadcast_to(is_faulty, batch.cells.shape)])

    def _in_cells(
        self, batch: Batch, samplers: list[Departure], is_rough: Flags
    ) -> tuple[Any, Reals]:
        """The cells of a batch in which the shift may not be zero, and its coefficients."""
        vertices = self._vertices.take(batch.cells, axis=0).T.astype(np.intp, order="C")
        moved = self._constraints.valued.touch[batch.cells]
        departures = [sample(batch) for sample in samplers]
        for side, departure in zip(self._constraints.sides, departures, strict=True):
            if len(departure) > 1:
                gaps = side.sign * (self._solved.u.take(vertices) - side.nodal.take(vertices))
                coefficients = self._basis.from_values @ departure[self._grid.cubic_nodes]
                reach = [(side.sign * each).max(axis=0) for each in (departure, coefficients)]
                moved |= gaps.min(axis=0) <= np.maximum(*reach)
        batch, vertices = batch[moved], vertices.compress(moved, axis=1)
        departures = [d if len(d) == 1 else d.compress(moved, axis=1) for d in departures]
        lift, fixed = self._lift(batch)
        shift = self._follow(batch, self._cell, vertices, departures, lift, fixed)
        if (some := np.flatnonzero(is_rough[vertices].any(axis=0))).size:
            is_followed = self._basis.nodes @ ~is_rough[vertices[:, some]] > 0
            plain = self._basis.from_values @ lift[self._grid.cubic_nodes][:, some]
            shift[:, some] = np.where(is_followed, shift[:, some], plain)
        return batch.cells, shift

    def _on_boundary(self, batch: Batch, samplers: dict[tuple[int, ...], list[Departure]]) -> Reals:
        """The change that the bounds make on an edge or a facet is carried into the cell."""
        thin, grid, cubic = self._constraints.thin, self._grid, self._basis.grid
        assert thin is not None
        vertices, (lift, fixed) = self._vertices[batch.cells].T, self._lift(batch)
        shift = lift[grid.cubic_nodes]
        for _, entity, some in thin.among(batch.cells):
            departures = [sample(batch[some]) for sample in samplers[entity]]
            if len(entity) > 1:
                place, corners = (grid.on(entity)[:, None], some), vertices[list(entity)][:, some]
                wanted = self._follow(
                    batch[some], entity, corners, departures, lift[place], fixed[place]
                )
                wanted = cubics(len(entity) - 1).to_values @ wanted
                change = wanted - shift[cubic.on(entity)[:, None], some]
                shift[:, some] += extension(cubic, entity) @ change
        return np.asarray(self._basis.from_values @ shift)

    def _lift(self, batch: Batch) -> tuple[Reals, Flags]:
        """Of the boundary data's interpolation error; and the lattice nodes that have a value."""
        lift, fixed = (np.zeros((len(a), len(batch.cells)), a.dtype) for a in self._lifts)
        some = np.flatnonzero(self._constraints.valued.touch[batch.cells])
        columns = np.searchsorted(self._touching, batch.cells[some])
        lift[:, some], fixed[:, some] = (table[:, columns] for table in self._lifts)
        return lift, fixed

    def _new_lift(self, batch: Batch) -> tuple[Reals, Flags]:
        grid = self._grid
        lift = np.zeros((len(grid.nodes), len(batch.cells)))
        fixed = np.zeros(lift.shape, np.bool_)
        for k, entity, some in self._constraints.valued.among(batch.cells):
            place = grid.on(entity)[:, None], some
            wanted = self._values[k, entity](batch[some])
            change = wanted - lift[place]
            # Two parts of the boundary that meet along an edge have to agree there.
            limit = 1e3 * self._setting.noise + 1e-4 * np.abs(wanted).max(axis=0)
            disagrees = (np.abs(change) * fixed[place] > limit).any(axis=0)
            self._note(
                f"{self._constraints.values[k].field.name} has a jump", batch[some], disagrees
            )
            lift[:, some] += extension(grid, entity) @ change
            fixed[place] = True
        return lift, fixed

    def _follow(
        self,
        batch: Batch,
        entity: tuple[int, ...],
        vertices: Any,
        departures: list[Reals],
        lift: Reals,
        fixed: Flags,
    ) -> Reals:
        """The shift's coefficients on an entity with these vertices, from samples on it."""
        solved, own = self._solved, lattice(len(entity) - 1, self._grid.pieces)
        basis, sides = cubics(own.tdim), self._constraints.sides
        free, rooms = basis.from_values @ lift[own.cubic_nodes], []
        coefficients = free.copy()
        for side, departure in zip(sides, departures, strict=True):
            gaps = side.nodal.take(vertices) - solved.u.take(vertices)
            if len(departure) > 1:
                touches = (gaps == 0) & ~solved.conditions.dirichlet.take(vertices)
                bulge = side.sign * basis.from_values @ departure[own.cubic_nodes]
                # It sinks after a bound that recedes; one that bulges moves it by the clipping.
                coefficients += (basis.nodes @ touches) * side.sign * np.minimum(bulge, 0.0)
            rooms.append(departure + own.nodes @ gaps)

        slack, is_fixed = 1e3 * self._setting.noise, fixed[own.cubic_nodes]
        if len(rooms) == 2:
            self._note("the bounds cross", batch, (rooms[0] > rooms[1] + slack).any(axis=0))
        for side, room in zip(sides, rooms, strict=True):
            if is_fixed.any():
                crosses = (fixed & (side.sign * (room - lift) > slack)).any(axis=0)
                self._note("the boundary values cross a bound", batch, crosses)
            clip = np.maximum if side.sign > 0 else np.minimum
            coefficients = clip(coefficients, basis.from_values @ room[own.cubic_nodes])
        return np.where(is_fixed, free, coefficients)

    def _departure(self, datum: Datum, entity: tuple[int, ...]) -> Departure:
        if datum.field.data is None or len(entity) == 1:
            return lambda batch: np.zeros((1, 1))
        grid, domain = self._grid, self._solved.space.domain
        points = self._points if entity == self._cell else Points(domain, grid.inset(entity))
        own = lattice(len(entity) - 1, grid.pieces)
        find_jumps = jump_finder(datum.field, points, own, self._setting.noise)
        return partial(self._sample, datum, entity, points.sampler(datum.field), own, find_jumps)

    def _sample(
        self,
        datum: Datum,
        entity: tuple[int, ...],
        sample: Callable[[Batch], Reals],
        own: Lattice,
        find_jumps: Callable[[Batch, Reals], Flags],
        batch: Batch,
    ) -> Reals:
        values, name, noise = sample(batch), datum.field.name, self._setting.noise
        jump = f"{name} has a jump"
        if not -NO_BOUND < values.min() <= values.max() < NO_BOUND:
            self._note(jump, batch, (np.abs(values) >= NO_BOUND).any(axis=0))
            values = np.where(np.abs(values) < NO_BOUND, values, 0.0)
        corners = values if len(values) == 1 else values[own.vertices]
        departure = np.zeros((1, 1)) if len(values) == 1 else values - own.nodes @ corners
        vertices = self._vertices.take(batch.cells, axis=0).T[list(entity)]
        miss = np.abs(corners - datum.nodal.take(vertices))
        if miss.max() > noise:  # at a vertex, the cells or the boundary's parts may disagree
            self._note(jump, batch, miss.max(axis=0) > noise + 1e-4 * np.ptp(values, axis=0))
        if len(values) > 1:
            doubt = f"{name} is UFL with a condition, and may have a jump"
            self._note(
                doubt if is_ufl(datum.field.data) else jump, batch, find_jumps(batch, departure)
            )
        return departure
