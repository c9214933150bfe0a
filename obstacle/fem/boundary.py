"""Where a problem's boundary conditions and bounds apply, and the integrals over those parts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from obstacle.backend import ufl
from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.fem.places import boundary_part, label
from obstacle.fem.quadrature import integrate, mass_blocks
from obstacle.fem.sampling import Field, is_ufl
from obstacle.fem.space import Lagrange
from obstacle.mesh.data import Group
from obstacle.mesh.geometry import entity_keys, entity_nodes
from obstacle.parallel import together
from obstacle.problem.model import Problem


@dataclass(frozen=True, eq=False)
class Places:
    """They stay as they are while the data on them change."""

    valued: list[tuple[int, Any, Flags]]  # an entry's number, one of its places, and the nodes
    natural: list[tuple[int, Any, Group]]  # likewise, for the entries without a value
    dirichlet: Flags
    supports: dict[str, Flags]  # the Dirichlet nodes by the place that sets them
    boundary_weights: Reals  # the lumped measure of those places
    bounded_nodes: Flags | None  # where the bounds apply, if not everywhere
    bounded_parts: list[Group] | None
    valued_parts: list[Group]  # those of `valued`

    def fields(self, problem: Problem, key: str) -> list[tuple[Field, Group]]:
        """The "flux" or the "robin" data, for each part that has any."""
        name = "the flux" if key == "flux" else key
        return [
            (Field(f"{name} on {label(place)!r}", data), part)
            for index, place, part in self.natural
            if (data := getattr(problem.boundary[index], key)) is not None
        ]


def find_places(space: Lagrange, problem: Problem) -> Places:
    dirichlet, weights = np.zeros(space.layout.size, np.bool_), np.zeros(space.layout.size)
    valued, natural, valued_parts = [], [], []
    for index, place, part in _boundary_parts(space, problem):
        if problem.boundary[index].value is None:
            natural.append((index, place, part))
            continue
        valued.append((index, place, nodes := space.nodes_of(part) & ~dirichlet))
        valued_parts.append(part)
        weights += space.lumped(part)
        dirichlet |= nodes

    where, parts = None, None
    if problem.on is not None:
        parts = [boundary_part(space.domain, place, "obstacle.on") for place in problem.on]
        where = np.any([space.nodes_of(part) for part in parts], axis=0)
        parts = _disjoint(space, parts)
    supports = _by_name(valued[::-1])
    return Places(valued, natural, dirichlet, supports, weights, where, parts, valued_parts)


def boundary_functional(space: Lagrange, density: Field, part: Group) -> Reals:
    """The integrals of `density` times each basis function."""
    total = np.zeros(space.layout.size)
    for field, piece in _by_region(space, density, part):
        if not is_ufl(field.data):
            with together(space.comm):
                shares = integrate(space.V, piece, field.at_points)
            total += space.collected(shares)
            continue
        total += space.functional(field.data * space.test * _ds(space, field, piece))
        with together(space.comm):
            field.checked(total[: len(space.x)], lambda: space.x.T)
    return total


def boundary_mass(space: Lagrange, density: Field, part: Group, sign: float) -> list[Any]:
    """Terms for `Lagrange.matrices`: u v times `density`, where that has this sign."""
    terms = []
    for field, piece in _by_region(space, density, part):
        if is_ufl(field.data):
            clipped = sign * ufl.max_value(sign * field.data, 0.0)
            terms.append(clipped * space.trial * space.test * _ds(space, field, piece))
            continue
        with together(space.comm):
            terms += mass_blocks(space.V, piece, partial(_clipped, field.at_points, sign))
    return terms


def _clipped(density: Callable[[Reals], Reals], sign: float, x: Reals) -> Reals:
    return sign * np.maximum(sign * density(x), 0.0)


def _by_region(space: Lagrange, field: Field, part: Group) -> Iterator[tuple[Field, Group]]:
    if not isinstance(field.data, dict):
        yield field, part
        return
    choice, fields = field.regions(space.domain)
    for k, regional in enumerate(fields):
        yield regional, Group(part.dim, part.entities[choice[part.entities[:, 0]] == k])


def _ds(space: Lagrange, field: Field, part: Group) -> Any:
    field.check_ufl(space.mesh)
    if part.dim != space.mesh.topology.dim - 1:
        raise InputError(f"{field.name} is UFL, which needs facets; use a number or a callable")
    return ufl.Measure("ds", space.mesh, subdomain_data=[(1, part.entities.ravel())])(1)


def _by_name(supports: list[tuple[int, Any, Flags]]) -> dict[str, Flags]:
    """A place that is listed twice is one support; different functions of one name are not."""
    places: dict[str, Any] = {}
    named: dict[str, Flags] = {}
    for _, place, nodes in supports:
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
        keys = entity_keys(vertices)
        before = taken.get(part.dim, keys[:0])
        rest.append(Group(part.dim, part.entities[~np.isin(keys, before)]))
        taken[part.dim] = np.concatenate([before, keys])
    return rest
