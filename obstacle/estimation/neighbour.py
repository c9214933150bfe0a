"""A function near u that meets the bounds and the boundary values everywhere, not only at nodes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.estimation.jumps import jump_finder
from obstacle.estimation.lattice import Lattice, entity_rule, extension, lattice
from obstacle.estimation.membership import Members
from obstacle.estimation.moments import areas, volumes
from obstacle.estimation.solved import Solved
from obstacle.estimation.statement import Statement
from obstacle.fem.batches import Batch, Points, batches
from obstacle.fem.nodal_bounds import NO_BOUND
from obstacle.fem.sampling import Field, is_ufl
from obstacle.parallel import together

type Departure = Callable[[Batch], Reals]  # data less its linear interpolant, at lattice nodes


@dataclass(frozen=True)
class Side:
    sign: float  # 1 for the lower bound
    field: Field
    nodal: Reals


@dataclass(frozen=True)
class Shift:
    """The neighbour less u, in the cells of a batch that are `moved`."""

    moved: Flags
    values: Reals  # at the lattice's nodes
    work: Reals  # of the pressure on the gap that the neighbour leaves


class Neighbour:
    """Where u touches a bound at the nodes, it follows the bound between them.

    It is known at the nodes of `grid` in `cells`, or in all for None. `faults` gathers the reasons
    why this rank has none. Making one is collective.
    """

    def __init__(
        self,
        solved: Solved,
        statement: Statement,
        sides: list[Side],
        members: tuple[Members, Members | None],
        pressure: Reals,
        grid: Lattice,
        cells: Any,
    ) -> None:
        space, u = solved.space, solved.u
        self._solved, self._sides, self._pressure, self._grid = solved, sides, pressure, grid
        self._valued, self._thin = members
        self._vertices, self._cell = space.V.dofmap.list, tuple(range(grid.tdim + 1))
        self.noise = 1e-9 * (space.relief(u)) + 1e-13 * space.largest(abs(u))
        self.faults: set[str] = set()
        self.points = Points(space.domain, grid.inset(self._cell))
        self._values = {
            (k, entity): self._departure(statement.valued[k][1], u, entity)
            for k, entity in self._valued.kinds
        }
        places = [self._cell] if self._thin is None else [entity for _, entity in self._thin.kinds]
        self._bounds = {
            entity: [self._departure(side.field, side.nodal, entity) for side in sides]
            for entity in places
        }
        touching = np.flatnonzero(self._valued.touch).astype(np.int32)
        self._lifted = touching if cells is None else np.intersect1d(touching, cells)
        none = np.empty((len(grid.nodes), 0)), np.empty((len(grid.nodes), 0), np.bool_)
        with together(space.comm):
            lifts = [none, *map(self._new_lift, batches(self.points, self._lifted))]
        self._lifts = [np.hstack(parts) for parts in zip(*lifts, strict=True)]

    def __call__(self, batch: Batch) -> Shift:
        vertices = self._vertices.take(batch.cells, axis=0).T.astype(np.intp, order="C")
        moved = self._valued.touch[batch.cells]
        if self._thin is not None:
            moved |= self._thin.touch[batch.cells]
            batch, vertices = batch[moved], vertices[:, moved]
            lift, fixed = self._lift(batch)
            return Shift(moved, *self._follow_thin(batch, vertices, lift, fixed))

        departures = [departure(batch) for departure in self._bounds[self._cell]]
        for side, departure in zip(self._sides, departures, strict=True):
            gaps = side.sign * (self._solved.u.take(vertices) - side.nodal.take(vertices))
            reach = departure.max(axis=0) if side.sign > 0 else -departure.min(axis=0)
            moved |= (gaps.min(axis=0) <= reach) & (gaps.any(axis=0) | (len(departure) > 1))
        if self._solved.floating is not None:  # its pressure may act where u is off the bounds
            moved |= self._pressure.take(vertices).any(axis=0)
        batch, vertices = batch[moved], vertices.compress(moved, axis=1)
        departures = [d if len(d) == 1 else d.compress(moved, axis=1) for d in departures]
        values, work = self._follow(self._cell, vertices, departures, *self._lift(batch))
        return Shift(moved, values, work * volumes(batch.frame(self.points)))

    def _lift(self, batch: Batch) -> tuple[Reals, Flags]:
        """Of the boundary data's interpolation error; and the lattice nodes that have a value."""
        lift, fixed = (np.zeros((len(a), len(batch.cells)), a.dtype) for a in self._lifts)
        some = np.flatnonzero(self._valued.touch[batch.cells])
        columns = np.searchsorted(self._lifted, batch.cells[some])
        lift[:, some], fixed[:, some] = (table[:, columns] for table in self._lifts)
        return lift, fixed

    def _new_lift(self, batch: Batch) -> tuple[Reals, Flags]:
        grid = self._grid
        lift = np.zeros((len(grid.nodes), len(batch.cells)))
        fixed = np.zeros(lift.shape, np.bool_)
        for k, entity, some in self._valued.among(batch.cells):
            place = grid.on(entity)[:, None], some
            lift[:, some] += extension(grid, entity) @ (
                self._values[k, entity](batch[some]) - lift[place]
            )
            fixed[place] = True
        return lift, fixed

    def _follow(
        self,
        entity: tuple[int, ...],
        vertices: Any,
        departures: list[Reals],
        lift: Reals,
        fixed: Flags,
    ) -> tuple[Reals, Reals]:
        """The shift at the lattice nodes of an entity, and the mean of the work over it."""
        solved, hats = self._solved, self._grid.nodes[self._grid.on(entity)]
        u, shift, rooms = solved.u.take(vertices), lift.copy(), []
        is_corner = np.isin(self._cell, entity)[:, None]
        for side, departure in zip(self._sides, departures, strict=True):
            gaps = np.where(is_corner, side.nodal.take(vertices) - u, 0.0)
            if len(departure) > 1:
                touches = (gaps == 0) & ~solved.conditions.dirichlet.take(vertices)
                # It sinks after a bound that recedes; one that bulges moves it by the clipping.
                shift += (hats @ touches) * side.sign * np.minimum(side.sign * departure, 0.0)
            rooms.append(departure + hats @ gaps)
        for side, room in zip(self._sides, rooms, strict=True):
            (np.maximum if side.sign > 0 else np.minimum)(shift, room, out=shift)

        slack, work = 1e3 * self.noise, np.zeros(shift.shape[1])
        if len(rooms) == 2 and (rooms[0] > rooms[1] + slack).any():
            self.faults.add("the bounds cross between the nodes")
        if (np.abs(shift[fixed] - lift[fixed]) > slack).any():
            self.faults.add("the boundary values cross a bound between the nodes")
        for side, room in zip(self._sides, rooms, strict=True):
            pressure = np.maximum(side.sign * self._pressure.take(vertices), 0.0)
            work += side.sign * (pressure * (_tests(self._grid, entity) @ (shift - room))).sum(
                axis=0
            )
        return shift, np.maximum(work, 0.0)

    def _follow_thin(
        self, batch: Batch, vertices: Any, lift: Reals, fixed: Flags
    ) -> tuple[Reals, Reals]:
        assert self._thin is not None
        grid, shift, work = self._grid, lift.copy(), np.zeros(len(batch.cells))
        for _, entity, some in self._thin.among(batch.cells):
            place, part = (grid.on(entity)[:, None], some), batch[some]
            departures = [departure(part) for departure in self._bounds[entity]]
            wanted, mean = self._follow(
                entity, vertices[:, some], departures, lift[place], fixed[place]
            )
            shift[:, some] += extension(grid, entity) @ (wanted - shift[place])
            if len(entity) == grid.tdim:  # an inner facet counts twice, which errs on the safe side
                work[some] += mean * areas(part.frame(self.points), entity)
        return shift, work

    def _departure(self, field: Field, nodal: Reals, entity: tuple[int, ...]) -> Departure:
        if field.data is None or len(entity) == 1:
            return lambda batch: np.zeros((1, 1))
        grid, domain = self._grid, self._solved.space.domain
        points = self.points if entity == self._cell else Points(domain, grid.inset(entity))
        own = lattice(len(entity) - 1, grid.pieces)
        finds_jump = jump_finder(field, points, own, self.noise)
        return partial(self._sample, field, nodal, entity, points.sampler(field), own, finds_jump)

    def _sample(
        self,
        field: Field,
        nodal: Reals,
        entity: tuple[int, ...],
        sample: Callable[[Batch], Reals],
        own: Lattice,
        finds_jump: Callable[[Batch, Reals], bool],
        batch: Batch,
    ) -> Reals:
        values, jump = sample(batch), f"{field.name} has a jump"
        if not -NO_BOUND < values.min() <= values.max() < NO_BOUND:
            self.faults.add(jump)
            return np.zeros((1, 1))
        corners = values if len(values) == 1 else values[own.vertices]
        departure = np.zeros((1, 1)) if len(values) == 1 else values - own.nodes @ corners
        miss = np.abs(
            corners - nodal.take(self._vertices.take(batch.cells, axis=0).T[list(entity)])
        )
        # At a vertex, the cells or the boundary's parts may disagree.
        if miss.max() > self.noise and (miss > self.noise + 1e-4 * np.ptp(values, axis=0)).any():
            self.faults.add(jump)
        if len(values) > 1 and not self.faults and finds_jump(batch, departure):
            doubt = f"{field.name} is UFL with a condition, and may have a jump"
            self.faults.add(doubt if is_ufl(field.data) else jump)
        return departure


@cache
def _tests(grid: Lattice, entity: tuple[int, ...]) -> Reals:
    """The means over an entity of each hat function times each of the lattice's cubics."""
    points, weights = entity_rule(grid, entity)
    return np.asarray((weights * points.T) @ grid.basis(points)[0][:, grid.on(entity)])
