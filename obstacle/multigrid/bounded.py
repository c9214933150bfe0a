"""Kernels of the projection. They work on a correction c to x, with x + c within the bounds.

An empty array of bounds means that there are none on that side.
"""

from __future__ import annotations

import numpy as np

from obstacle.compiled import (
    Flags,
    IndexTable,
    Indices,
    Reals,
    RealTable,
    allocating_kernel,
    interpolate,
    kernel,
    row_product,
)
from obstacle.multigrid.smoothing import block, turns


@kernel
def relax(
    starts: Indices,
    columns: Indices,
    values: Reals,
    inverse: Reals,
    rhs: Reals,
    x: Reals,
    lower: Reals,
    upper: Reals,
    c: Reals,
    free: Flags,
    rows: Indices,
    sweeps: int,
    omega: float,
) -> None:
    """A projected Gauss-Seidel sweep, which notes the nodes that it leaves off their bounds."""
    size = rows.size or starts.size - 1
    for turn in range(turns(size, sweeps)):
        for count in range(*block(size, sweeps, turn)):
            i = np.uint64(rows[count] if rows.size else count)
            total = rhs[i] - row_product(starts, columns, values, i, c)
            total = c[i] + omega * (total * inverse[i] - c[i])
            if lower.size and total <= lower[i] - x[i]:
                c[i], free[i] = lower[i] - x[i], False
            elif upper.size and total >= upper[i] - x[i]:
                c[i], free[i] = upper[i] - x[i], False
            else:
                c[i], free[i] = total, True


@kernel
def clip(
    parents: IndexTable,
    weights: RealTable,
    free: Flags,
    coarse: Reals,
    x: Reals,
    lower: Reals,
    upper: Reals,
    c: Reals,
    direction: Reals,
) -> int:
    clips = 0
    for i in range(c.size):
        total = 0.0
        if free[i]:
            wanted = total = interpolate(parents, weights, i, coarse)
            if lower.size:
                total = max(total, lower[i] - x[i] - c[i])
            if upper.size:
                total = min(total, upper[i] - x[i] - c[i])
            clips += total != wanted
        direction[i] = total
    return clips


@kernel
def line(
    starts: Indices,
    columns: Indices,
    values: Reals,
    diagonal: Reals,
    rhs: Reals,
    c: Reals,
    direction: Reals,
) -> tuple[float, float]:
    """The energy's downward slope and its curvature along `direction`."""
    slope = curvature = 0.0
    for i in range(starts.size - 1):
        total = diagonal[i] * direction[i] + row_product(starts, columns, values, i, direction)
        slope += rhs[i] * direction[i] - c[i] * total
        curvature += direction[i] * total
    return slope, curvature


@kernel
def advance(length: float, direction: Reals, c: Reals) -> None:
    for i in range(c.size):
        c[i] += length * direction[i]


@kernel
def add_exactly(x: Reals, lower: Reals, upper: Reals, c: Reals) -> None:
    """Turn c into x + c, which is the bound itself, free of rounding, where c reaches it."""
    for i in range(c.size):
        total = x[i] + c[i]
        if lower.size and (c[i] <= lower[i] - x[i] or total < lower[i]):
            total = lower[i]
        elif upper.size and (c[i] >= upper[i] - x[i] or total > upper[i]):
            total = upper[i]
        c[i] = total


@allocating_kernel
def free_boundary_band(starts: Indices, columns: Indices, touched: Flags, layers: int) -> Indices:
    """The owned nodes within `layers` edges of where the contact set ends, in their order."""
    owned = starts.size - 1
    inside, found, end = np.zeros(owned, np.bool_), np.empty(owned, np.uint32), 0
    for i in range(owned):
        if touched[i]:
            for k in range(starts[i], starts[i + 1]):
                if not touched[columns[k]] and not inside[i]:
                    inside[i], found[end] = True, i
                    end += 1
    begin = 0
    for _ in range(layers):
        layer, begin = found[begin:end], end
        for i in layer:
            for j in columns[starts[i] : starts[i + 1]]:
                if j < owned and not inside[j]:
                    inside[j], found[end] = True, j
                    end += 1
    return np.flatnonzero(inside).astype(np.uint32)
