"""Batches of cells, their geometry, and data at their points.

Here an array's last axis is the cell, and the one before it the point. Either may have
length one, for what is constant. Vectors and tensors are in the reference cell's coordinates.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from obstacle.compiled import IndexTable, Reals, RealTable, kernel
from obstacle.fem.sampling import Field, is_ufl
from obstacle.mesh.data import Group
from obstacle.mesh.domain import Domain
from obstacle.mesh.geometry import cell_count, coordinate_element

_BATCH = 1 << 16  # points at a time


@dataclass(frozen=True)
class Frame:
    jacobian: Reals  # (axis, reference axis, point, cell)
    metric: Reals  # the products of the reference coordinates' gradients
    measure: Reals  # over the reference cell's

    @cached_property
    def gradients(self) -> Reals:
        """Of the reference coordinates: (reference axis, axis, point, cell)."""
        return np.asarray(np.einsum("ij...,kj...->ik...", self.metric, self.jacobian))

    def pulled_back(self, entries: list[Reals]) -> Reals:
        """A scalar, or a tensor row by row, as it acts on reference gradients."""
        if len(entries) == 1:
            return self.metric * entries[0]
        size = len(self.jacobian)
        tensor = np.array(np.broadcast_arrays(*entries))
        tensor = tensor.reshape(size, size, *tensor.shape[1:])
        half = np.einsum("ik...,kl...->il...", self.gradients, tensor)
        return np.asarray(np.einsum("il...,jl...->ij...", half, self.gradients))


class Points:
    """Points of the reference cell."""

    def __init__(self, domain: Domain, reference: Reals) -> None:
        self.domain, self.reference = domain, np.ascontiguousarray(reference)
        tables = coordinate_element(domain.mesh).tabulate(1, self.reference)[..., 0]
        tables[np.abs(tables) < 1e-14] = 0.0
        self.basis, slopes = tables[0], tables[1:]
        is_affine = tables.shape[2] == len(slopes) + 1
        self.slopes = slopes[:, :1] if is_affine else slopes
        # Measured from a node of their own facet, points keep a coordinate that is constant on it.
        self.origin = int(self.basis.sum(axis=0).argmax())

    def sampler(self, field: Field) -> Callable[..., Reals]:
        """It takes a batch, and u at the points if the data use it. Making it is collective."""
        if isinstance(field.data, float):
            return lambda batch, u=None: np.full((1, 1), field.data)
        if is_ufl(field.data):
            evaluate = field.in_cells(self.domain, self.reference)
            return lambda batch, u=None: evaluate(batch.cells).T
        if isinstance(field.data, dict):
            return self._by_region(field)

        def sample(batch: Batch, u: Reals | None = None) -> Reals:
            x, known = batch.positions(self), field if u is None else replace(field, u=u)
            return known.at_points(x.reshape(3, -1), slice(None)).reshape(x.shape[1:])

        return sample

    def _by_region(self, field: Field) -> Callable[..., Reals]:
        choice, fields = field.regions(self.domain)
        samplers = [self.sampler(each) for each in fields]
        numbers = np.array([f.data if isinstance(f.data, float) else np.nan for f in fields])
        are_numbers = not np.isnan(numbers).any()

        def sample(batch: Batch, u: Reals | None = None) -> Reals:
            regions = choice[batch.cells]
            if are_numbers:
                return numbers[regions][None]
            values = np.empty((len(self.reference), len(regions)))
            for k in np.unique(regions):
                some = regions == k
                values[:, some] = samplers[k](batch[some], None if u is None else u[:, some])
            return values

        return sample


class Batch:
    def __init__(self, cells: Any, nodes: Reals) -> None:
        self.cells, self.nodes = cells, nodes  # (axis, node, cell)
        self._positions: dict[Points, Reals] = {}

    def __getitem__(self, some: Any) -> Batch:
        return Batch(self.cells[some], np.ascontiguousarray(self.nodes[:, :, some]))

    def positions(self, points: Points) -> Reals:
        """(3, point, cell)"""
        if points not in self._positions:
            x = self._positions[points] = np.zeros((3, len(points.basis), len(self.cells)))
            for axis, nodes in zip(x, self.nodes, strict=False):
                np.matmul(points.basis, nodes - nodes[points.origin], out=axis)
                axis += nodes[points.origin]
        return self._positions[points]

    def frame(self, points: Points) -> Frame:
        jacobian = points.slopes @ (self.nodes - self.nodes[:, :1])[:, None]
        metric, determinant = inverted(np.einsum("ki...,kj...->ij...", jacobian, jacobian))
        return Frame(jacobian, metric, np.sqrt(determinant))


def batches(points: Points, cells: Any = None) -> Iterator[Batch]:
    """Of these cells, or of all that the rank owns; each fits in the cache with its `points`."""
    mesh = points.domain.mesh
    cells = np.arange(cell_count(mesh), dtype=np.int32) if cells is None else cells
    x, table, gdim = mesh.geometry.x, mesh.geometry.dofmaps[0], mesh.geometry.dim
    step = _BATCH // len(points.basis) + 1
    for start in range(0, len(cells), step):
        some = cells[start : start + step]
        nodes = np.empty((gdim, table.shape[1], len(some)))
        _gather(x, table.take(some, axis=0).view(np.uint32), nodes.reshape(-1, len(some)))
        yield Batch(some, nodes)


def by_local_index(domain: Domain, part: Group) -> list[tuple[int, Any]]:
    """Each local entity that is a member on any rank, with this rank's cells for it."""
    cells, local = part.entities.T
    everywhere = np.unique(np.concatenate(domain.mesh.comm.allgather(np.unique(local))))
    return [(int(k), np.ascontiguousarray(cells[local == k])) for k in everywhere]


def inverted(a: Reals) -> tuple[Reals, Reals]:
    """The inverses and determinants of symmetric matrices of up to three rows."""
    if len(a) == 1:
        return 1 / a, a[0, 0]
    if len(a) == 2:
        adjugate = np.array([[a[1, 1], -a[0, 1]], [-a[0, 1], a[0, 0]]])
    else:
        adjugate = np.array(
            [
                [
                    a[i - 2, j - 2] * a[i - 1, j - 1] - a[i - 2, j - 1] * a[i - 1, j - 2]
                    for j in axes
                ]
                for axes in [range(3)]
                for i in axes
            ]
        )
    determinant = dot(a[0], adjugate[0])
    return adjugate / determinant, determinant


def dot(a: Reals, b: Reals) -> Reals:
    return np.asarray(np.einsum("i...,i...->...", a, b))


def applied(tensor: Reals, vector: Reals) -> Reals:
    return np.asarray(np.einsum("ij...,j...->i...", tensor, vector))


def quadratic(tensor: Reals, vector: Reals) -> Reals:
    return np.asarray(np.einsum("ij...,i...,j...->...", tensor, vector, vector))


def summed(weights: Reals, values: Reals) -> Reals:
    """Over the points, which are the last axis of `weights`."""
    return (weights.sum(axis=-1, keepdims=True) if values.shape[-2] == 1 else weights) @ values


@kernel
def _gather(x: RealTable, cells: IndexTable, nodes: RealTable) -> None:
    """A row of `nodes` for each axis and node."""
    width = cells.shape[1]
    for axis in range(len(nodes) // width):
        for node in range(width):
            for cell in range(len(cells)):
                nodes[axis * width + node, cell] = x[cells[cell, node], axis]
