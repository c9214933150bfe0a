"""Telling cells and their sub-entities apart by their vertices."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from obstacle.mesh.data import MeshData
from obstacle.mesh.files import reference
from obstacle.mesh.files.source import Indices


def row_keys(rows: Indices) -> Indices:
    """One number for each set of vertices, rising in the lexicographic order of the sets."""
    columns = list(rows.T)
    for a, b in combinations(range(len(columns)), 2):  # NumPy is slow to sort many short rows
        columns[a], columns[b] = (
            np.minimum(columns[a], columns[b]),
            np.maximum(columns[a], columns[b]),
        )
    base = int(columns[-1].max(initial=0)) + 1
    keys, bound = columns[0], base
    for column in columns[1:]:
        if bound * base >= 2**63:
            keys, bound = np.unique(keys, return_inverse=True)[1], len(keys)
        keys, bound = keys * base + column, bound * base
    return keys


def distinct(rows: Indices) -> tuple[Indices, Indices]:
    """The first row with each set of vertices, and for each row the number of its set."""
    keys = row_keys(rows)
    order = np.argsort(keys)
    new = np.diff(keys[order], prepend=-1) != 0
    ids = np.empty_like(order)
    ids[order] = np.cumsum(new) - 1
    return np.minimum.reduceat(order, np.flatnonzero(new)), ids


def entity_vertices(mesh: MeshData, dim: int, entities: Indices | None = None) -> Indices:
    """The vertices of the given (cell, local index) pairs, or of all such pairs in turn."""
    table = np.array(reference.topology(mesh.cell)[dim])
    if entities is None:
        return mesh.cells[:, table].reshape(-1, table.shape[1])
    return mesh.cells[entities[:, :1], table[entities[:, 1]]]


def entities_within(mesh: MeshData, dim: int, marked: np.ndarray) -> Indices:
    """The (cell, local index) of each entity whose vertices are all marked, once each."""
    table = np.array(reference.topology(mesh.cell)[dim])
    found = np.argwhere(marked[mesh.cells][:, table].all(axis=2))
    if dim == reference.dimension(mesh.cell):
        return found
    return found[np.sort(distinct(entity_vertices(mesh, dim, found))[0])]


def facet_numbers(mesh: MeshData) -> Indices:
    """A number for each (cell, local facet), shared by the cells that meet there."""
    facets = entity_vertices(mesh, reference.dimension(mesh.cell) - 1)
    return distinct(facets)[1].reshape(len(mesh.cells), -1)


def is_exterior(facets: Indices) -> np.ndarray:
    """Which of `facet_numbers` belong to one cell only."""
    exterior: np.ndarray = np.bincount(facets.ravel())[facets] == 1
    return exterior
