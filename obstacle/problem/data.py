"""Data and places in the forms that the solver takes, from the forms that users give."""

from __future__ import annotations

import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from obstacle.errors import InputError
from obstacle.problem.formula import Constant, Formula, Parameters
from obstacle.problem.graph import BUILT_IN, FUNCTIONS
from obstacle.problem.syntax import NAME
from obstacle.problem.table import OPTIONS, Table
from obstacle.problem.text import as_path
from obstacle.problem.values import about, as_list, as_number, choice, match, shown, whole
from obstacle.problem.variables import check_arguments

_COMPARISON = re.compile("[<>=≤≥≠]")
_FILE = re.compile(r"(?i)\.(csv|txt|xyz|asc|tiff?|nc|npy)$")
_FORMULA = re.compile(r"[xyz]|[-+]?[.\d]*\d(e[-+]?\d+)?|(?!/).*[*^].*|[^/\\]*(\w\(| [-+] ).*")
_MAX_TAG = 2**31 - 1


@dataclass(frozen=True)
class Result:
    """The u that is stored in a folder. A solve reads it."""

    folder: Path


def scalar(value: Any, parameters: Parameters, infinity: float | None = None) -> Any:
    """A float, a callable of points or a UFL scalar. A constant is finite, or else `infinity`."""
    if isinstance(value, Formula | Constant):
        value = value.text
    if hasattr(value, "ufl_shape"):
        if value.ufl_shape != ():
            raise InputError(f"expected a scalar, not an expression of shape {value.ufl_shape}")
        return value
    if callable(value) or isinstance(value, Result):
        check_arguments(value, parameters)
        return value
    if isinstance(value, Mapping) and (key := file_key(value)):
        if match(key, ["result"]):
            return Result(as_path(value[key]))
        options = {choice(name, OPTIONS): item for name, item in value.items() if name != key}
        return Table(value[key], **options)
    number = as_number(value)
    if number is None:
        if not isinstance(value, str):
            raise InputError(f"expected a number or a formula, not {shown(value)}")
        if _FILE.search(value):
            raise InputError(f"a table is given as {{ table = {shown(value)} }}")
        formula = Formula(value, parameters)
        if formula.value is None:
            return formula
        number = Constant(formula.value, value)
    if math.isinf(number) and number != infinity:
        raise InputError(f"the value is infinite ({number})")
    return number


def constant(value: object, parameters: Parameters) -> Any:
    """A float, or a formula of the time alone."""
    number = scalar(value, parameters)
    if not (
        isinstance(number, float) or (isinstance(number, Formula) and not number.uses_position)
    ):
        raise InputError(f"expected a number or a formula without x, y, z, not {shown(value)}")
    return number


def file_key(value: Mapping[Any, Any]) -> str | None:
    """The key of { table = "file", ... } or { result = "folder" }. Regions may be called so too."""
    for key, path in value.items():
        if isinstance(path, str | os.PathLike):
            alone = all(match(other, OPTIONS) for other in value if other != key)
            if match(key, ["table"]) and (alone or _FILE.search(str(path))):
                return str(key)
            if match(key, ["result"]) and len(value) == 1 and not _FORMULA.fullmatch(str(path)):
                return str(key)
    return None


def coefficient(value: object, parameters: Parameters, infinity: float | None = None) -> Any:
    """A scalar, or a dict of them by region."""
    if isinstance(value, Mapping) and not file_key(value):
        return _by_region(value, lambda item: scalar(item, parameters, infinity))
    return scalar(value, parameters, infinity)


def diffusion(value: object, parameters: Parameters) -> Any:
    """A scalar or a tensor, or a dict of them by region. A tensor is UFL or a tuple of rows."""
    if isinstance(value, Mapping) and not file_key(value):
        return _by_region(value, lambda item: _diffusion(item, parameters))
    return _diffusion(value, parameters)


def _diffusion(value: Any, parameters: Parameters) -> Any:
    if len(getattr(value, "ufl_shape", ())) == 2:
        value = [
            [value[i, j] for j in range(value.ufl_shape[1])] for i in range(value.ufl_shape[0])
        ]
    if (given := as_list(value)) is None:
        number = scalar(value, parameters)
        if isinstance(number, float) and number <= 0:
            raise InputError(f"the diffusion must be positive, not {number:g}")
        return number
    rows = [as_list(row) or [] for row in given]
    if not 1 <= len(rows) <= 3 or any(len(row) != len(rows) for row in rows):
        raise InputError(
            "a tensor has a row and a column for each axis, as in [[2, 1], [1, 3]], not "
            + shown(value)
        )
    tensor = tuple(tuple(scalar(entry, parameters) for entry in row) for row in rows)
    if all(isinstance(entry, float) for row in tensor for entry in row):
        matrix = np.array(tensor)
        if np.abs(matrix - matrix.T).max() > 1e-10 * np.abs(matrix).max():
            raise InputError(f"the tensor {matrix.tolist()} is not symmetric")
        if (least := np.linalg.eigvalsh(matrix)[0]) <= 0:
            raise InputError(
                f"the tensor {matrix.tolist()} is not positive definite: it has the eigenvalue "
                f"{least:.6g}"
            )
    return tensor


def points(value: object, parameters: Parameters) -> tuple[tuple[float, ...], ...]:
    """A list of points. On an interval, a number is a point."""
    if (items := as_list(value)) is None:
        raise InputError(f"expected a list of points, such as [[0.5, 0.5]], not {shown(value)}")
    result = []
    for index, item in enumerate(items):
        with about(index):
            coordinates = [item] if (listed := as_list(item)) is None else listed
            if not 1 <= len(coordinates) <= 3:
                raise InputError(f"a point has 1 to 3 coordinates, not {len(coordinates)}")
            result.append(tuple(constant(x, parameters) for x in coordinates))
    return tuple(result)


def vector(value: Any, parameters: Parameters) -> Any:
    """A coefficient for each axis, or one callable or UFL expression with vector values."""
    if hasattr(value, "ufl_shape"):
        if len(value.ufl_shape) > 1:
            raise InputError(f"expected a vector, not an expression of shape {value.ufl_shape}")
        return value if value.ufl_shape else (value,)
    if callable(value) and not isinstance(value, Formula | Table):
        check_arguments(value, parameters)
        return value
    if isinstance(value, Mapping) and not file_key(value):
        regions = _by_region(value, lambda item: _components(item, parameters, scalar))
        if len({len(item) for item in regions.values()}) > 1:
            raise InputError("every region needs the same number of components")
        axes = zip(*regions.values(), strict=True)
        return tuple(dict(zip(regions, axis, strict=True)) for axis in axes)
    return _components(value, parameters, coefficient)


def _components(
    value: object, parameters: Parameters, read: Callable[[Any, Parameters], Any]
) -> tuple[Any, ...]:
    items = as_list(value)
    if items is not None and not 1 <= len(items) <= 3:
        raise InputError(f"expected one component for each axis, not {len(items)}")
    return tuple(read(item, parameters) for item in items or [value])


def _by_region(value: Mapping[Any, Any], read: Callable[[Any], Any]) -> dict[str | int, Any]:
    if not value:
        raise InputError("no region is listed")
    regions: dict[str | int, Any] = {}
    for key, item in value.items():
        region = _group(key)
        with about(region):
            if region in regions:
                raise InputError("the region is listed twice")
            regions[region] = read(item)
    return regions


def _group(value: object) -> str | int:
    """A name, or a tag. TOML's keys are all text, so digits alone are a tag."""
    if isinstance(value, str) and (name := value.strip()):
        return int(name) if re.fullmatch("0|[1-9][0-9]{0,8}", name) else name
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return whole(value, -_MAX_TAG, _MAX_TAG)
    raise InputError(f"expected a group's name or tag, not {shown(value)}")


def places(value: object) -> tuple[Any, ...]:
    """Names, tags and callables. Which names are conditions depends on the parameters."""
    items = as_list(value)
    if items == []:
        raise InputError("the list of places is empty")
    return tuple(item if callable(item) else _group(item) for item in items or [value])


def bound_places(value: object, parameters: Parameters, built_in: bool) -> tuple[Any, ...]:
    """`places` with the conditions as formulas, on a mesh that is `built_in` or has own names."""
    return tuple(_place(item, parameters, built_in) for item in places(value))


def _place(item: Any, parameters: Parameters, built_in: bool) -> Any:
    if isinstance(item, Formula):
        return Formula(item.text, parameters, condition=True)
    if not isinstance(item, str):
        return item
    if item.lower() == "all":
        return "all"
    try:
        return Formula(item, parameters, condition=True)
    except InputError:
        # "wall (x=0)" and "a<b" can be names of groups; "x < lenght" is a slip.
        word = NAME.search(item)
        known = {name.lower() for name in (*BUILT_IN, *FUNCTIONS, *parameters, "not")}
        if _COMPARISON.search(item) and (built_in or (word and word.group().lower() in known)):
            raise
    return item.lower() if built_in else item
