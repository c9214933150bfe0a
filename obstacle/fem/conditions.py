"""Loads, boundary data and bounds on the nodes, checked against each other."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from obstacle.backend import MPI, ufl
from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.fem.places import boundary_part, label
from obstacle.fem.quadrature import integrate
from obstacle.fem.sampling import Field, is_ufl, point_text
from obstacle.fem.space import Lagrange
from obstacle.mesh.data import Group
from obstacle.mesh.geometry import entity_nodes
from obstacle.multigrid.bounds import Bounds
from obstacle.parallel import together
from obstacle.problem.model import Problem


@dataclass(frozen=True)
class Conditions:
    load: Reals  # with the fluxes
    dirichlet: Flags
    values: Reals  # the boundary data on the Dirichlet nodes, zero elsewhere
    supports: dict[str, Flags]  # the Dirichlet nodes by the place that sets them
    boundary_weights: Reals  # the lumped measure of those places
    given: Bounds  # as the problem states them
    bounds: Bounds  # without those on Dirichlet nodes
    contact_weights: Reals  # the lumped measure of where the bounds apply


def assemble_conditions(space: Lagrange, problem: Problem) -> Conditions:
    size = space.layout.size
    load = np.zeros(size)
    if not (isinstance(problem.load, float) and problem.load == 0):
        density = space.coefficient(space.sample(Field("load", problem.load)))
        load = space.functional(density * space.test * space.dx)

    dirichlet, values, weights = np.zeros(size, np.bool_), np.zeros(size), np.zeros(size)
    supports: list[tuple[Any, Flags]] = []
    for index, place, part in _boundary_parts(space, problem):
        entry = problem.boundary[index]
        if entry.value is None:
            load += _flux(space, Field(f"the flux on {label(place)!r}", entry.flux), part)
            continue
        nodes = space.nodes_of(part) & ~dirichlet
        values += space.nodal(Field(f"the value on {label(place)!r}", entry.value), nodes)
        weights += space.lumped(part)
        supports.append((place, nodes))
        dirichlet |= nodes

    where, contact_weights = None, space.weights
    if problem.on is not None:
        parts = [boundary_part(space.domain, place, "obstacle.on") for place in problem.on]
        where = np.any([space.nodes_of(part) for part in parts], axis=0)
        contact_weights = np.sum([space.lumped(part) for part in _disjoint(space, parts)], axis=0)
    given = _bounds(space, problem, where, dirichlet, values)
    bounds = given.without(dirichlet)
    named = _by_name(supports[::-1])
    return Conditions(load, dirichlet, values, named, weights, given, bounds, contact_weights)


def _by_name(supports: list[tuple[Any, Flags]]) -> dict[str, Flags]:
    """A place that is listed twice is one support; different functions of one name are not."""
    places: dict[str, Any] = {}
    named: dict[str, Flags] = {}
    for place, nodes in supports:
        name = label(place)
        if places.setdefault(name, place) != place:
            name = f"{name} ({len(named) + 1})"
        named[name] = named.get(name, False) | nodes
    return named


def _boundary_parts(space: Lagrange, problem: Problem) -> list[tuple[int, Any, Group]]:
    """Each place of each entry, last first, less the facets that a later one takes."""
    places = [(k, place) for k, entry in enumerate(problem.boundary) for place in entry.where]
    parts = [boundary_part(space.domain, place, "boundary.where") for _, place in places]
    pairs = zip(places[::-1], _disjoint(space, parts[::-1]), strict=True)
    return [(k, place, part) for (k, place), part in pairs]


def _disjoint(space: Lagrange, parts: list[Group]) -> list[Group]:
    """Each part without the members of those before it."""
    taken: dict[int, Any] = {}
    rest = []
    for part in parts:
        # By vertices, since a facet inside the mesh can be named from either of its cells.
        linear = space.domain.linear
        vertices = entity_nodes(linear.dofmap.list, linear.ufl_element(), part.dim, part.entities)
        vertices = np.ascontiguousarray(np.sort(vertices, axis=1))
        keys = vertices.view(f"V{vertices.itemsize * vertices.shape[1]}").ravel()
        before = taken.get(part.dim, keys[:0])
        rest.append(Group(part.dim, part.entities[~np.isin(keys, before)]))
        taken[part.dim] = np.concatenate([before, keys])
    return rest


def _flux(space: Lagrange, flux: Field, part: Group) -> Reals:
    if isinstance(flux.data, dict):
        choice, fields = flux.regions(space.domain)
        inside = choice[part.entities[:, 0]]
        parts = (Group(part.dim, part.entities[inside == k]) for k in range(len(fields)))
        return np.sum([_flux(space, *pair) for pair in zip(fields, parts, strict=True)], axis=0)
    if not is_ufl(flux.data):
        with together(space.comm):
            shares = integrate(space.V, part, flux.at_points)
        return space.collected(shares)
    flux.check_ufl(space.mesh)
    if part.dim != space.mesh.topology.dim - 1:
        raise InputError(f"{flux.name} is UFL, which needs facets; use a number or a callable")
    ds = ufl.Measure("ds", space.mesh, subdomain_data=[(1, part.entities.ravel())])
    functional = space.functional(flux.data * space.test * ds(1))
    with together(space.comm):
        flux.checked(functional[: len(space.x)], lambda: space.x.T)
    return functional


def _bounds(
    space: Lagrange, problem: Problem, where: Flags | None, dirichlet: Flags, values: Reals
) -> Bounds:
    """The nodal bounds. One that crosses the other or the data by rounding alone gives way."""
    lower = upper = None
    if problem.lower is not None:
        lower = space.nodal(Field("the lower bound", problem.lower, -np.inf), where, -np.inf)
    if problem.upper is not None:
        upper = space.nodal(Field("the upper bound", problem.upper, np.inf), where, np.inf)
    if lower is not None and upper is not None:
        _require_order(space, lower, upper, "the lower bound, {}, lies above the upper bound, {},")
        upper = np.maximum(upper, lower)
    if lower is not None:
        data = np.where(dirichlet, values, np.inf)
        _require_order(
            space, lower, data, "the boundary value, {1}, lies under the lower bound, {0},"
        )
        lower = np.minimum(lower, data)
    if upper is not None:
        data = np.where(dirichlet, values, -np.inf)
        _require_order(
            space, data, upper, "the boundary value, {}, lies above the upper bound, {},"
        )
        upper = np.maximum(upper, data)
    return Bounds(lower, upper)


def _require_order(space: Lagrange, low: Reals, high: Reals, complaint: str) -> None:
    owned = space.layout.owned
    excess = (low - high)[:owned]
    worst = space.largest(excess)
    if worst <= 0:
        return
    sizes = np.abs(np.concatenate([low, high]))
    if worst <= 1e-13 * space.largest(sizes[sizes < 1e15]):  # beyond that, a stand-in for infinity
        return
    count = space.comm.allreduce(int((excess > 0).sum()), MPI.SUM)
    with together(space.comm):
        for k in np.flatnonzero(excess == worst)[:1]:
            others = f", and at {count - 1} other node(s)" if count > 1 else ""
            found = complaint.format(f"{low[k]:.10g}", f"{high[k]:.10g}")
            raise InputError(f"{found} at {point_text(space.x[k])}{others}")
