"""A variable of a NetCDF file, with its coordinates."""

from __future__ import annotations

import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from obstacle.errors import InputError
from obstacle.problem.raster import Raster, as_heights, check_count
from obstacle.problem.values import match

# What tells which way an axis runs: the CF conventions' attributes, and last of all its name.
# "layers" are times, or whatever else makes a series of maps.
_TIME_UNITS = r"(s|sec|second|min|minute|h|hr|hour|d|day|week|month|a|yr|(common_)?year|[km]a)s?"
_SIGNS = {
    "axis": {"x": "x", "y": "y", "layers": "t"},
    "standard_name": {
        "x": r"(grid_)?longitude|projection_x_\w+",
        "y": r"(grid_)?latitude|projection_y_\w+",
        "layers": r"(\w+_)?time|forecast_period|realization",
    },
    "units": {
        "x": r"degrees?[_ ]?e(ast)?",
        "y": r"degrees?[_ ]?n(orth)?",
        "layers": rf".* since .*|{_TIME_UNITS}",
    },
    "_CoordinateAxisType": {"x": "lon|geox", "y": "lat|geoy", "layers": "(run)?time|ensemble"},
}
_ENDINGS = "([chmqstuv]|dim|axis|grid|coord\\w*|pos\\w*|val\\w*)?"
_WORDS = {  # in a name or a long name
    "layers": r"\w*times?|dates?|years?|yr|months?|days?|hours?|steps?|bands?|members?",
    "x": rf"n?x{_ENDINGS}|[rnx]?lon(s|g|gitudes?)?|east(ings?)?|n?cols?|columns?",
    "y": rf"n?y{_ENDINGS}|[rnx]?lat(s|itudes?)?|north(ings?)?|n?rows?",
}
_LOOSE_NAMES = {  # if no word tells
    "layers": r"[nm]?t\d*",
    "x": r"(x|lon|east).*|(dim|num|grid|cells?|nodes?)x",
    "y": r"(y|lat|north).*|(dim|num|grid|cells?|nodes?)y",
}


def read(path: Path, name: str | int | None) -> Raster:
    # From memory, because netCDF reads the missing end of a classic file on disk as zeros.
    with path.open("rb") as file:
        memory = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
    try:
        root = netCDF4.Dataset("heights", memory=memory)
    except OSError:
        if memory[:3] != b"CDF":
            raise
        return _read_padded(memory[:], name)
    return _read(root, name)


def _read_padded(content: bytes, name: str | int | None) -> Raster:
    """netCDF reads a classic header in blocks, and the last may reach beyond a small file's end.

    So the file is padded, in two ways. If that makes a difference, the file is cut off.
    """
    first, second = (
        _read(netCDF4.Dataset("heights", memory=content + byte * (len(content) + 2**16)), name)
        for byte in (b"\0", b"A")
    )
    arrays = ([raster.heights, *(raster.axes or ())] for raster in (first, second))
    if not all(np.array_equal(a, b, equal_nan=True) for a, b in zip(*arrays, strict=True)):
        raise InputError("it is cut off before the end of its values")
    return first


def _read(root: Any, name: str | int | None) -> Raster:
    variable = _choose(dict(_variables(root)), name)
    dimensions = [dimension for dimension in variable.get_dims() if len(dimension) != 1]
    if len(dimensions) not in (1, 2):
        along = ", ".join(dimension.name for dimension in dimensions) or "nothing"
        raise InputError(f"{variable.name} varies along {along}; save one layer of it")
    check_count(variable.shape)

    found = [_coordinates(variable, dimension) for dimension in dimensions]
    for dimension, by_direction in zip(dimensions, found, strict=True):
        if "layers" in by_direction:
            raise InputError(
                f"{variable.name} varies along {dimension.name}, which is time or a series and no "
                "axis of space; save one layer of it"
            )
    heights = as_heights(variable[:]).squeeze()
    if len(found) == 1 and all(found[0].get(direction) is not None for direction in "xy"):
        return Raster(np.column_stack([found[0]["x"], found[0]["y"], heights]), may_be_points=True)

    # The last dimension runs along x, unless the file says otherwise.
    directions, axes = zip(*(next(iter(each.items())) for each in reversed(found)), strict=True)
    if len(directions) == 2 and directions[0] == directions[1] != "unknown":
        names = " and ".join(dimension.name for dimension in dimensions)
        raise InputError(f"{names} both run along {directions[0]}; mark them with axis = X and Y")
    if directions[0] == "y" or directions[-1] == "x":
        heights, axes = heights.T, axes[::-1]
    return Raster(heights, None if any(axis is None for axis in axes) else list(axes))


def _variables(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Those of a group and of all groups in it, with paths such as terrain/bed."""
    for name, variable in group.variables.items():
        yield prefix + name, variable
    for name, inner in group.groups.items():
        yield from _variables(inner, f"{prefix}{name}/")


def _named_in(variable: Any, *attributes: str) -> list[str]:
    words = " ".join(str(getattr(variable, attribute, "")) for attribute in attributes).split()
    return [word.rpartition("/")[2] for word in words]


def _choose(known: dict[str, Any], name: str | int | None) -> Any:
    """The variable with this path or name, or else the only one that can hold the heights."""
    helpers = {word for v in known.values() for word in _named_in(v, "bounds", "coordinates")}
    fields = {
        path: variable
        for path, variable in known.items()
        if variable.name not in (*variable.dimensions, *helpers)
        and np.dtype(variable.dtype).kind in "iuf"
        and variable.size > 1
    }
    grids = [path for path, v in fields.items() if sum(size > 1 for size in v.shape) > 1]
    choices = grids or list(fields)
    choices = [path for path in choices if not _is_coordinate(known[path])] or choices
    if name is None:
        paths = choices
    elif (wanted := str(name).lstrip("/")) in known:
        paths = [wanted]
    elif (spelled := match(wanted, known)) is not None:
        paths = [spelled]
    else:
        paths = [path for path, variable in known.items() if match(wanted, [variable.name])]
    if not choices and not paths:
        raise InputError("it has no variable with heights")
    if len(paths) != 1:
        listed = ", ".join(paths or choices)
        raise InputError(f'choose one of its variables as in variable = "NAME": {listed}')
    return known[paths[0]]


def _coordinates(variable: Any, dimension: Any) -> dict[str, Any]:
    """The coordinates along one of a variable's dimensions, or None, by the direction they run in.

    The first is the best. There are several if the dimension numbers scattered points.
    """
    visible: dict[str, Any] = {}
    group = variable.group()
    while group is not None:
        visible = dict(group.variables) | visible
        group = group.parent
    own = visible.get(dimension.name)
    values = None if own is None else _along(own, dimension)
    direction = _direction(dimension.name, None if values is None else own)
    if direction == "layers" or (direction != "unknown" and values is not None):
        return {direction: values}

    found: dict[str, Any] = {}
    listed = _named_in(variable, "coordinates")
    for name, other in visible.items():
        is_coordinate = other is not variable and (name in listed or _is_coordinate(other))
        if is_coordinate and (along := _along(other, dimension)) is not None:
            found.setdefault(_direction(name, other), along)
    in_space = {key: found[key] for key in "xy" if key in found}
    if direction == "unknown" and not in_space and "layers" in found:
        return {"layers": None}
    return in_space or {direction: values}


def _along(variable: Any, dimension: Any) -> Any:
    """A variable's values along the dimension, or None if they change along any other too."""
    if variable.dimensions.count(dimension.name) != 1 or np.dtype(variable.dtype).kind not in "iuf":
        return None
    axis = variable.dimensions.index(dimension.name)
    if variable.shape[axis] != len(dimension):
        return None
    check_count(variable.shape)
    rows = np.moveaxis(as_heights(variable[:]), axis, -1).reshape(-1, len(dimension))
    is_constant_across = np.array_equal(rows, np.broadcast_to(rows[0], rows.shape), equal_nan=True)
    return rows[0].astype(np.float64) if is_constant_across else None


def _is_coordinate(variable: Any) -> bool:
    """By its attributes or its whole name: `x` is one, and `velocity_x` is not."""
    is_named_so = any(re.fullmatch(_WORDS[key], variable.name.lower()) for key in "xy")
    return is_named_so or _by_attributes(variable) in ("x", "y")


def _direction(name: str, variable: Any) -> str:
    """It is "x", "y", "layers" or "unknown". `variable` may be None."""
    if direction := _by_attributes(variable):
        return direction
    for text in (name, str(getattr(variable, "long_name", ""))):
        words = re.findall("[a-z]+", text.lower())
        for direction in ("x", "y", "layers"):
            if any(re.fullmatch(_WORDS[direction], word) for word in words):
                return direction
    for direction, pattern in _LOOSE_NAMES.items():
        if re.fullmatch(pattern, name.lower()):
            return direction
    return "unknown"


def _by_attributes(variable: Any) -> str | None:
    for attribute, patterns in _SIGNS.items():
        text = str(getattr(variable, attribute, "")).strip().lower()
        for direction, pattern in patterns.items():
            if re.fullmatch(pattern, text):
                return direction
    return "layers" if hasattr(variable, "calendar") else None
