"""Kernels of the projection. They work on a correction c to x, with x + c within the bounds.

An empty array of bounds means that there are none on that side.
"""

from __future__ import annotations

import numpy as np

from obstacle.compiled import (
    Flags,
    Indices,
    Reals,
    allocating_kernel,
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
    damping: Reals,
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
            if damping.size:
                total += damping[i] * c[i]
            total = c[i] + omega * (total * inverse[i] - c[i])
            if lower.size and total <= lower[i] - x[i]:
                c[i], free[i] = lower[i] - x[i], False
            elif upper.size and total >= upper[i] - x[i]:
                c[i], free[i] = upper[i] - x[i], False
            else:
                c[i], free[i] = total, True


@kernel
def count_crossings(x: Reals, lower: Reals, upper: Reals, c: Reals, direction: Reals) -> int:
    """The nodes that `direction` takes beyond a bound."""
    crossings = 0
    for i in range(lower.size):
        crossings += direction[i] < min(lower[i] - x[i] - c[i], 0.0)
    for i in range(upper.size):
        crossings += direction[i] > max(upper[i] - x[i] - c[i], 0.0)
    return crossings


@kernel
def clip(x: Reals, lower: Reals, upper: Reals, c: Reals, direction: Reals, clipped: Reals) -> None:
    for i in range(c.size):
        total = direction[i]
        if lower.size:
            total = max(total, min(lower[i] - x[i] - c[i], 0.0))
        if upper.size:
            total = min(total, max(upper[i] - x[i] - c[i], 0.0))
        clipped[i] = total


@kernel
def line(
    starts: Indices,
    columns: Indices,
    values: Reals,
    sums: Reals,
    rhs: Reals,
    c: Reals,
    direction: Reals,
) -> tuple[float, float]:
    """A symmetric matrix's energy along `direction`: its downward slope and its curvature."""
    slope = curvature = 0.0
    for i in range(starts.size - 1):
        here = direction[i]
        total = sums[i] * here + row_product(starts, columns, values, i, direction, here)
        slope += rhs[i] * here - c[i] * total
        curvature += here * total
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
def band(
    starts: Indices, columns: Indices, touched: Flags, c: Reals, far: float, layers: int
) -> Indices:
    """The owned nodes, in their order, within `layers` edges of where the contact set ends, or of
    a correction over `far` if fewer than one node in 1000 has one."""
    owned = starts.size - 1
    inside, found, end = np.zeros(owned, np.bool_), np.empty(owned, np.uint32), 0
    for i in range(owned):
        if abs(c[i]) > far:
            found[end] = i
            end += 1
    end = end if 1000 * end < owned else 0
    for k in range(end):
        inside[found[k]] = True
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
    end = 0
    for i in range(owned):  # Numba's own flatnonzero would load SciPy's linear algebra
        if inside[i]:
            found[end] = i
            end += 1
    return found[:end].copy()
