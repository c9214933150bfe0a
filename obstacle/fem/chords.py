"""How far a mesh's boundary nodes may lie from the curved boundary that the mesh stands for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from obstacle.compiled import Flags
from obstacle.fem.space import Lagrange
from obstacle.mesh.geometry import entity_nodes

_CREASE = 0.9  # the sine of a turn beyond which the boundary has a true corner


@dataclass(frozen=True)
class Chords:
    nodes: Flags  # boundary nodes inside a straight stretch, as refinement and degree 2 add them
    corners: Flags  # the other boundary nodes, which a mesh generator put on the true boundary
    sagitta: float  # a generous bound on the distance of a chord from its arc


def find_chords(space: Lagrange) -> Chords:
    """The curvature shows in the turn of the boundary facets from one to the next."""
    mesh, facets, layout = space.mesh, space.domain.exterior, space.layout
    on_boundary = space.nodes_of(facets)
    if facets.dim == 0:
        return Chords(np.zeros_like(on_boundary), on_boundary, 0.0)
    element = space.domain.linear.ufl_element()
    vertices = mesh.geometry.x[
        entity_nodes(mesh.geometry.dofmaps[0], element, facets.dim, facets.entities)
    ]
    edges = (vertices[:, 1 : facets.dim + 1] - vertices[:, :1]).swapaxes(1, 2)
    axes = np.linalg.qr(edges)[0]
    projectors = (axes @ axes.swapaxes(1, 2)).reshape(-1, 9)

    nodes = entity_nodes(space.V.dofmap.list, space.V.ufl_element(), facets.dim, facets.entities)
    sums = []
    for column in (np.ones(len(nodes)), np.linalg.norm(edges, axis=1).max(axis=1), *projectors.T):
        sums.append(1.0 * np.bincount(nodes.ravel(), column.repeat(nodes.shape[1]), layout.size))
        layout.accumulate(sums[-1])
        layout.update(sums[-1])
    count, *totals = np.array(sums)[:, on_boundary]
    length, *entries = totals / count
    spectra = np.linalg.eigvalsh(np.transpose(entries).reshape(-1, 3, 3))
    sines = np.sqrt(np.maximum(2 * (facets.dim - (spectra**2).sum(axis=1)), 0.0))
    # A chord of length h between turns of this angle lies h angle / 8 from its arc.
    unrefined = length * 2 ** len(space.domain.prolongations)
    sagitta = max(space.largest((unrefined * sines / 2)[(sines > 1e-5) & (sines < _CREASE)]), 0.0)

    on_chord = on_boundary.copy()
    if mesh.geometry.cmaps[0].degree == 1:  # a curved cell's arc is not quite the true one either
        on_chord[on_boundary] = spectra[:, -1] > 1 - 1e-10  # all its facets share a direction
    return Chords(on_chord, on_boundary & ~on_chord, sagitta)
