"""Choosing the cells to refine, so that the error reaches a target in few and growing meshes."""

from __future__ import annotations

import math

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.mesh.layout import Layout

_AIM = 0.85  # of the target
_MOST = 0.7  # of the squared error lies in the cells that one step refines
_BINS, _PER_OCTAVE = 1024, 16


def share_to_mark(excess: float, degree: int, last: tuple[float, float] | None) -> float:
    """For an error that is `excess` times its target. The steps that are left get equal shares.

    `last` has the share that the step before marked, and the factor by which the error fell. Cells
    that are cut only to keep the mesh conforming add to that, most of all in 3D.
    """
    gain, bonus = 1 - 4.0**-degree, 1.0  # the first is a cell's share of squared error, when halved
    if last is not None and 1 < last[1] < math.inf:
        bonus = float(np.clip(2 * math.log(last[1]) / -math.log(1 - last[0] * gain), 1.0, 3.0))
    wanted = 2 * math.log(min(excess, 1e30) / _AIM) / bonus
    steps = math.ceil(wanted / -math.log(1 - _MOST * gain))
    return (1 - math.exp(-wanted / steps)) / gain


def mark(layout: Layout, squares: Reals, share: float) -> Flags:
    """Dörfler's choice: the largest cells that make up `share` of the sum.

    Cells are ranked in narrow classes, so that those that a symmetry makes equal stay together.
    """
    largest = layout.greatest(squares.max(initial=0.0)) or 1.0
    with np.errstate(divide="ignore"):
        classes = np.minimum(0.37 - _PER_OCTAVE * np.log2(squares / largest), _BINS).astype(int)
    sums = np.cumsum(layout.total(1.0 * np.bincount(classes, squares, _BINS + 1)))
    return np.asarray(classes <= np.searchsorted(sums, share * sums[-1]))
