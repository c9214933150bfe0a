"""The sections and keys of a problem file, to and from a `Problem`."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from obstacle.errors import InputError
from obstacle.problem.data import Result
from obstacle.problem.formula import Constant, Formula, checked_parameters
from obstacle.problem.geometry import SHAPE_KEYS, bound_lengths
from obstacle.problem.model import Accuracy, Boundary, Problem, Shape, Time
from obstacle.problem.table import Table
from obstacle.problem.text import as_path
from obstacle.problem.values import FieldError, about, as_list, match, shown, suggestion

_COEFFICIENTS = ("load", "diffusion", "reaction", "convection")
SECTIONS = {
    "parameters": (),
    "mesh": ("shape", "file", "tags", *SHAPE_KEYS, "refine", "degree"),
    "equation": (*_COEFFICIENTS, "stabilisation", "energy", "p", "regularisation", "volume"),
    "obstacle": ("lower", "upper", "on"),
    "boundary": ("where", "value", "flux", "robin"),
    "time": ("end", "steps", "initial", "capacity", "scheme", "save"),
    "solver": ("method", "boundary", "tolerance", "max_steps", "start"),
    "accuracy": ("bound", "target", "max_unknowns"),
    "exact": ("solution",),
    "output": ("probes",),
}
_RENAMED = {"boundary": "boundary_mode", "solution": "exact"}
# The section and key of each field of a Problem that is one value in the file.
_FIELDS = {
    **{key: ("mesh", key) for key in ("tags", "refine", "degree")},
    **{
        _RENAMED.get(key, key): (section, key)
        for section in ("equation", "obstacle", "solver", "exact", "output")
        for key in SECTIONS[section]
    },
}


def known_key(word: object, section: str | None) -> str:
    """The standard spelling of a key in `section`, or of a section's name for None."""
    known: Iterable[str] = SECTIONS if section is None else SECTIONS[section]
    if name := match(word, known):
        return name
    hint = suggestion(word, known)
    homes = [f"[{home}]" for home, keys in SECTIONS.items() if match(word, keys)]
    if homes:
        hint = f"it belongs in {homes[0]}".replace("[boundary]", "[[boundary]]")
    what = "section" if section is None and not homes else "key"
    raise FieldError(f"unknown {what}; {hint}", (str(word),))


def standard(content: object) -> dict[str, Any]:
    """A copy of a file's content with every section present and keys in standard spelling."""
    given = _standard_keys(content, None)
    sections = {}
    for name in SECTIONS:
        with about(name):
            sections[name] = standard_section(name, given.get(name))
    return sections


def standard_section(name: str, content: object) -> Any:
    if name != "boundary":
        return _standard_keys({} if content is None else content, name)
    entries = as_list(() if content is None else content)
    result = []
    for index, entry in enumerate([content] if entries is None else entries):
        with about(index):
            result.append(_standard_keys(entry, name))
    return result


def _standard_keys(content: object, section: str | None) -> dict[str, Any]:
    if (items := as_list(content)) and len(items) == 1:  # [[mesh]] for [mesh]
        content = items[0]
    if not isinstance(content, Mapping):
        raise InputError(f"expected a section of keys with values, not {shown(content)}")
    if section == "parameters":
        return dict(content)
    result = {}
    for word, value in content.items():
        if (key := known_key(word, section)) in result:
            raise FieldError("this is given twice, in two spellings", (key,))
        result[key] = value
    return result


def from_dict(content: Mapping[str, Any], name: str = "problem") -> Problem:
    """The problem that a dict in the file's layout describes."""
    sections = standard(content)
    with about("parameters"):
        parameters = checked_parameters(sections["parameters"])
    with about("mesh"):
        mesh = _mesh(sections["mesh"], parameters)
    boundary = []
    for index, entry in enumerate(sections["boundary"]):
        with about("boundary", index):
            if "where" not in entry:
                raise InputError('the key "where" is missing; where = "all" is the whole boundary')
            boundary.append(Boundary(**entry))
    fields = {
        field: sections[section][key]
        for field, (section, key) in _FIELDS.items()
        if sections[section].get(key) is not None
    }
    if time := {key: value for key, value in sections["time"].items() if value is not None}:
        for key in ("end", "steps"):
            if key not in time:
                raise FieldError(f'the key "{key}" is missing', ("time",))
        fields["time"] = Time(**time)
    if sections["accuracy"]:  # a target that was removed leaves its bound
        accuracy = {key: value for key, value in sections["accuracy"].items() if value is not None}
        with about("accuracy"):
            fields["accuracy"] = Accuracy(**accuracy)
    try:
        return Problem(mesh, parameters=parameters, boundary=boundary, name=name, **fields)
    except FieldError as error:
        field, *rest = error.key
        raise FieldError(error.reason, (*_FIELDS.get(str(field), (field,)), *rest)) from None


def _mesh(section: Mapping[str, Any], parameters: Mapping[str, float | str]) -> Shape | Path:
    given = {key: section[key] for key in ("shape", *SHAPE_KEYS) if section.get(key) is not None}
    if section.get("file") is not None:
        for key in given:
            raise FieldError(f"a mesh from a file takes no {key}; remove one of the two", (key,))
        with about("file"):
            return as_path(section["file"])
    if "shape" not in given:
        raise InputError('a shape or a file is missing, such as shape = "rectangle" under [mesh]')
    return Shape(**given | bound_lengths(given, parameters))


def to_dict(problem: Problem) -> dict[str, Any]:
    """The problem in the file's layout, as strict JSON. Python objects are only described."""
    mesh = problem.mesh
    content: dict[str, Any] = {name: {} for name in SECTIONS}
    content["parameters"] = problem.parameters
    if isinstance(mesh, Shape):
        content["mesh"] = dict(vars(mesh))
    else:
        content["mesh"] = {"file": mesh if isinstance(mesh, Path) else "<DOLFINx mesh>"}
    for field, (section, key) in _FIELDS.items():
        content[section][key] = getattr(problem, field)
    if problem.stabilisation == "none":  # stored sweeps know their runs by a content without it
        del content["equation"]["stabilisation"]
    content["time"] = problem.time and vars(problem.time)
    content["accuracy"] = problem.accuracy and vars(problem.accuracy)
    content["obstacle"]["on"] = _places(problem.on)
    content["boundary"] = [
        vars(entry) | {"where": _places(entry.where)} for entry in problem.boundary
    ]
    return {name: section for name, section in _plain(content).items() if section}


def _places(places: tuple[Any, ...] | None) -> Any:
    return places[0] if places is not None and len(places) == 1 else places


def _plain(value: Any) -> Any:
    if isinstance(value, Formula | Constant):
        return value.text
    if isinstance(value, Table):
        return _plain({"table": value.source, **value.options})
    if isinstance(value, Result):
        return {"result": os.fspath(value.folder)}
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, str | int):
        return value
    if isinstance(value, Path):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "ufl_shape"):
        return f"<UFL {type(value).__name__}>"
    return f"<Python {getattr(value, '__name__', type(value).__name__)}>"
