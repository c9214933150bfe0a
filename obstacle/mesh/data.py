"""A mesh as plain arrays, before DOLFINx distributes it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from obstacle.mesh.charts import Part

type Points = NDArray[np.float64]
# Takes the points (n, gdim) of a refined mesh and the indices of those on its boundary,
# and moves them, in place, onto the exact shape.
type Snap = Callable[[Points, NDArray[np.integer]], None]


@dataclass(frozen=True)
class Group:
    """Cells, facets, edges or vertices that a mesh names or numbers.

    `entities` has a row (cell, local index) for each member, in Basix's numbering of the cell's
    sub-entities of dimension `dim`; the local index of a cell is 0. An entity that several cells
    share appears once. In this form refinement is a table look-up and needs no facet topology.
    """

    dim: int
    entities: NDArray[np.int32]
    name: str | None = None
    tag: int | None = None


class Fit(Enum):
    """How a mesh is related to the shape that its maker had in mind."""

    EXACT = auto()  # the shape has only straight sides
    CURVED = auto()  # it has curves, which refinement can follow
    UNKNOWN = auto()  # there is only the mesh, as in most files


@dataclass(frozen=True)
class MeshData:
    """Cells of one kind. Every point is used, and `cells` lists nodes in Basix's order."""

    cell: str  # interval, triangle, quadrilateral, tetrahedron or hexahedron
    points: Points  # (nodes, gdim)
    cells: NDArray[np.int64]  # (cells, nodes of a cell)
    order: int = 1  # of the geometry: 2 for curved cells, with all the Lagrange nodes
    groups: tuple[Group, ...] = ()
    notes: tuple[str, ...] = field(default=())  # what reading changed, for the user
    fit: Fit = Fit.UNKNOWN
    # A script's points, curves and surfaces, if they were asked for and some are curved; and for
    # each (dimension, index into `parts`) the entities on it, as in a Group.
    parts: tuple[Part, ...] = ()
    on_parts: Mapping[tuple[int, int], NDArray[np.int32]] = field(default_factory=dict)
