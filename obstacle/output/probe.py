"""Values of a Function at given points, on straight and curved cells and on surfaces."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike, NDArray

from obstacle.backend import MPI, dolfinx
from obstacle.errors import InputError
from obstacle.mesh.geometry import cell_count, coordinate_element
from obstacle.parallel import together

# How far outside a cell a point may lie, in diameters: the rounding of typed coordinates.
_ROUNDING = 1e-7
# The same for the cells of a surface: a point of the true surface is not on the facets.
_OFF_SURFACE = 0.2


class Probe:
    """Finds points in a mesh. The search tree is built once."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, reach: float = _ROUNDING) -> None:
        """A point within `reach` diameters of a cell takes the value nearest to it."""
        self._mesh, self._reach = mesh, reach
        self._element = coordinate_element(mesh)
        tdim = mesh.topology.dim
        owned = np.arange(cell_count(mesh), dtype=np.int32)
        self._tree = None
        if len(owned):
            flat = self._element.degree == 1 and tdim == mesh.geometry.dim
            # A curved cell bulges out of the box round its nodes.
            padding = mesh.h(tdim, owned).max() * (reach if flat else _OFF_SURFACE)
            self._tree = dolfinx.geometry.bb_tree(mesh, tdim, padding=padding, entities=owned)

    def values(
        self, function: dolfinx.fem.Function, points: ArrayLike, outside: float | None
    ) -> NDArray[np.float64]:
        """The values on every rank; `outside` stands in off the mesh, or None to refuse."""
        advice = "; pass outside=float('nan') to get that value there"
        return self.sampler(function.function_space, points, outside, advice)(function.x.array)

    def sampler(
        self,
        V: dolfinx.fem.FunctionSpace,
        points: ArrayLike,
        outside: float | None,
        advice: str = "",
    ) -> Callable[[NDArray[np.float64]], NDArray[np.float64]]:
        """As `values`, for any number of arrays of nodal values in V."""
        comm, gdim = self._mesh.comm, self._mesh.geometry.dim
        first = comm.bcast(points)
        with together(comm):
            x, shape = _as_points(points, gdim)
            if not np.array_equal(x, _as_points(first, gdim)[0]):
                raise InputError("every rank must ask for the same points")

        found, cells, reference, miss = self._locate(x)
        nodes, misses = V.dofmap.list[cells], np.full(len(x), np.inf)
        basis, misses[found] = np.empty(nodes.shape), miss
        if len(found):
            basis = V.element.basix_element.tabulate(0, reference)[0, :, :, 0]
        best, owner = misses.copy(), np.empty(len(x), np.int32)
        comm.Allreduce(misses, best, MPI.MIN)
        comm.Allreduce(np.where(misses == best, comm.rank, -1).astype(np.int32), owner, MPI.MAX)
        if (lost := np.isinf(best)).any() and outside is None:
            shown = 3 if x[lost][0, gdim:].any() else gdim
            point = ", ".join(f"{c:.10g}" for c in x[lost][0, :shown])
            more = f", as are {lost.sum() - 1} more" if lost.sum() > 1 else ""
            raise InputError(f"the point ({point}) is outside the mesh{more}{advice}")

        def sample(array: NDArray[np.float64]) -> NDArray[np.float64]:
            nodal, mine, values = array[nodes], np.zeros(len(x)), np.empty(len(x))
            # A bound is infinite where it does not apply, and counts only where it has weight.
            infinite = np.where(np.isinf(nodal) & (np.abs(basis) > _ROUNDING), nodal, 0.0)
            mine[found] = (basis * np.where(np.isinf(nodal), 0.0, nodal) + infinite).sum(axis=1)
            comm.Allreduce(np.where(owner == comm.rank, mine, 0.0), values)
            values[lost] = outside
            return values.reshape(shape)

        return sample

    def _locate(self, x: NDArray[np.float64]) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The points on this rank, their cells and reference coordinates, and by what they miss."""
        mesh, tdim = self._mesh, self._mesh.topology.dim
        which = cells = np.empty(0, np.int32)
        if self._tree is not None and len(x):
            near = dolfinx.geometry.compute_collisions_points(self._tree, x)
            which, cells = np.repeat(np.arange(len(x)), np.diff(near.offsets)), near.array
        if not len(cells):
            return which, cells, np.empty((0, tdim)), np.empty(0)

        # Relative to the point, so that a mesh far from the origin loses no digits.
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]] - x[which, None]
        nodes /= np.linalg.norm(np.ptp(nodes, axis=1), axis=1)[:, None, None]
        simplex = mesh.topology.cell_name() not in ("quadrilateral", "hexahedron")
        reference = np.tile(self._element.points.mean(axis=0), (len(cells), 1))
        for _ in range(1 if simplex and self._element.degree == 1 else 20):  # Gauss-Newton
            mapped = self._element.tabulate(1, reference)[..., 0].transpose(1, 0, 2) @ nodes
            step = _least_squares(mapped[:, 1:], mapped[:, 0])
            before, reference = reference, np.clip(reference - step, -0.5, 1.5)
            if np.abs(reference - before).max() < 1e-13:
                break

        # The nearest point of the reference cell, and how far its image is from the point.
        inside = np.clip(reference, 0.0, 1.0)
        if simplex:
            inside /= np.maximum(inside.sum(axis=1, keepdims=True), 1.0)
        distance = self._distance(inside, nodes)
        hit = distance <= self._reach
        if tdim < mesh.geometry.dim:
            # Above a ridge a point is beside both cells, but by less than it is above them.
            hit |= distance <= np.minimum(_OFF_SURFACE, 1.5 * self._distance(reference, nodes))
        miss = np.where(hit, distance, np.inf)
        order = np.lexsort((miss, which))
        nearest = order[np.unique(which[order], return_index=True)[1]]
        nearest = nearest[np.isfinite(miss[nearest])]
        return which[nearest], cells[nearest], inside[nearest], miss[nearest]

    def _distance(self, reference: NDArray, nodes: NDArray) -> NDArray[np.float64]:
        basis = self._element.tabulate(0, reference)[0, :, :, 0]
        return np.linalg.norm(np.einsum("pn,pnx->px", basis, nodes), axis=1)


def _least_squares(tangents: NDArray, offsets: NDArray) -> NDArray[np.float64]:
    """Each offset (point, axis) as a sum of its tangents (point, direction, axis)."""
    tdim = tangents.shape[1]
    if not tangents[:, :, tdim:].any():
        with suppress(np.linalg.LinAlgError):  # many times faster than the pseudo-inverse
            return np.linalg.solve(tangents[:, :, :tdim].mT, offsets[:, :tdim, None])[:, :, 0]
    return np.asarray(offsets[:, None] @ np.linalg.pinv(tangents))[:, 0]


def _as_points(points: ArrayLike, gdim: int) -> tuple[NDArray[np.float64], tuple[int, ...]]:
    """Points as rows of three coordinates, and the shape that their values take."""
    try:
        given = np.asarray(points, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"points must be an array of numbers: {error}") from error
    if gdim == 1 and given.ndim < 2:
        given = given[..., None]
    elif given.shape == (0,):
        given = given.reshape(0, gdim)
    if given.ndim == 0 or given.shape[-1] not in (gdim, 3):
        raise InputError(
            f"points must have the shape (n, {gdim}), one point a row, not {given.shape}"
        )
    if not np.isfinite(given).all():
        raise InputError("points must be finite")
    x = np.zeros((given.size // given.shape[-1], 3))
    x[:, : given.shape[-1]] = given.reshape(-1, given.shape[-1])
    return x, given.shape[:-1]
