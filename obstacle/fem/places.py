"""Finding the part of a mesh that a name, a tag or a condition stands for."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.mesh.data import Group
from obstacle.mesh.domain import Domain
from obstacle.mesh.geometry import entity_nodes
from obstacle.parallel import together


def label(place: Any) -> str:
    """A name or tag as it is, a formula's text, a function's name."""
    if not callable(place):
        return str(place)
    return str(getattr(place, "text", getattr(place, "__name__", type(place).__name__)))


def boundary_part(domain: Domain, place: Any, name: str) -> Group:
    """The facets, edges or points of one item of a `where`."""
    tdim = domain.mesh.topology.dim
    groups = [group for group in domain.groups if group.dim < tdim]
    # A formula such as "x=0" may be a group's name. A Python function never is.
    key = getattr(place, "text", place)
    if place == "all":
        found = domain.exterior
    elif callable(place) and all(group.name != key for group in groups):
        found = _facets_where(domain, place, name)
    else:
        regions = [group for group in domain.groups if group.dim == tdim]
        if not _matches(groups, key) and _matches(regions, key):
            raise InputError(f"{name}: {key!r} is a region, not a boundary. {_listing(groups)}")
        found = _lookup(groups, key, f"{name}: the mesh has no boundary")
    if not domain.mesh.comm.allreduce(len(found.entities)):
        reason = "the mesh has no boundary" if place == "all" else "it matches no boundary facet"
        raise InputError(f"{name}: {label(place)!r} selects nothing, because {reason}")
    return found


def region_cells(domain: Domain, key: str | int, name: str) -> Any:
    regions = [group for group in domain.groups if group.dim == domain.mesh.topology.dim]
    return _lookup(regions, key, f"{name}: the mesh has no region").entities[:, 0]


def _lookup(groups: Sequence[Group], key: str | int, complaint: str) -> Group:
    if found := _matches(groups, key):
        # A tag may be used in several dimensions; the highest is the one that people mean.
        dim = max(group.dim for group in found)
        parts = [group.entities for group in found if group.dim == dim]
        return Group(dim, parts[0] if len(parts) == 1 else np.unique(np.concatenate(parts), axis=0))
    near = difflib.get_close_matches(str(key), [g.name for g in groups if g.name], n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"{complaint} {key!r}.{hint} {_listing(groups)}")


def _matches(groups: Sequence[Group], key: str | int) -> list[Group]:
    """By exact name, else by tag, else by a name that differs in case alone."""

    def folded(text: str | None) -> str:
        return unicodedata.normalize("NFC", text or "").strip().casefold()

    alike = [group for group in groups if folded(group.name) == folded(str(key))]
    return (
        [group for group in groups if group.name == key]
        or [group for group in groups if group.tag is not None and str(group.tag) == str(key)]
        or (alike if len({group.name for group in alike}) == 1 else [])
    )


def _listing(groups: Sequence[Group]) -> str:
    def shown(group: Group) -> str:
        if group.name is None:
            return str(group.tag)
        return repr(group.name) + ("" if group.tag is None else f" (tag {group.tag})")

    names = list(dict.fromkeys(map(shown, groups)))
    return f"It has: {', '.join(names)}." if names else "It names none."


def _facets_where(domain: Domain, condition: Callable[[Reals], Any], name: str) -> Group:
    mesh, exterior = domain.mesh, domain.exterior
    element = domain.linear.ufl_element()
    nodes = entity_nodes(mesh.geometry.dofmaps[0], element, exterior.dim, exterior.entities)
    vertices = mesh.geometry.x[nodes]
    # A facet that ends on the line x = 0 belongs to "x < 0", so look just inside it as well.
    inside = vertices + 1e-6 * (vertices.mean(axis=1, keepdims=True) - vertices)
    rounded = np.round(vertices, 10 - int(np.floor(np.log10(domain.length))))
    holds = np.zeros(nodes.size, np.bool_)
    with together(mesh.comm):
        for points in (vertices, inside, rounded):
            answer = np.asarray(condition(np.ascontiguousarray(points.reshape(-1, 3).T)))
            if answer.dtype != np.bool_ or answer.shape not in ((), holds.shape):
                raise InputError(f"{name}: a condition must return one boolean for each point")
            holds |= answer
    return Group(exterior.dim, exterior.entities[holds.reshape(nodes.shape).all(axis=1)])
