"""Where a bound applies: in the domain, on the boundary, or on an inner surface or line.

Its pressure and the size of its contact set are measured there. A problem may name the place with
`obstacle.on`. Otherwise it is read from the nodes at which the bound is finite.
"""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from obstacle.backend import MPI
from obstacle.compiled import Flags, Reals
from obstacle.fem.quadrature import integrate
from obstacle.fem.space import Lagrange
from obstacle.mesh.data import Group
from obstacle.mesh.geometry import cell_count, entity_nodes

type Nodes = NDArray[np.integer]

# Nodes form a narrow band of cells, and no line, if this share of them has a wholly bounded cell.
# The corners of a line have such cells too.
_BAND = 2 / 3


@dataclass(frozen=True, eq=False)
class Support:
    """The measure of where a bound applies, as functionals."""

    weights: Reals  # lumped onto the nodes in positive shares
    integrals: Reals  # of each basis function; the same at degree 1
    thin: Flags | None  # the nodes that are not measured by the domain, if there are any


# For each space and bound: what the last support was found from, and that support.
_KNOWN: WeakKeyDictionary[Lagrange, dict[str, tuple[object, Support]]] = WeakKeyDictionary()


def support_of(space: Lagrange, name: str, bound: Reals, parts: list[Group] | None) -> Support:
    """Of the bound with this `name`. `parts` are those of `obstacle.on`. Collective."""
    known = _KNOWN.setdefault(space, {})
    source, support = known.get(name, (None, None))
    if parts is not None:
        if support is None or source is not parts:
            weights, integrals = _measures(space, parts)
            support = Support(weights, integrals, np.ones(space.layout.size, np.bool_))
            known[name] = parts, support
        return support
    applies = np.isfinite(bound)
    is_same = isinstance(source, np.ndarray) and np.array_equal(source, applies)
    if space.layout.total(float(not is_same)) or support is None:
        support = _support_of_nodes(space, applies)
        known[name] = applies, support
    return support


def nodes_in(space: Lagrange, rows: Nodes) -> Flags:
    """The nodes that any rank lists in `rows`."""
    marked = np.zeros(space.layout.size, np.bool_)
    marked[rows] = True
    space.layout.agree(marked, MPI.MAX)
    return marked


def _support_of_nodes(space: Lagrange, applies: Flags) -> Support:
    whole_domain = Support(space.weights, space.integrals, None)
    if not space.layout.total(float(not applies.all())):
        return whole_domain
    solid, apart = _solid_nodes(space, applies)
    if not space.total(apart):
        return whole_domain

    exterior, tdim = space.domain.exterior, space.mesh.topology.dim
    nodes = _nodes(space, exterior)
    is_bounded = applies[nodes].all(axis=1) & apart[nodes].any(axis=1)
    facets = [Group(exterior.dim, exterior.entities[is_bounded])]
    apart = apart & ~space.nodes_of(facets[0])
    facets.append(_entities(space, tdim - 1, applies, apart))
    layers = [facets]
    if tdim == 3:
        layers.append([_entities(space, 1, applies, apart & ~space.nodes_of(facets[1]))])

    # A node is measured by the highest dimension that has it. One that stands alone is taken for a
    # region that the mesh does not resolve.
    weights, integrals = space.weights, space.integrals
    thin = np.zeros(space.layout.size, np.bool_)
    for parts in layers:
        members = np.any([space.nodes_of(part) for part in parts], axis=0) & ~solid & ~thin
        thin_weights, thin_integrals = _measures(space, parts)
        weights = np.where(members, thin_weights, weights)
        integrals = np.where(members, thin_integrals, integrals)
        thin |= members
    return Support(weights, integrals, thin)


def _solid_nodes(space: Lagrange, applies: Flags) -> tuple[Flags, Flags]:
    """The nodes of the regions in which a bound applies, and its nodes that are apart from them.

    The ragged edge of a region is neither.
    """
    cells = space.V.dofmap.list[: cell_count(space.mesh)]
    bounded_nodes = applies[cells]
    is_whole = bounded_nodes.all(axis=1)
    whole, cut = cells[is_whole], cells[bounded_nodes.any(axis=1) & ~is_whole]
    # A cell in a corner can have all its nodes on the boundary, so a region needs an inner node.
    on_boundary = space.nodes_of(space.domain.exterior)
    solid = applies & ~on_boundary & ~nodes_in(space, cut)
    for _ in range(2):
        solid = nodes_in(space, whole[solid[whole].any(axis=1)])
    in_whole_cell = nodes_in(space, whole)
    ragged = nodes_in(space, whole[solid[whole].any(axis=1)])
    ragged |= nodes_in(space, cut[(solid | ragged)[cut].any(axis=1)])
    apart = applies & ~solid & ~ragged

    owned = slice(space.layout.owned)
    share_for_band = _BAND if space.total(apart & ~on_boundary) else 1.0
    if space.total((apart & in_whole_cell)[owned]) >= share_for_band * space.total(apart[owned]):
        return applies, np.zeros_like(apart)
    return solid, apart


def _entities(space: Lagrange, dim: int, applies: Flags, wanted: Flags) -> Group:
    """Those on which the bound applies and that have a `wanted` node, each once over all ranks."""
    cells = space.V.dofmap.list[: cell_count(space.mesh)]
    near = np.flatnonzero(wanted[cells].any(axis=1))
    local = np.arange(len(space.V.ufl_element().entity_closure_dofs[dim]))
    rows = np.column_stack([np.repeat(near, local.size), np.tile(local, near.size)])
    nodes = _nodes(space, Group(dim, rows))

    # Where a line turns a corner, the third side of a triangle can join two of its nodes.
    is_shortcut = np.zeros(len(rows), np.bool_)
    if space.mesh.topology.cell_name() == "triangle":
        sides = np.linalg.norm(space.x[nodes[:, 0]] - space.x[nodes[:, 1]], axis=1).reshape(-1, 3)
        whole = np.flatnonzero(applies[cells[near]].all(axis=1))
        is_shortcut[3 * whole + sides[whole].argmax(axis=1)] = True

    found = applies[nodes].all(axis=1) & wanted[nodes].any(axis=1)
    keys = np.sort(space.layout.numbers()[nodes[found]], axis=1)
    all_keys, all_shortcuts = zip(*space.comm.allgather((keys, is_shortcut[found])), strict=True)
    _, first, entity = np.unique(
        np.concatenate(all_keys), axis=0, return_index=True, return_inverse=True
    )
    kept = np.zeros(entity.size, np.bool_)
    kept[np.delete(first, entity[np.concatenate(all_shortcuts)])] = True
    start = sum(map(len, all_keys[: space.comm.rank]))
    return Group(dim, rows[found][kept[start : start + len(keys)]].astype(np.int32))


def _nodes(space: Lagrange, part: Group) -> Nodes:
    return entity_nodes(space.V.dofmap.list, space.V.ufl_element(), part.dim, part.entities)


def _measures(space: Lagrange, parts: list[Group]) -> tuple[Reals, Reals]:
    """The lumped measure of some parts, and the integrals of the basis functions over them."""
    weights = np.sum([space.lumped(part) for part in parts], axis=0)
    if space.degree == 1:
        return weights, weights
    shares = [integrate(space.V, part, lambda x: np.ones(x.shape[1])) for part in parts]
    return weights, space.collected(np.sum(shares, axis=0))
