"""Changes to a problem file's content, by dotted key."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from obstacle.errors import InputError
from obstacle.problem.geometry import SHAPE_KEYS, SHAPES
from obstacle.problem.layout import SECTIONS, known_key, standard_section
from obstacle.problem.toml import Document
from obstacle.problem.values import FieldError, Key, about, as_list, match, shown, suggestion

_OPTIONAL = (
    *("lower", "upper", "on", "convection", "volume", "solution", "tags"),
    *("p", "regularisation", "robin", "probes", "target", "start"),
)
_RIVALS = {"value": ("flux", "robin"), "flux": ("value",), "robin": ("value",)}


def parse_override(text: str) -> tuple[str, object]:
    """KEY=VALUE as a key and a value, which is read as TOML or else as plain text."""
    key, sign, value = (part.strip() for part in text.partition("="))
    if not (key and sign and value):
        raise InputError(f"expected KEY=VALUE, such as mesh.refine=3, not {shown(text)}")
    # In plain text such as part#2.msh, the '#' starts no comment.
    if "#" not in value or value[0] in "\"'[{":
        try:
            content = Document(f"value = {value}").content
        except InputError:
            return key, value
        if len(content) == 1 and (value[0] in "\"'[{" or not isinstance(content["value"], str)):
            return key, content["value"]
    return key, value


def apply_overrides(content: dict[str, Any], overrides: Mapping[str, object]) -> list[Key]:
    """Change `content`, which is in standard spelling, and return the keys that were set."""
    changes = [(_path(content, key), value) for key, value in overrides.items()]
    # A new mesh discards the old one's keys, so it must come before the overrides of those.
    changes.sort(key=lambda change: change[0] not in (("mesh", "file"), ("mesh", "shape")))
    if {("mesh", "file"), ("mesh", "shape")} <= {path for path, _ in changes}:
        raise FieldError("give a shape or a file, not both", ("mesh",))
    for path, value in changes:
        with about(*path):
            _set(content, path, value)
    return [path for path, _ in changes]


def _path(content: Mapping[str, Any], key: str) -> Key:
    first, *rest = (part.strip() for part in str(key).split("."))
    if not rest and not match(first, SECTIONS):
        dotted = [f"parameters.{name}" for name in content["parameters"]] + [
            f"{'boundary.0' if section == 'boundary' else section}.{name}"
            for section, names in SECTIONS.items()
            for name in names
        ]
        for candidate in dotted:
            if match(first, [candidate.rpartition(".")[2]]):
                raise FieldError(f"unknown key; did you mean {candidate!r}?", (first,))
    if found := re.fullmatch(r"(.*)\[([0-9]+)\]", first):
        first, rest = found[1], [found[2], *rest]
    path: list[str | int] = [section := known_key(first, None)]
    if rest and section == "boundary":
        with about(*path):
            path.append(_entry(rest, len(content[section])))
    if rest:
        with about(*path):
            name = rest.pop(0)
            if section == "parameters":
                path.append(_parameter(name, content[section]))
            else:
                path.append(known_key(name, section))
    return (*path, *rest)


def _entry(rest: list[str], count: int) -> int:
    """Take the number of a boundary entry from `rest`. The only entry needs none."""
    if re.fullmatch("[0-9]{1,9}", rest[0]):
        return int(rest.pop(0))
    if count > 1:
        raise InputError(f"say which entry, from boundary.0.{rest[0]} to boundary.{count - 1}")
    return 0


def _parameter(name: str, parameters: Mapping[str, object]) -> str:
    if name in parameters:
        return name
    alike = [known for known in parameters if known.lower() == name.lower()]
    if len(alike) != 1:
        reason = f"the problem has no such parameter; {suggestion(name, parameters)}"
        raise FieldError(reason, (name,))
    return alike[0]


def _set(content: dict[str, Any], path: Key, value: object) -> None:
    section, *rest = map(str, path)
    if not rest:
        if section == "parameters" and isinstance(value, Mapping):
            content[section] |= {_parameter(str(k), content[section]): v for k, v in value.items()}
        else:
            content[section] = standard_section(section, None if match(value, ["none"]) else value)
        return
    keys = content[section]
    if section == "boundary":
        index = int(rest.pop(0))
        if index > len(keys):
            raise InputError(f"entries count from 0, and the next new one is boundary.{len(keys)}")
        if not rest:
            keys[index : index + 1] = standard_section(section, value)
            return
        if index == len(keys):
            keys.append({})
        keys = keys[index]
        for rival in () if match(value, ["none"]) else _RIVALS.get(rest[0], ()):
            keys.pop(rival, None)
    key, *inner = rest
    if section == "mesh" and key in ("file", "shape") and value is not None:
        _discard_mesh(keys, key, value)
    if section != "parameters" and key in _OPTIONAL and match(value, ["none"]):
        value = None
    keys[key] = _replaced(keys.get(key), inner, value)


def _discard_mesh(mesh: dict[str, Any], key: str, value: object) -> None:
    """Forget what described the old mesh and does not fit the new one."""
    stale: tuple[str, ...] = ()
    old, new = match(mesh.get("shape"), SHAPES), match(value, SHAPES)
    if key not in mesh:
        stale = ("file", "tags", "shape", *SHAPE_KEYS, "refine")
    elif key == "shape" and old and new:
        if SHAPES[old].dim != SHAPES[new].dim:
            stale = (*SHAPE_KEYS, "refine")
        elif SHAPES[old].defaults.keys() != SHAPES[new].defaults.keys():
            stale = tuple(SHAPES[old].defaults)
    for name in stale:
        mesh.pop(name, None)


def _replaced(old: object, inner: list[str], value: object) -> object:
    """A copy of `old` with `value` at a position in a list, or for a region or a table."""
    if not inner:
        return value
    if (items := as_list(old)) is not None:
        if inner[0] not in map(str, range(len(items))):
            raise InputError(f"expected a position in the list, from 0 to {len(items) - 1}")
        items[int(inner[0])] = _replaced(items[int(inner[0])], inner[1:], value)
        return items
    regions = dict(old) if isinstance(old, Mapping) else {}
    name = ".".join(inner).strip("\"'")
    alike = [known for known in regions if str(known).lower() == name.lower()]
    return regions | {alike[0] if len(alike) == 1 else name: value}
