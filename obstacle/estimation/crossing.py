"""Searching between the nodes for a place where the bounds or the boundary values conflict."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.enclosure.record import Enclosure
from obstacle.estimation.excess import Datum
from obstacle.estimation.setting import Setting
from obstacle.estimation.subdivision import Pieces, Simplices, subdivide

# Where two data touch, no enclosure can show that they do not cross. They are taken to be in order
# if they could cross by no more than this share of u's range.
_TOUCHING = 1e-3


class _Crossing(NamedTuple):
    certain: Reals  # by so much the lower datum lies over the upper somewhere
    possible: Reals
    doubt: Reals


def check_order(
    setting: Setting, low: Datum, high: Datum, simplices: Simplices, fault: str
) -> None:
    """Raises `NoGuaranteeError` unless low <= high. It is collective.

    Data that cannot be enclosed have been compared at their samples.
    """
    pair = low, high
    if all(datum.enclosed is None for datum in pair) or len(simplices.entity) == 1:
        return
    if any(datum.is_sampled for datum in pair):
        return
    if low.field.data == high.field.data:
        return
    slack, limit = 1e3 * setting.noise, _TOUCHING * setting.relief + setting.noise
    whole, is_cut, leaves = subdivide(simplices, partial(_assess, pair, simplices, limit), 0.0)
    crosses, may_cross = whole.certain > slack, ~(whole.possible <= limit) & ~is_cut
    for pieces, found in leaves:
        crosses[pieces.owners[found.certain > slack]] = True
        may_cross[pieces.owners[~(found.possible <= limit)]] = True
    simplices.withdraw_where(crosses, fault)
    simplices.withdraw_where(may_cross, fault.replace("cross", "may cross"))


def _assess(
    pair: tuple[Datum, Datum], simplices: Simplices, limit: float, pieces: Pieces
) -> _Crossing:
    low, high = (_enclosure(datum, simplices, pieces) for datum in pair)
    greatest, error = (low.affine - high.affine).max(axis=0), low.error + high.error
    certain, possible = greatest - error, np.fmin(greatest + error, low.high - high.low)
    is_open = ~(possible <= limit) & ~(certain > limit)
    return _Crossing(certain, possible, np.where(is_open, possible, 0.0))


def _enclosure(datum: Datum, simplices: Simplices, pieces: Pieces) -> Enclosure:
    if datum.enclosed is not None:
        return datum.enclosed.enclose(simplices.cells[pieces.owners], simplices.corners(pieces))
    linear = Enclosure.empty(len(pieces), pieces.width)
    linear.affine[:] = pieces.at_corners(datum.nodal[simplices.vertices(pieces.owners).T])
    linear.low[:], linear.high[:] = linear.affine.min(axis=0), linear.affine.max(axis=0)
    return linear
