"""Some nodes of a mesh with the cells between them, and least-squares fits around each node."""

from __future__ import annotations

import math
from itertools import combinations_with_replacement, permutations

import numpy as np
from scipy import sparse

from obstacle.backend import MPI
from obstacle.compiled import Flags, Reals
from obstacle.fem.bound_support import nodes_in
from obstacle.fem.space import Lagrange
from obstacle.mesh.geometry import cell_count
from obstacle.mesh.layout import Layout, Traffic, ranges_of

_REWEIGHTINGS = 2
_BEST_FIT = 1e-3  # a node's weight stops growing once this share of its data is unexplained
# Between these shares of explained data, a fit goes from being dropped to being used in full.
_TRUSTED = 0.5, 0.8
_RIDGE = 1e-9  # settles the coefficients that the data leave open


class Patch:
    """The cells that have a marked node. Arrays have one entry, or column, for each of their nodes.

    Neighbours count once for each cell that they share. Sums over them are therefore sums over
    cells, and do not depend on how the ranks share those.
    """

    def __init__(self, space: Lagrange, marked: Flags) -> None:
        layout, all_cells = space.layout, space.V.dofmap.list[: cell_count(space.mesh)]
        is_taken = marked[all_cells].any(axis=1)
        self.cell_numbers = np.flatnonzero(is_taken)
        cells = all_cells[self.cell_numbers]
        uses = np.bincount(cells.ravel(), minlength=layout.size)
        layout.agree(uses, MPI.SUM)
        self.nodes = np.flatnonzero(uses[: len(space.x)])
        # Whether all of a node's cells belong to the patch.
        self.is_surrounded = ~nodes_in(space, all_cells[~is_taken])[self.nodes]
        local = np.zeros(layout.size, np.int32)
        local[self.nodes] = np.arange(self.nodes.size)
        self.cells = local[cells]
        self.x = np.ascontiguousarray(space.x[self.nodes, : space.mesh.geometry.dim].T)
        self.tdim, self.comm = space.mesh.topology.dim, space.comm

        owned = int(np.searchsorted(self.nodes, layout.owned))
        ranges = ranges_of(space.comm, owned)
        numbers = local + ranges[space.comm.rank]
        layout.update(numbers)
        self._ranges, self._ghosts = ranges, numbers[self.nodes[owned:]]
        self._layouts: dict[int, Layout] = {}

        ends = np.array(list(permutations(range(cells.shape[1]), 2)))
        pairs = self.cells[:, ends[:, 0]].ravel(), self.cells[:, ends[:, 1]].ravel()
        shape = self.nodes.size, self.nodes.size
        self._neighbours = sparse.csr_array((np.ones(pairs[0].size), pairs), shape=shape)

    def combined(self, shares: Reals, operation: MPI.Op = MPI.SUM) -> Reals:
        """The result of an `operation` on all ranks' `shares` (..., node), in one exchange."""
        comm, ranges, ghosts = self.comm, self._ranges, self._ghosts
        if comm.size == 1:
            return np.ascontiguousarray(shares)
        if (width := math.prod(shares.shape[:-1])) not in self._layouts:
            entries = (width * ghosts[:, None] + np.arange(width)).ravel()
            self._layouts[width] = Layout(comm, width * ranges, entries, Traffic())
        by_node = np.moveaxis(shares, -1, 0).copy()
        self._layouts[width].agree(by_node.reshape(-1), operation)
        return np.ascontiguousarray(np.moveaxis(by_node, 0, -1))

    def neighbour_sums(self, table: Reals) -> Reals:
        """Of each row of `table`, over a node's neighbours."""
        return self.combined((self._neighbours @ table.T).T)

    def neighbour_mean(self, values: Reals) -> Reals:
        sums, counts = self.neighbour_sums(np.array([values, np.ones_like(values)]))
        return np.asarray(sums / counts)

    def neighbour_maximum(self, values: Reals) -> Reals:
        """Over a node and its neighbours."""
        greatest, in_cells = values.copy(), values[self.cells].max(axis=1)
        for corner in self.cells.T:
            np.maximum.at(greatest, corner, in_cells)
        return self.combined(greatest, MPI.MAX)

    def edges(self, usable: Flags) -> Edges:
        """From each `usable` node to its usable neighbours."""
        return Edges(self, self._neighbours, usable)


class Edges:
    """Arrays have one entry, or column, for each edge."""

    def __init__(self, patch: Patch, neighbours: sparse.csr_array, usable: Flags) -> None:
        self._patch = patch
        starts = np.repeat(np.arange(usable.size), np.diff(neighbours.indptr))
        kept = usable[starts] & usable[neighbours.indices]
        self._starts, self._ends = starts[kept], neighbours.indices[kept].astype(np.intp)
        offsets = np.searchsorted(self._starts, np.arange(usable.size + 1))
        # Its product with values on the edges is their sum around each node.
        self._around = sparse.csr_array(
            (neighbours.data[kept], np.arange(self._ends.size), offsets),
            shape=(usable.size, self._ends.size),
        )
        self.vectors = self.differences(patch.x)
        self._spread = self._products(self.vectors, self.vectors)
        self._inverse_spread = _inverse(self._spread, patch.tdim)

    def off_tangent(self) -> Reals:
        """On a surface, how far each edge leaves the tangent plane at its start."""
        projectors = np.einsum("abn,bcn->acn", self._spread, self._inverse_spread)
        tangential = np.einsum("abe,be->ae", projectors[..., self._starts], self.vectors)
        return np.asarray(np.linalg.norm(self.vectors - tangential, axis=0))

    def differences(self, values: Reals) -> Reals:
        return values.take(self._ends, axis=-1) - values.take(self._starts, axis=-1)

    def gradient(self, differences: Reals) -> Reals:
        """Of the linear function that fits best around each node: (axis, node)."""
        moments = self._products(self.vectors, differences[None])[:, 0]
        return np.asarray(np.einsum("abn,bn->an", self._inverse_spread, moments))

    def fit(
        self,
        features: Reals,
        data: Reals,
        precision: Reals | float,
        rings: int,
        doubt: Reals | None = None,
    ) -> tuple[Reals, Reals]:
        """Coefficients (feature, node) with which the `features` explain the `data` on the edges,
        and how well they do so at each node and around it, from 0 to 1.

        Every node has a linear function of its own besides, and shares the coefficients with so
        many `rings` of neighbours. A node counts inversely to its squared misfit, so those on a
        kink or a jump hardly count. `precision` is the size of data that mean nothing at a node,
        and `doubt` that of features that mean nothing on an edge. Where the features explain too
        little, the coefficients are zero.
        """
        count, columns = len(features), np.vstack([features, data])
        moments = self._products(self.vectors, columns)
        slopes = np.einsum("abn,bkn->akn", self._inverse_spread, moments)
        # The normal equations, after the linear function has been eliminated.
        gram = self._products(columns, columns)
        before = np.trace(gram[:-1, :-1])
        gram -= np.einsum("akn,aln->kln", moments, slopes)
        # With too few neighbours, the linear function takes everything and leaves only rounding.
        gram *= np.trace(gram[:-1, :-1]) > 1e-4 * before
        if doubt is not None:
            gram[range(count), range(count)] += self._products(doubt[None], doubt[None])[0]
        upper = np.triu_indices(count + 1)
        misfit = np.maximum(gram[-1, -1], 0.0)
        least_misfit = _BEST_FIT * misfit + np.maximum(precision**2, 1e-200)
        for _ in range(1 + _REWEIGHTINGS):
            pooled = gram[upper] / (misfit + least_misfit)
            for _ in range(rings):
                pooled += self._patch.neighbour_sums(pooled) / 6
            equations = np.empty_like(gram)
            equations[upper] = equations[upper[::-1]] = pooled
            coefficients = _solve(equations[:-1, :-1], equations[:-1, -1])
            errors = np.vstack([coefficients, np.full(misfit.size, -1.0)])
            misfit = np.maximum(np.einsum("kn,kln,ln->n", errors, gram, errors), 0.0)
        explained = (coefficients * equations[:-1, -1]).sum(axis=0)
        share = explained / np.maximum(equations[-1, -1], 1.0)
        typical = np.maximum(self._patch.neighbour_mean(gram[-1, -1]), gram[-1, -1])
        own_share = 1 - misfit / np.maximum(typical, least_misfit)
        return coefficients * _trust(share), _trust(np.minimum(share, own_share))

    def _products(self, first: Reals, second: Reals) -> Reals:
        """The sums around each node of each row of `first` times each row of `second`."""
        sums = np.empty((len(first), len(second), self._around.shape[0]))
        for k, m in np.ndindex(sums.shape[:2]):
            is_known = first is second and m < k
            sums[k, m] = sums[m, k] if is_known else self._around @ (first[k] * second[m])
        return self._patch.combined(sums)


def symmetric_pairs(size: int) -> list[tuple[int, int]]:
    """The independent entries of a symmetric matrix."""
    return list(combinations_with_replacement(range(size), 2))


def _trust(explained_share: Reals) -> Reals:
    return np.interp(explained_share, _TRUSTED, (0.0, 1.0))


def _inverse(matrices: Reals, rank: int) -> Reals:
    """Of positive semidefinite matrices (row, column, node). On a surface, that of their tangential
    part, which has this `rank`."""
    size, _, count = matrices.shape
    if rank == size:
        units = np.broadcast_to(np.eye(size)[..., None], (size, size, count))
        return np.array([_solve(matrices, unit) for unit in units])
    values, vectors = np.linalg.eigh(matrices.transpose(2, 0, 1))
    values, vectors = values[:, -rank:], vectors[:, :, -rank:]
    values = np.where(values > _RIDGE * values[:, -1:], values, np.inf)
    return np.asarray(np.einsum("nak,nk,nbk->abn", vectors, 1 / values, vectors))


def _solve(matrices: Reals, right_sides: Reals) -> Reals:
    """Gaussian elimination at all nodes at once, for positive semidefinite matrices."""
    matrices, solution, size = matrices.copy(), right_sides.copy(), len(right_sides)
    trace = np.abs(np.trace(matrices))
    for k in range(size):
        matrices[k, k] += _RIDGE * (matrices[k, k] + 1e-4 * trace) + (trace == 0)
    for k in range(size - 1):
        factors = matrices[k + 1 :, k] / matrices[k, k]
        matrices[k + 1 :, k + 1 :] -= factors[:, None] * matrices[k, k + 1 :]
        solution[k + 1 :] -= factors * solution[k]
    for k in reversed(range(size)):
        solution[k] -= (matrices[k, k + 1 :] * solution[k + 1 :]).sum(axis=0)
        solution[k] /= matrices[k, k]
    return solution
