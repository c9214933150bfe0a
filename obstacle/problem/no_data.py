"""Finding the numbers that stand for no data, in heights whose file does not declare them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

# As the least or the greatest height, each of these is suspect.
_AT_AN_END = re.compile(r"-?9{3,}(\.9+)?|-?3276[78]|65535|-2\.147484e\+09|-?1e\+\d\d")
# These are suspect among the heights too, since the sea is deeper than 9999 m.
_ANYWHERE = (-999.0, -9999.0, -99999.0, -32767.0, -32768.0)


def suspect_values(heights: Any) -> list[float]:
    """The usual marks for no data that occur in `heights`, unless they blend in with the others."""
    least, greatest = float(np.nanmin(heights)), float(np.nanmax(heights))
    marks = {end for end in (least, greatest) if _AT_AN_END.fullmatch(f"{end:.7g}")}
    marks |= {mark for mark in _ANYWHERE if least < mark < greatest and (heights == mark).any()}
    if not marks or least == greatest:
        return []
    values, counts = np.unique(heights[~np.isnan(heights)], return_counts=True)
    places = {mark: int(np.searchsorted(values, mark)) for mark in sorted(marks)}
    return [mark for mark, place in places.items() if _stands_out(values, counts, place)]


def _stands_out(values: Any, counts: Any, place: int) -> bool:
    """Whether the distinct value at `place` is unlike the others: apart, frequent, or round."""
    others = np.delete(values, place)
    if len(others) == 1:
        return True
    nearest = slice(max(place - 3, 0), place + 3)
    is_apart = np.abs(others[nearest] - values[place]).min() > 1.5 * np.median(np.diff(others))
    is_frequent = counts[place] > 1.5 * np.delete(counts, place)[nearest].max()
    is_alone_in_being_whole = np.mean(others % 1 == 0) < 0.5
    return bool(is_apart or is_frequent or is_alone_in_being_whole)
