"""Values of data at points that rounding has put just outside the set where the data are defined.

A node of the side y = 0 may lie at y = -1e-18, where sqrt(y) is NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np

from obstacle.compiled import Reals
from obstacle.mesh.layout import Numbers

_DIGITS = 1e-6  # of the mesh's size: mesh files often keep no more of a coordinate
_BISECTIONS = 110  # from there down to 1e-39, whose square root is negligible too
_FURTHER = 100.0  # how much further inside the data are sampled, to see that they have a limit
# Along the axes first, which is enough on a side. Edges and corners need the diagonals.
_DIRECTIONS = sorted(product((0, 1, -1), repeat=3), key=np.count_nonzero)[1:]

# The values at some points (3, n), which stand in for those with these indices.
type Evaluate = Callable[[Reals, Numbers], Reals]


def with_edge_values(evaluate: Evaluate, x: Reals, values: Reals, length: float) -> Reals:
    """`values` at the points x, with a NaN replaced by the limit at the edge of the defined set.

    That edge has to be within rounding of the point, for a mesh of this `length`. Data that are
    undefined at one point alone, as 0 / 0 is, or that have no finite limit, stay NaN.
    """
    values, reach = values.copy(), _DIGITS * length + 1e-14 * np.abs(x).max()
    for direction in _DIRECTIONS:
        if not (lost := np.flatnonzero(np.isnan(values))).size:
            break
        shift = reach * np.array(direction)[:, None]
        is_inward = ~np.isnan(evaluate(x[:, lost] + shift, lost))
        is_inward &= np.isnan(evaluate(x[:, lost] - shift, lost))
        if (found := lost[is_inward]).size:
            values[found] = _limits(evaluate, x[:, found], shift, found)
    return values


def _limits(evaluate: Evaluate, outside: Reals, shift: Reals, indices: Numbers) -> Reals:
    """The data are undefined at the points `outside`, and defined once those are shifted."""
    inside = outside + shift
    near, far = evaluate(inside, indices), evaluate(outside + _FURTHER * shift, indices)
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        is_outside = np.isnan(evaluate(middle, indices))
        inside, outside = (
            np.where(is_outside, inside, middle),
            np.where(is_outside, middle, outside),
        )
    limits = evaluate(inside, indices)
    # A root changes less over the last stretch than over the one before. A logarithm does not.
    is_settling = np.abs(limits - near) <= 3 * np.abs(near - far) + 1e-9 * np.abs(near)
    return np.where(is_settling | np.isinf(limits), limits, np.nan)
