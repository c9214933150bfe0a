"""A simplex cut into equal pieces, with a cubic and a quadrature rule on each."""

from __future__ import annotations

from functools import cache, cached_property
from itertools import combinations_with_replacement, product

import numpy as np

from obstacle.backend import basix
from obstacle.compiled import Flags, Reals
from obstacle.fem.quadrature import rule
from obstacle.mesh.geometry import kuhn_simplices, lagrange, reference_nodes
from obstacle.mesh.layout import Numbers

SIMPLICES = ("point", "interval", "triangle", "tetrahedron")
_DEGREE = 3
_INSET = 1e-10  # data may be undefined just outside the mesh, where rounding could put a point


class Lattice:
    """Nodes and points are in barycentric coordinates. The weights sum to one."""

    def __init__(self, tdim: int, pieces: int) -> None:
        self.tdim, self.pieces, self._steps = tdim, pieces, pieces * _DEGREE
        self._grid = _grid(tdim, self._steps)
        self.nodes = self._grid / self._steps
        self.vertices = self.nodes.argmax(axis=0)
        corners = _grid(tdim, pieces)
        self._corners = corners[kuhn_simplices(corners[:, 1:], True)] / pieces
        self.points, self.weights = composite_rule(tdim, pieces)
        self.values, self.slopes = self.basis(self.points)

    def basis(self, points: Reals) -> tuple[Reals, Reals]:
        """The cubics' values (point, node) and reference gradients (axis, point, node)."""
        cell, tables = SIMPLICES[self.tdim], np.zeros((1 + self.tdim, len(points), len(self.nodes)))
        numbers = {tuple(node): k for k, node in enumerate(self._grid)}
        own = barycentric(reference_nodes(cell, _DEGREE))
        inverses = np.linalg.inv(self._corners)
        local = points @ inverses
        homes = local.min(axis=2).argmax(axis=0)
        for piece in np.unique(homes):
            rows, inverse = np.flatnonzero(homes == piece), inverses[piece]
            nodes = np.rint(own @ self._corners[piece] * self._steps).astype(int)
            table = lagrange(cell, _DEGREE).tabulate(1, local[piece, rows, 1:].copy())
            table[1:] = np.tensordot(inverse[1:, 1:] - inverse[0, 1:], table[1:], 1)
            tables[:, rows[:, None], [numbers[tuple(node)] for node in nodes]] = table
        return tables[0], tables[1:]

    def on(self, entity: tuple[int, ...]) -> Numbers:
        """The nodes on the entity with these vertices, in its own lattice's order."""
        nodes = np.flatnonzero(self._grid[:, entity].sum(axis=1) == self._steps)
        return nodes[np.lexsort(self._grid[nodes][:, (*entity[1:], entity[0])].T[::-1])]

    @cached_property
    def cubic_nodes(self) -> Numbers | slice:
        """The nodes of a single cubic on the whole simplex, in the order of its own lattice."""
        if self.pieces == 1:
            return slice(None)
        return np.flatnonzero((self._grid % self.pieces == 0).all(axis=1))

    def inset(self, entity: tuple[int, ...]) -> Reals:
        """The reference coordinates of those nodes, a hair inside the entity."""
        nodes = self.nodes[self.on(entity)] * (1 - _INSET)
        nodes[:, entity] += _INSET / len(entity)
        return nodes[:, 1:]

    def is_rough(self, departure: Reals, share: float, noise: float) -> Flags:
        """The cells in which no quadratic explains this share of the nodal values."""
        rest = self._beyond_quadratics @ departure
        squares = [np.einsum("ij,ij->j", each, each) for each in (rest, departure)]
        return np.asarray(squares[0] > share**2 * squares[1] + noise**2)

    @cached_property
    def _beyond_quadratics(self) -> Reals:
        pairs = list(combinations_with_replacement(range(self.tdim + 1), 2))
        return np.asarray(np.linalg.svd(self.nodes[:, pairs].prod(axis=2))[0][:, len(pairs) :].T)


lattice = cache(Lattice)


@cache
def extension(grid: Lattice, entity: tuple[int, ...]) -> Reals:
    """From values on an entity, zero on its rim, to the whole cell.

    They are carried along rays to the opposite entity and fade quadratically, which turns an
    edge's parabola into the usual bubble. On a shared facet, two cells get the same function.
    """
    projected = np.zeros_like(grid.nodes)
    projected[:, entity] = grid.nodes[:, entity]
    share = projected.sum(axis=1, keepdims=True)
    values = grid.basis(projected / np.where(share > 0, share, 1.0))[0]
    return np.asarray(share**2 * values[:, grid.on(entity)])


@cache
def composite_rule(dim: int, pieces: int) -> tuple[Reals, Reals]:
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    corners = _grid(dim, pieces)
    points, weights = rule(SIMPLICES[dim], 4)
    points = barycentric(points) @ corners[kuhn_simplices(corners[:, 1:], True)] / pieces
    weights = np.tile(weights, len(points))
    return points.reshape(-1, dim + 1), weights / weights.sum()


def entity_rule(grid: Lattice, entity: tuple[int, ...]) -> tuple[Reals, Reals]:
    """On an entity, in the cell's barycentric coordinates."""
    points, weights = composite_rule(len(entity) - 1, grid.pieces)
    return points @ np.eye(grid.tdim + 1)[list(entity)], weights


def entities(tdim: int, dim: int) -> list[tuple[int, ...]]:
    """Their vertices, in Basix's order."""
    return list(map(tuple, basix.topology(basix.CellType[SIMPLICES[tdim]])[dim]))


def opposite(facet: tuple[int, ...]) -> int:
    return sum(range(len(facet) + 1)) - sum(facet)


def barycentric(points: Reals) -> Reals:
    return np.column_stack([1 - points.sum(axis=1), points])


def _grid(dim: int, steps: int) -> Numbers:
    nodes = [node for node in product(range(steps + 1), repeat=dim) if sum(node) <= steps]
    return np.array([(steps - sum(node), *node) for node in nodes])
