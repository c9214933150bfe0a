"""Cubics on a simplex in Bernstein's basis, where a cubic lies between its coefficients."""

from __future__ import annotations

import math
from functools import cache, cached_property
from itertools import product

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.lattice import lattice
from obstacle.estimation.subdivision import Pieces

_MARGIN = 1.1  # on a greatest value that is found on a fine lattice


class Cubics:
    """Coefficients are (node, simplex), in the order of the nodes of `lattice(dimension, 1)`."""

    def __init__(self, dimension: int) -> None:
        self.grid = grid = lattice(dimension, 1)
        self.nodes, powers = grid.nodes, np.rint(3 * grid.nodes).astype(int)
        multinomials = [6 / math.prod(map(math.factorial, row)) for row in powers]
        self.to_values = multinomials * (grid.nodes[:, None] ** powers).prod(axis=2)
        self.from_values = np.linalg.inv(self.to_values)
        self.slopes = grid.slopes @ self.to_values  # (axis, quadrature point, node)
        self.hat_means = (grid.weights * grid.points.T) @ grid.values @ self.to_values
        # A node is a triple of vertices, in any order.
        numbers, width = {tuple(row): k for k, row in enumerate(powers)}, dimension + 1
        triples = product(range(width), repeat=3)
        self._nodes_of_triples = [numbers[tuple(np.bincount(t, minlength=width))] for t in triples]
        self._triples = [self._nodes_of_triples.index(k) for k in range(len(powers))]

    def restricted(self, coefficients: Reals, pieces: Pieces) -> Reals:
        """From the pieces' owners to the pieces, by the polar form."""
        if (corners := pieces.barycentric) is None:
            return coefficients
        count, width = len(pieces), pieces.width
        form = coefficients.T[:, self._nodes_of_triples]
        for _ in range(3):
            form = (corners @ form.reshape(count, width, width**2)).swapaxes(1, 2)
        return np.ascontiguousarray(form.reshape(count, width**3)[:, self._triples].T)

    @cached_property
    def interpolation_errors(self) -> tuple[float, float]:
        """A function less its interpolant, and that difference's derivative along a chord, are at
        most these multiples of its fourth Taylor coefficient (Ciarlet and Wagschal).

        The second is a root mean square over the simplex.
        """
        fine = lattice(self.grid.tdim, 4)
        factors = []
        for points in (fine.nodes, fine.points):
            values, slopes = self.grid.basis(points)
            remainders = (np.abs(points[:, None] - self.nodes).sum(axis=2) / 2) ** 4
            slopes = np.concatenate([np.zeros_like(slopes[:1]), slopes])
            along_edges = (np.abs(slopes[:, None] - slopes) * remainders).sum(axis=3)
            factors.append(
                ((np.abs(values) * remainders).sum(axis=1), along_edges.max(axis=(0, 1)))
            )
        height, slope = factors[0][0].max(), math.sqrt(fine.weights @ factors[1][1] ** 2)
        return _MARGIN * float(height), _MARGIN * slope


cubics = cache(Cubics)
