"""Kernels that build the tables of `energy_kernels`, on a mesh and on the coarser one below it."""

from __future__ import annotations

import numpy as np

from obstacle.compiled import IndexTable, Indices, RealTable, allocating_kernel, kernel, piece
from obstacle.fem.energy_kernels import TRIANGLE, Sizes, dot, row_of, sizes_of
from obstacle.multigrid.entries import ABSENT


@piece
def _tabulate(
    sizes: Sizes,
    tdim: int,
    x: RealTable,
    cells: IndexTable,
    geometry: RealTable,
    basis: RealTable,
    gradients: RealTable,
    weights: RealTable,
    slopes: RealTable,
) -> None:
    """Row k of `slopes` takes tangent k, its inverse square, and the derivatives along it."""
    count, width, axes = sizes
    for c in range(cells.shape[0]):
        for q in range(count):
            measure = 1.0
            for k in range(tdim):
                row, t = q * tdim + k, (0.0, 0.0, 0.0)
                for m in range(1, cells.shape[1]):
                    a, b = row_of(x, cells[c, m], axes), row_of(x, cells[c, 0], axes)
                    d, share = (a[0] - b[0], a[1] - b[1], a[2] - b[2]), geometry[row, m]
                    t = t[0] + share * d[0], t[1] + share * d[1], t[2] + share * d[2]
                for m in range(width):
                    slopes[k, 4 + m] = basis[row, m]
                for j in range(k):
                    e = row_of(slopes, j, axes)
                    share = dot(t, e, axes) * slopes[j, 3]
                    t = t[0] - share * e[0], t[1] - share * e[1], t[2] - share * e[2]
                    for m in range(width):
                        slopes[k, 4 + m] -= share * slopes[j, 4 + m]
                square = dot(t, t, axes)
                slopes[k, 0], slopes[k, 1], slopes[k, 2] = t
                slopes[k, 3], measure = 1.0 / square, measure * square
                for axis in range(axes):
                    share = slopes[k, axis] * slopes[k, 3]
                    for m in range(width):
                        gradients[c * count + q, axis * width + m] += share * slopes[k, 4 + m]
            weights[c, q] *= np.sqrt(measure)


@allocating_kernel
def tabulate(
    x: RealTable,
    cells: IndexTable,
    geometry: RealTable,
    basis: RealTable,
    gradients: RealTable,
    weights: RealTable,
) -> None:
    """Fill `gradients`, and multiply `weights` by the cells' measure.

    Row q tdim + k of `geometry` and `basis` has the derivatives along reference axis k at point q.
    Gram-Schmidt on the tangents serves curved cells and surfaces in space alike.
    """
    count, width = weights.shape[1], basis.shape[1]
    sizes, tdim = (count, width, gradients.shape[1] // width), basis.shape[0] // count
    slopes = np.empty((tdim, 4 + width))
    if sizes == TRIANGLE and tdim == 2:
        _tabulate(TRIANGLE, 2, x, cells, geometry, basis, gradients, weights, slopes)
    else:
        _tabulate(sizes, tdim, x, cells, geometry, basis, gradients, weights, slopes)


@allocating_kernel
def find_parents(
    nodes: IndexTable, parents: IndexTable, size: int, coarse: IndexTable, owners: Indices
) -> int:
    """Write the coarse cells' nodes, and each cell's parent to `owners`. Returns their count."""
    heads, links = np.full(size, ABSENT), np.empty(nodes.shape[0], np.uint32)
    count, width = 0, coarse.shape[1]
    for c in range(nodes.shape[0]):
        found = 0  # distinct parents so far, sorted, in the first row of `coarse` that is unused
        for m in range(nodes.shape[1]):
            for j in range(parents.shape[1]):
                parent, k = parents[nodes[c, m], j], 0
                while k < found and coarse[count, k] < parent:
                    k += 1
                if found < width and (k == found or coarse[count, k] != parent):
                    for n in range(found, k, -1):
                        coarse[count, n] = coarse[count, n - 1]
                    coarse[count, k], found = parent, found + 1
        for k in range(found, width):
            coarse[count, k] = coarse[count, k - 1]
        other = heads[coarse[count, 0]]
        while other != ABSENT:
            k = 1
            while k < width and coarse[other, k] == coarse[count, k]:
                k += 1
            if k == width:
                break
            other = links[other]
        if other == ABSENT:
            other = np.uint32(count)
            links[count], heads[coarse[count, 0]] = heads[coarse[count, 0]], other
            count += 1
        owners[c] = other
    return count


@piece
def _add_children(
    sizes: Sizes,
    widths: tuple[int, int],
    nodes: IndexTable,
    gradients: RealTable,
    weights: RealTable,
    parents: IndexTable,
    shares: RealTable,
    owners: Indices,
    slots: IndexTable,
    coarse: IndexTable,
    coarse_gradients: RealTable,
    coarse_weights: RealTable,
) -> None:
    """`widths` are those of `coarse` and of `parents`."""
    (count, width, axes), (coarse_width, kin) = sizes, widths
    for c in range(nodes.shape[0]):
        owner = owners[c]
        for q in range(count):
            p, weight = owner * coarse_weights.shape[1] + slots[c, q], weights[c, q]
            coarse_weights[owner, slots[c, q]] += weight
            for m in range(width):
                for j in range(kin):
                    k, share = 0, weight * shares[nodes[c, m], j]
                    for n in range(1, coarse_width):  # they are sorted
                        k += coarse[owner, n - 1] < parents[nodes[c, m], j]
                    for axis in range(axes):
                        entry = share * gradients[c * count + q, axis * width + m]
                        coarse_gradients[p, axis * coarse_width + k] += entry


@allocating_kernel
def choose_points(owners: Indices, keeps_points: bool, points: int, slots: IndexTable) -> None:
    """Each child gives its mean gradient to one of its parent's `points`, in turn.

    If the parent is the same cell at a lower degree, it `keeps_points`.
    """
    children = np.zeros(owners.size, np.int64)
    for c in range(owners.size if points > 1 else 0):
        for q in range(slots.shape[1]):
            slots[c, q] = (q if keeps_points else children[owners[c]]) % points
        children[owners[c]] += 1


@kernel
def merge(
    nodes: IndexTable,
    gradients: RealTable,
    weights: RealTable,
    parents: IndexTable,
    shares: RealTable,
    owners: Indices,
    slots: IndexTable,
    coarse: IndexTable,
    coarse_gradients: RealTable,
    coarse_weights: RealTable,
) -> None:
    """Average the gradients of the points that `choose_points` gave the same slot."""
    sizes, widths = sizes_of(nodes, gradients), (coarse.shape[1], parents.shape[1])
    fine = nodes, gradients, weights, parents, shares, owners, slots
    tables = fine + (coarse, coarse_gradients, coarse_weights)  # noqa: RUF005  (Numba takes one *)
    if sizes == TRIANGLE and widths == (3, 2):
        _add_children(TRIANGLE, (3, 2), *tables)
    else:
        _add_children(sizes, widths, *tables)
    points = coarse_weights.shape[1]
    for c in range(coarse.shape[0]):
        for q in range(points):
            scale = 1.0 / coarse_weights[c, q] if coarse_weights[c, q] > 0.0 else 0.0
            for k in range(coarse_gradients.shape[1]):
                coarse_gradients[c * points + q, k] *= scale
