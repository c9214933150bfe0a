"""Data that depends on more than the position: on the time t, on u, or on the previous state."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

from obstacle.errors import InputError
from obstacle.problem.formula import Formula, Parameters
from obstacle.problem.graph import VARIABLES, Variable
from obstacle.problem.table import Table
from obstacle.problem.values import shown


def with_variables(parameters: Parameters, *names: str) -> Parameters:
    """The names that a formula may use. A parameter of the same name comes first.

    So does one called U, for which u has always been another spelling.
    """
    taken = {*parameters, *("u" for name in parameters if name == "U")}
    return {**{name: Variable(name) for name in names if name not in taken}, **parameters}


def check_arguments(function: Any, scope: Parameters) -> None:
    """Refuse a Python function that wants a variable which has no value here."""
    for name in sorted(variables(function) - scope.keys()):
        raise InputError(f"the function {shown(function)} takes {name}, but {VARIABLES[name]}")


def variables(data: Any) -> frozenset[str]:
    """Those that any part of `data` uses. A Python function names them as its further arguments."""
    if isinstance(data, Formula):
        return data.variables
    if callable(data) and not (isinstance(data, Table) or hasattr(data, "ufl_shape")):
        with suppress(TypeError, ValueError):  # some built-in functions have no signature
            _, *further = inspect.signature(data).parameters.values()
            return frozenset(a.name for a in further if a.default is a.empty) & set(VARIABLES)
        return frozenset()
    return frozenset().union(*map(variables, _parts(data)))


def substituted(data: Any, **values: float) -> Any:
    """Data, or a record of data such as a Problem, with numbers for some of its variables.

    A part that has none of them stays the same object.
    """
    if not (used := {name: values[name] for name in variables(data) & values.keys()}):
        return data
    if isinstance(data, Formula):
        formula = Formula(data.text, {**data.parameters, **used})
        return formula if formula.value is None else formula.value
    if callable(data):
        return partial(data, **used)
    if isinstance(data, dict):
        return {region: substituted(item, **used) for region, item in data.items()}
    if isinstance(data, tuple):
        return tuple(substituted(item, **used) for item in data)
    record = copy.copy(data)  # to construct it anew would read its formulas from their text again
    for field in fields(record):
        object.__setattr__(record, field.name, substituted(getattr(record, field.name), **used))
    return record


def leaves(data: Any) -> Iterator[Any]:
    """All that a record such as a Problem holds, however deep."""
    for part in _parts(data):
        yield part
        yield from leaves(part)


def _parts(data: Any) -> Iterator[Any]:
    if isinstance(data, dict | tuple):
        yield from data.values() if isinstance(data, dict) else data
    elif is_dataclass(data) and type(data).__module__ == "obstacle.problem.model":
        yield from (getattr(data, field.name) for field in fields(data))
