"""The connected parts of a mesh that have no boundary value, and can move by a constant."""

from __future__ import annotations

import numpy as np

from obstacle.backend import MPI
from obstacle.compiled import Flags, Indices, Reals, kernel
from obstacle.mesh.layout import Layout, Numbers
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.matrix import SparseMatrix

_BALANCED = 1e-10  # a load whose total is a smaller share of its size has none


class FloatingParts:
    """Arrays over the parts are the same on all ranks."""

    def __init__(self, layout: Layout, labels: Numbers, weights: Reals) -> None:
        """`labels` name each node's part, or are -1. `weights` is the lumped measure."""
        self._layout = layout
        self.nodes = np.flatnonzero(labels >= 0)
        names = np.unique(np.concatenate(layout.comm.allgather(np.unique(labels[self.nodes]))))
        self.count, self._part = names.size, np.searchsorted(names, labels[self.nodes])
        self._weights = weights
        self.is_whole_mesh = self.count == 1 and not layout.total(labels.size - self.nodes.size)

    @classmethod
    def find(cls, matrix: SparseMatrix, dirichlet: Flags, weights: Reals) -> FloatingParts | None:
        labels = _components(matrix, dirichlet)
        if matrix.layout.greatest(float(labels.max(initial=-1))) < 0:
            return None
        return cls(matrix.layout, labels, weights)

    def sums(self, f: Reals) -> Reals:
        """Of a functional, over each part."""
        if self.count == 1:  # pairwise, which rounds far less
            return np.asarray(self._layout.total(f[self.nodes].sum(keepdims=True)))
        return np.asarray(
            self._layout.total(1.0 * np.bincount(self._part, f[self.nodes], self.count))
        )

    def floors_and_lids(self, bounds: Bounds) -> tuple[Reals, Reals]:
        """Each part's highest lower bound and lowest upper bound; infinite where it has none."""
        lids = -self.greatest(None if bounds.upper is None else -bounds.upper)
        return self.greatest(bounds.lower), lids

    def greatest(self, x: Reals | None) -> Reals:
        """In each part; minus infinity for None."""
        values = np.full(self.count, -np.inf)
        if x is not None:
            np.maximum.at(values, self._part, x[self.nodes])
        return np.asarray(self._layout.total(values, MPI.MAX))

    def at_nodes(self, values: Reals, elsewhere: float = 0.0) -> Reals:
        x = np.full(self._layout.size, elsewhere)
        x[self.nodes] = values[self._part]
        return x

    def shares(self, absorption: Reals | None) -> Reals:
        """A functional that sums to one over each part, for `set_sums`.

        It follows the reaction where there is one. A huge reaction has a huge rounding error, which
        would move the nodes that have a small one.
        """
        density = self._weights
        if absorption is not None:
            has_reaction = self.at_nodes(self.have_reaction(absorption).astype(np.float64)) > 0
            density = np.where(has_reaction, np.abs(absorption), density)
        return density / self.at_nodes(self.sums(density), 1.0)

    def set_sums(self, f: Reals, sums: Reals, shares: Reals | None = None) -> None:
        """Add a multiple of `shares`, or of an even density, to each part of `f`, so that it has
        these sums."""
        shares = self.shares(None) if shares is None else shares
        f += shares * self.at_nodes(sums - self.sums(f))

    def net_loads(self, load: Reals, absorption: Reals | None) -> Reals:
        """The total load on each part. Without a reaction, one within rounding of zero is zero."""
        net = self.sums(load)
        is_noise = np.abs(net) <= _BALANCED * self.sums(np.abs(load))
        return np.where(is_noise & ~self.have_reaction(absorption), 0.0, net)

    def have_reaction(self, absorption: Reals | None) -> Flags:
        if absorption is None:
            return np.zeros(self.count, np.bool_)
        return self.sums(np.abs(absorption)) > 0


def _components(matrix: SparseMatrix, held: Flags) -> Numbers:
    layout = matrix.layout
    roots = np.arange(layout.size, dtype=np.uint32)
    _join(*matrix.csr[:2], roots)
    labels = np.where(held, -1, layout.numbers())
    while True:
        least = labels.copy()
        np.minimum.at(least, roots, labels)
        labels = least[roots]
        before = labels.copy()
        layout.agree(labels, MPI.MIN)
        if not layout.total(float((labels != before).any())):
            return labels


@kernel
def _join(starts: Indices, columns: Indices, roots: Indices) -> None:
    """Union-find: point each node at the lowest node that it is connected to."""
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            a, b = roots[i], roots[columns[k]]
            while a != b:
                high, low = max(a, b), min(a, b)
                a, b = roots[high], low
                roots[high] = min(a, low)
                if a == high:
                    break
    for i in range(roots.size):
        roots[i] = roots[roots[i]]
