"""The slivers between a mesh's facets and the curves or surfaces that they stand for."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from obstacle.backend import basix
from obstacle.compiled import Reals
from obstacle.mesh.charts import Chart
from obstacle.mesh.domain import Domain
from obstacle.mesh.geometry import cell_count, chunks, entity_nodes, lagrange


def sliver_volumes(domain: Domain) -> Reals:
    """The volume of the slivers at each owned cell of a simplex mesh.

    The cells of a shell or a wire lie on the outline themselves, tilted against it by an angle.
    Lengths in such a cell are wrong by the angle's square, so it counts with its own size times
    the angle's fourth power.
    """
    assert domain.outline is not None
    mesh, tdim = domain.mesh, domain.mesh.topology.dim
    x, cells = mesh.geometry.x, mesh.geometry.dofmaps[0][: cell_count(mesh)]
    order = mesh.geometry.cmaps[0].degree
    element = lagrange(mesh.topology.cell_name(), order)
    volumes = np.zeros(len(cells))
    for dim, index, entities in domain.outline.members():
        chart = domain.outline.parts[index]
        if dim < tdim - 1 or not isinstance(chart, Chart):
            continue
        nodes = x[entity_nodes(cells, element, dim, entities)]
        sizes, gaps = _sizes(nodes[:, : dim + 1]), _mean_distances(chart, nodes, order)
        if dim == tdim:
            angles = 4 * gaps / sizes ** (1 / dim)
            np.add.at(volumes, entities[:, 0], sizes * angles**4)
        else:
            np.add.at(volumes, entities[:, 0], sizes * gaps)
    return volumes


def cell_volumes(mesh: Any) -> Reals:
    """Of the owned cells of a simplex mesh, as if they were straight."""
    x, corners = mesh.geometry.x, mesh.geometry.dofmaps[0][:, : mesh.topology.dim + 1]
    volumes = np.empty(cell_count(mesh))
    for part in chunks(len(volumes)):
        volumes[part] = _sizes(x[corners[part]])
    return volumes


def _sizes(corners: Reals) -> Reals:
    """The lengths, areas or volumes of simplices, from their corners (simplex, corner, xyz)."""
    edges = corners[:, 1:] - corners[:, :1]
    squares = np.abs(np.linalg.det(edges @ edges.mT))
    return np.asarray(np.sqrt(squares) / math.factorial(edges.shape[1]))


def _mean_distances(chart: Chart, nodes: Any, order: int) -> Reals:
    """From the chart to each edge or triangle with these nodes (entity, node, xyz)."""
    cell = ("interval", "triangle")[chart.dim - 1]
    # The distance is about a polynomial, of one degree more than the entity.
    where, weights = basix.make_quadrature(basix.CellType[cell], 2 if order == 1 else 6)
    points = lagrange(cell, order).tabulate(0, where)[0] @ nodes
    distances = chart.distances(points.reshape(-1, 3)).reshape(len(nodes), -1)
    return np.asarray(distances @ weights / np.sum(weights))
