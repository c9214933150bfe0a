"""Loads, boundary data and bounds on the nodes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from obstacle.backend import ufl
from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.fem.nodal_bounds import nodal_bounds
from obstacle.fem.places import boundary_part, label
from obstacle.fem.quadrature import integrate
from obstacle.fem.sampling import Field, is_ufl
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
    bounds: Bounds
    bounded_parts: list[Group] | None  # where the bounds apply, if not everywhere
    notes: tuple[str, ...]


def assemble_conditions(space: Lagrange, problem: Problem, test: Any) -> Conditions:
    """`test` is the test function that the load takes."""
    size = space.layout.size
    load = np.zeros(size)
    if not (isinstance(problem.load, float) and problem.load == 0):
        density = space.coefficient(space.sample(Field("load", problem.load)))
        load = space.functional(density * test * space.dx)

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

    where, parts = None, None
    if problem.on is not None:
        parts = [boundary_part(space.domain, place, "obstacle.on") for place in problem.on]
        where = np.any([space.nodes_of(part) for part in parts], axis=0)
        parts = _disjoint(space, parts)
    given, notes = nodal_bounds(space, problem, where, dirichlet, values)
    named = _by_name(supports[::-1])
    return Conditions(load, dirichlet, values, named, weights, given, parts, notes)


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
