"""Preparing a script's mesh to follow its curves when it is refined."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from obstacle.mesh.data import MeshData
from obstacle.mesh.files.ears import without_ears
from obstacle.mesh.files.entities import distinct, entity_vertices


def ready_for_curves(mesh: MeshData, degree: int, is_uniform: bool) -> MeshData:
    """For elements of this `degree`, and for uniform or only local refinement.

    Straight simplices get a node on each edge if the degree is 2, since a polygon's error would
    outweigh that of the elements. Those nodes are still to be moved onto the curves.
    """
    if not mesh.parts or mesh.order > 1 or mesh.cell not in ("triangle", "tetrahedron"):
        return mesh
    if degree == 1:  # local refinement halves the longest edges, and so removes ears by itself
        return without_ears(mesh) if is_uniform else mesh
    return _second_order(without_ears(mesh))


def _second_order(mesh: MeshData) -> MeshData:
    ends = entity_vertices(mesh, 1)
    first, edges = distinct(ends)
    return replace(
        mesh,
        points=np.concatenate([mesh.points, mesh.points[ends[first]].mean(axis=1)]),
        cells=np.hstack([mesh.cells, len(mesh.points) + edges.reshape(len(mesh.cells), -1)]),
        order=2,
    )
