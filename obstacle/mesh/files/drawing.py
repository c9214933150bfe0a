"""What a Gmsh script has drawn, copied out of Gmsh so that refinement can follow it."""

from __future__ import annotations

from collections.abc import Iterator

import gmsh
import numpy as np

from obstacle.mesh.charts import FIXED, Array, Chart, Flat, Parametrisation, Part, lattice, rounding
from obstacle.mesh.data import Fit
from obstacle.mesh.files import reference
from obstacle.mesh.files.msh import element_type
from obstacle.mesh.files.raw import Block, Numbering, RawMesh

_SAMPLES = {1: 1025, 2: 33}  # along each parameter, to tell whether an entity is flat
_CHECKED_NODES = 500  # of each entity
_ON_CHART = 0.01  # of an element's size: CAD files leave small gaps between their faces


def add_drawing(raw: RawMesh, with_charts: bool) -> None:
    """Say in `raw`, the mesh that Gmsh has just saved, how it fits the model that is still open.

    With `with_charts`, a model with curves is also copied, into `raw.parts`.
    """
    tdim = max((block.dim for block in raw.blocks), default=0)
    is_in_plane = np.abs(raw.points[:, 2]).max(initial=0.0) <= 1e-13 * np.ptp(raw.points)
    dims = range(min(tdim, 1 if is_in_plane else 2) + 1)
    entities: list[tuple[int, int]] = [
        entity for dim in dims for entity in gmsh.model.getEntities(dim)
    ]
    position = Numbering(raw.node_numbers, "node")

    is_known = all(_has_shape(*entity) for entity in gmsh.model.getEntities())
    curved = {}
    for entity in entities:
        is_plain = entity[0] == 0 or gmsh.model.getType(*entity) in ("Line", "Plane")
        if is_plain or not _has_shape(*entity):
            continue
        if (blocks := list(_elements(*entity, position))) and not _is_flat(*entity):
            curved[entity] = blocks
    raw.fit = Fit.UNKNOWN if not is_known else Fit.CURVED if curved else Fit.EXACT
    if not (curved and with_charts):
        return

    fixed: list[Block] = []
    raw.parts.append((FIXED, fixed))
    for entity in entities:
        blocks = curved.get(entity) or list(_elements(*entity, position))
        part: Part | None = None
        if entity in curved:
            part = _chart(*entity, raw.points[blocks[0].nodes])
            raw.fit = Fit.UNKNOWN if part is None else raw.fit
        elif blocks and entity[0] == 2 and _has_shape(*entity):
            part = _plane(raw.points[blocks[0].nodes].reshape(-1, 3))
        if part is None:
            fixed += blocks
        else:
            raw.parts.append((part, blocks))


def _has_shape(dim: int, tag: int) -> bool:
    """Not so if Gmsh itself has only the entity's elements, as those of a merged mesh."""
    return not gmsh.model.getType(dim, tag).startswith(("Discrete", "Partition", "Boundary layer"))


def _elements(dim: int, tag: int, position: Numbering) -> Iterator[Block]:
    """The vertices of an entity's elements, as far as Gmsh has saved them."""
    codes, _, node_lists = gmsh.model.mesh.getElements(dim, tag)
    for code, nodes in zip(codes, node_lists, strict=True):
        cell, size = element_type(code)
        vertices = nodes.astype(np.int64).reshape(-1, size)[:, reference.vertex_order(cell)]
        is_saved = position.knows(vertices).all(axis=1)
        if is_saved.any():
            yield Block(cell, position(vertices[is_saved]))


def _parametrisation(dim: int, tag: int) -> Parametrisation:
    scale = gmsh.option.getNumber("Mesh.ScalingFactor")  # Gmsh applies it as it saves

    def points(parameters: Array) -> Array:
        return np.asarray(scale * gmsh.model.getValue(dim, tag, parameters.ravel()).reshape(-1, 3))

    return points


def _is_flat(dim: int, tag: int) -> bool:
    """Whether the entity is straight or plane, though it is not drawn as a line or a plane."""
    bounds = zip(*gmsh.model.getParametrizationBounds(dim, tag), strict=True)
    parameters = lattice([np.linspace(low, high, _SAMPLES[dim]) for low, high in bounds])
    points = _parametrisation(dim, tag)(parameters)
    offsets = points - points.mean(axis=0)
    normals = np.linalg.svd(offsets, full_matrices=False).Vh[dim:]
    return bool(np.abs(offsets @ normals.T).max() <= 100 * rounding(points))


def _chart(dim: int, tag: int, corners: Array) -> Chart | None:
    """None if the elements with these `corners` are not on it, as when a script has moved them."""
    chart = Chart.fit(_parametrisation(dim, tag), *gmsh.model.getParametrizationBounds(dim, tag))
    corners = corners[:: len(corners) // _CHECKED_NODES + 1]
    sizes = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
    if not np.isfinite(chart.coefficients).all():
        return None
    return chart if (chart.distances(corners[:, 0]) <= _ON_CHART * sizes).all() else None


def _plane(points: Array) -> Flat:
    """Its directions have exact zeros where the plane is normal to an axis."""
    normal = np.linalg.svd(points - points.mean(axis=0), full_matrices=False).Vh[2]
    normal[np.abs(normal) < 1e-12] = 0.0
    first = np.cross(np.eye(3)[np.abs(normal).argmin()], normal)
    first /= np.linalg.norm(first)
    return Flat(np.array([first, np.cross(normal, first)]))
