"""Kernels for the sum over quadrature points of weight (flat + |grad u|^2)^(power / 2) / power.

Cell c has the nodes `nodes[c]` and the points c q, ..., c q + q - 1. Row p of `gradients` holds the
basis functions' derivatives at point p: first all along x, then along y and z if the mesh has them.
"""

from __future__ import annotations

import numpy as np

from obstacle.compiled import IndexTable, Indices, Reals, RealTable, kernel, piece
from obstacle.multigrid.entries import place_of

type Vector = tuple[float, float, float]
type Sizes = tuple[int, int, int]  # a cell's points, its nodes, and the axes of space

# The kernels of every step have a branch for these sizes, in which the compiler unrolls the loops.
TRIANGLE = 1, 3, 2


@piece
def sizes_of(nodes: IndexTable, gradients: RealTable) -> Sizes:
    width = nodes.shape[1]
    return gradients.shape[0] // max(nodes.shape[0], 1), width, gradients.shape[1] // width


@piece
def _basis(sizes: Sizes, gradients: RealTable, p: int, m: int) -> Vector:
    _, width, axes = sizes
    y = gradients[p, width + m] if axes > 1 else 0.0
    return gradients[p, m], y, gradients[p, 2 * width + m] if axes > 2 else 0.0


@piece
def _slope(
    sizes: Sizes, nodes: IndexTable, gradients: RealTable, c: int, p: int, u: Reals
) -> Vector:
    x = y = z = 0.0
    for m in range(1, sizes[1]):
        g, rise = _basis(sizes, gradients, p, m), u[nodes[c, m]] - u[nodes[c, 0]]
        x, y = x + rise * g[0], y + rise * g[1]
        if sizes[2] > 2:
            z += rise * g[2]
    return x, y, z


@piece
def dot(a: Vector, b: Vector, axes: int = 3) -> float:
    flat = a[0] * b[0] + a[1] * b[1]
    return flat + a[2] * b[2] if axes > 2 else flat


@piece
def row_of(table: RealTable, p: int, axes: int = 3) -> Vector:
    return table[p, 0], table[p, 1] if axes > 1 else 0.0, table[p, 2] if axes > 2 else 0.0


@piece
def _tension(square: float, power: float) -> float:
    """The flux over the slope, where `square` is flat + |grad u|^2."""
    if power == 1.0:
        return float(1.0 / np.sqrt(square))
    return square if power == 4.0 else square ** (power / 2 - 1) if square > 0.0 else 0.0


@kernel
def energy(
    nodes: IndexTable, gradients: RealTable, weights: RealTable, power: float, flat: float, u: Reals
) -> float:
    total, sizes = 0.0, sizes_of(nodes, gradients)
    for c in range(nodes.shape[0]):
        for q in range(sizes[0]):
            s = _slope(sizes, nodes, gradients, c, c * sizes[0] + q, u)
            length = np.sqrt(flat + dot(s, s))
            total += weights[c, q] * (length if power == 1.0 else length**power)
    return total / power


@piece
def _add_gradient(
    sizes: Sizes,
    nodes: IndexTable,
    gradients: RealTable,
    weights: RealTable,
    power: float,
    flat: float,
    u: Reals,
    forces: Reals,
) -> None:
    count, width, axes = sizes
    for c in range(nodes.shape[0]):
        for q in range(count):
            p = c * count + q
            s = _slope(sizes, nodes, gradients, c, p, u)
            tension = weights[c, q] * _tension(flat + dot(s, s, axes), power)
            for m in range(width):
                forces[nodes[c, m]] += tension * dot(s, _basis(sizes, gradients, p, m), axes)


@kernel
def add_gradient(
    nodes: IndexTable,
    gradients: RealTable,
    weights: RealTable,
    power: float,
    flat: float,
    u: Reals,
    forces: Reals,
) -> None:
    sizes = sizes_of(nodes, gradients)
    if sizes == TRIANGLE:
        _add_gradient(TRIANGLE, nodes, gradients, weights, power, flat, u, forces)
    else:
        _add_gradient(sizes, nodes, gradients, weights, power, flat, u, forces)


@piece
def _distance(
    sizes: Sizes,
    nodes: IndexTable,
    gradients: RealTable,
    power: float,
    flat: float,
    u: Reals,
    v: Reals,
) -> float:
    worst, (count, _, axes) = 0.0, sizes
    for c in range(nodes.shape[0]):
        for q in range(count):
            s = _slope(sizes, nodes, gradients, c, c * count + q, u)
            t = _slope(sizes, nodes, gradients, c, c * count + q, v)
            d = t[0] - s[0], t[1] - s[1], t[2] - s[2]
            along, square = dot(s, d, axes), flat + dot(s, s, axes)
            if power == 1.0:
                worst = max(worst, (dot(d, d, axes) - along * along / square) / flat)
            elif dot(d, d, axes) > worst * square:
                worst = dot(d, d, axes) / square
    return float(abs(power - 2.0) * np.sqrt(worst))


@kernel
def distance(
    nodes: IndexTable, gradients: RealTable, power: float, flat: float, u: Reals, v: Reals
) -> float:
    """The greatest change of slope from u to v, in the measure in which it changes the Hessian."""
    sizes = sizes_of(nodes, gradients)
    if sizes == TRIANGLE:
        return _distance(TRIANGLE, nodes, gradients, power, flat, u, v)
    return _distance(sizes, nodes, gradients, power, flat, u, v)


@piece
def _update_fluxes(
    sizes: Sizes,
    nodes: IndexTable,
    gradients: RealTable,
    flat: float,
    u: Reals,
    v: Reals,
    fluxes: RealTable,
) -> None:
    count, _, axes = sizes
    for c in range(nodes.shape[0]):
        for q in range(count):
            p = c * count + q
            s = _slope(sizes, nodes, gradients, c, p, u)
            t = _slope(sizes, nodes, gradients, c, p, v)
            square, old = dot(s, s, axes), row_of(fluxes, p, axes)
            shrink = 1.0 / np.sqrt(flat + square)
            growth = (dot(s, t, axes) - square) * shrink
            new = t[0] - growth * old[0], t[1] - growth * old[1], t[2] - growth * old[2]
            if dot(new, new, axes) > flat + square:  # no flux exceeds one
                shrink = 1.0 / np.sqrt(dot(new, new, axes))
            for axis in range(axes):
                fluxes[p, axis] = shrink * new[axis]


@kernel
def update_fluxes(
    nodes: IndexTable, gradients: RealTable, flat: float, u: Reals, v: Reals, fluxes: RealTable
) -> None:
    """Newton's update of grad u / sqrt(flat + |grad u|^2), for the move from u to v."""
    sizes = sizes_of(nodes, gradients)
    if sizes == TRIANGLE:
        _update_fluxes(TRIANGLE, nodes, gradients, flat, u, v, fluxes)
    else:
        _update_fluxes(sizes, nodes, gradients, flat, u, v, fluxes)


@piece
def _add_hessian(
    sizes: Sizes,
    nodes: IndexTable,
    gradients: RealTable,
    weights: RealTable,
    power: float,
    flat: float,
    u: Reals,
    fluxes: RealTable,
    places: IndexTable,
    values: Reals,
) -> None:
    count, width, axes = sizes
    for c in range(nodes.shape[0]):
        for q in range(count):
            p, k = c * count + q, 0
            s, flux = _slope(sizes, nodes, gradients, c, p, u), row_of(fluxes, p, axes)
            square = flat + dot(s, s, axes)
            tension = weights[c, q] * _tension(square, power)
            shrink = (power - 2.0) / 2 / np.sqrt(square)
            for m in range(1, width):
                a = _basis(sizes, gradients, p, m)
                along, carried = dot(s, a, axes), dot(flux, a, axes)
                for n in range(m):
                    b = _basis(sizes, gradients, p, n)
                    turning = along * dot(flux, b, axes) + carried * dot(s, b, axes)
                    entry = tension * (dot(a, b, axes) + turning * shrink)
                    values[places[c, k]] += entry
                    values[places[c, k + 1]] += entry
                    k += 2


@kernel
def add_hessian(
    nodes: IndexTable,
    gradients: RealTable,
    weights: RealTable,
    power: float,
    flat: float,
    u: Reals,
    fluxes: RealTable,
    places: IndexTable,
    values: Reals,
) -> None:
    """The off-diagonal entries; the row sums are zero. `places` is from `locate`."""
    sizes = sizes_of(nodes, gradients)
    if sizes == TRIANGLE:
        _add_hessian(TRIANGLE, nodes, gradients, weights, power, flat, u, fluxes, places, values)
    else:
        _add_hessian(sizes, nodes, gradients, weights, power, flat, u, fluxes, places, values)


@kernel
def locate(nodes: IndexTable, starts: Indices, columns: Indices, places: IndexTable) -> None:
    """For each pair n < m of a cell's nodes, where the entries (m, n) and (n, m) are stored."""
    for c in range(nodes.shape[0]):
        k = 0
        for m in range(1, nodes.shape[1]):
            for n in range(m):
                places[c, k] = place_of(starts, columns, nodes[c, m], nodes[c, n])
                places[c, k + 1] = place_of(starts, columns, nodes[c, n], nodes[c, m])
                k += 2


@kernel
def negated_row_sums(starts: Indices, values: Reals, diagonal: Reals) -> None:
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            diagonal[i] -= values[k]
