"""Loads, boundary data and bounds on the nodes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.fem.boundary import Places, boundary_functional
from obstacle.fem.nodal_bounds import nodal_bounds
from obstacle.fem.places import label
from obstacle.fem.sampling import Field
from obstacle.fem.space import Lagrange
from obstacle.mesh.data import Group
from obstacle.multigrid.bounds import Bounds
from obstacle.problem.model import Data, Problem


@dataclass(frozen=True, eq=False)
class Conditions:
    load: Reals  # with the fluxes
    dirichlet: Flags
    values: Reals  # the boundary data on the Dirichlet nodes, zero elsewhere
    supports: dict[str, Flags]  # the Dirichlet nodes by the place that sets them
    bounds: Bounds
    notes: tuple[str, ...]
    boundary_weights: Reals | None = None  # the lumped measure of the supports
    bounded_parts: list[Group] | None = None  # where the bounds apply, if not everywhere

    def flat_membrane(self, space: Lagrange) -> Reals:
        """At the middle of the boundary data, and then within the bounds."""
        data = self.values[self.dirichlet]
        high, low = space.largest(data), -space.largest(-data)
        level = (low + high) / 2 if low <= high else 0.0
        return self.admissible(level)

    def admissible(self, u: Reals | float) -> Reals:
        """u with the boundary data, and within the bounds."""
        return self.bounds.clip(np.where(self.dirichlet, self.values, u))


def assemble_conditions(
    space: Lagrange, problem: Problem, places: Places, previous: Reals | None
) -> Conditions:
    """Their load has the fluxes alone. `previous` is the state one time step ago."""
    load, values = np.zeros((2, space.layout.size))
    for flux, part in places.fields(problem, "flux"):
        load += boundary_functional(space, flux, part)
    for index, place, nodes in places.valued:
        value = Field(f"the value on {label(place)!r}", problem.boundary[index].value)
        values += space.nodal(value, nodes)
    sides = problem.lower, problem.upper
    bounds, notes = nodal_bounds(
        space, sides, places.dirichlet, values, places.bounded_nodes, previous
    )
    return Conditions(
        *(load, places.dirichlet, values, places.supports, bounds, notes),
        *(places.boundary_weights, places.bounded_parts),
    )


class BodyLoad:
    """Tests a density with `test`. The form is compiled once, for every density."""

    def __init__(self, space: Lagrange, test: Any) -> None:
        self._space, self._test = space, test
        self._form: Any = None

    def __call__(self, data: Data) -> Reals:
        space, density = self._space, self._space.sample(Field("load", data))
        if isinstance(density, float) and (density == 0 or self._test is space.test):
            return density * space.integrals
        if space.simplices is not None and self._test is space.test:
            return space.tested(np.asarray(density))
        if self._form is None:
            self._density = space.coefficient(np.zeros((0, len(space.points))))
            self._form = space.compiled(self._density * self._test * space.dx)
        space.fill(self._density, density)
        return space.functional(self._form)
