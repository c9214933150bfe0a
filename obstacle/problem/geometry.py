"""What each built-in shape takes, and its defaults."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from obstacle.errors import InputError
from obstacle.problem.data import constant
from obstacle.problem.formula import Constant, Parameters
from obstacle.problem.values import FieldError, about, as_list, choice, match, shown, whole


class Kind(NamedTuple):
    dim: int
    cell_types: tuple[str, ...]
    defaults: Mapping[str, Any]


_FLAT = ("triangle", "quadrilateral")
_SOLID = ("tetrahedron", "hexahedron")
SHAPES = {
    "interval": Kind(1, ("interval",), {"corners": ((0,), (1,)), "cells": 64}),
    "rectangle": Kind(2, _FLAT, {"corners": ((0, 0), (1, 1)), "cells": 16}),
    "box": Kind(3, _SOLID, {"corners": ((0, 0, 0), (1, 1, 1)), "cells": 8}),
    "disk": Kind(2, _FLAT, {"center": (0, 0), "radius": 1, "cells": 4}),
    "l-shape": Kind(2, _FLAT, {"corners": ((-1, -1), (1, 1)), "cells": 16}),
}
LENGTHS = ("corners", "center", "radius")
SHAPE_KEYS = (*LENGTHS, "cells", "cell")
_MAX_CELLS = 10**9


def shape_fields(name: object, given: Mapping[str, Any]) -> dict[str, Any]:
    """The checked fields of a shape, with its defaults for those that are None."""
    with about("shape"):
        shape = choice(name, SHAPES)
    kind = SHAPES[shape]
    fields = {"cell": kind.cell_types[0], **kind.defaults}
    for key, value in given.items():
        if value is not None:
            if key not in fields:
                takes = ", ".join(fields)
                raise FieldError(f"the {shape} has no {key}; it takes {takes}", (key,))
            fields[key] = value
    for key, value in fields.items():
        with about(key):
            fields[key] = _READERS[key](value, shape)
    return {"shape": shape, **fields}


def bound_lengths(given: Mapping[str, Any], parameters: Parameters) -> dict[str, Any]:
    """The lengths among a shape's fields, with their formulas evaluated for `parameters`."""

    def bound(value: object, depth: int) -> Any:
        if depth and (items := as_list(value)) is not None:
            return [bound(item, depth - 1) for item in items]
        return constant(value, parameters)

    lengths = {key: given[key] for key in LENGTHS if given.get(key) is not None}
    for key, value in lengths.items():
        with about(key):
            lengths[key] = bound(value, 2)
    return lengths


def _length(value: object) -> float:
    return value if isinstance(value, Constant) else constant(value, {})


def _point(value: object, shape: str) -> tuple[float, ...]:
    items, dim = as_list(value) or [value], SHAPES[shape].dim
    if len(items) != dim:
        raise InputError(f"a point of the {shape} has {dim} coordinate(s), not {shown(value)}")
    return tuple(_length(item) for item in items)


def _corners(value: object, shape: str) -> tuple[tuple[float, ...], ...]:
    items = as_list(value) or []
    if len(items) != 2:
        example = [list(point) for point in SHAPES[shape].defaults["corners"]]
        raise InputError(f"expected two opposite corners such as {example}, not {shown(value)}")
    low, high = (_point(item, shape) for item in items)
    for axis, start, end in zip("xyz", low, high, strict=False):
        # Sorting the corners instead would misread [[x0, x1], [y0, y1]] without a word.
        if not 0 < end - start < math.inf:
            raise InputError(
                f"{axis} runs from {start:g} to {end:g}; give the corner with the smallest "
                "coordinates first, then the opposite one"
            )
    return low, high


def _radius(value: object, shape: str) -> float:
    if (radius := _length(value)) <= 0:
        raise InputError(f"the radius of the {shape} must be positive, not {radius:g}")
    return radius


def _cells(value: object, shape: str) -> tuple[int, ...]:
    axes = 1 if shape == "disk" else SHAPES[shape].dim
    items = re.split("[xX\u00d7]", value) if isinstance(value, str) else as_list(value) or [value]
    if len(items) not in (1, axes):
        wanted = "the number of rings" if shape == "disk" else f"{axes} count(s), one for each axis"
        raise InputError(f"the {shape} takes {wanted}, not {shown(value)}")
    counts = tuple(whole(item, 1, _MAX_CELLS) for item in items) * (axes // len(items))
    if shape == "l-shape" and any(count % 2 for count in counts):
        raise InputError(f"the l-shape needs even counts to lose a quarter, not {list(counts)}")
    return counts


def _cell(value: object, shape: str) -> str:
    types = SHAPES[shape].cell_types
    if not match(value, types) and (other := match(value, ("interval", *_FLAT, *_SOLID))):
        raise InputError(f"the {shape} has no {other} cells; choose from {', '.join(types)}")
    return choice(value, types)


_READERS = dict(zip(SHAPE_KEYS, (_corners, _point, _radius, _cells, _cell), strict=True))
