"""Reading a problem file, with errors that name the file and the line."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from obstacle.errors import InputError
from obstacle.problem.bundled import TABLE_PREFIX, example_names, example_path
from obstacle.problem.data import file_key
from obstacle.problem.layout import from_dict, standard
from obstacle.problem.model import Problem
from obstacle.problem.overrides import apply_overrides
from obstacle.problem.text import as_path, as_paths, read_text
from obstacle.problem.toml import Document, LineError
from obstacle.problem.values import FieldError, Key, about, match, suggestion

MAX_MEGABYTES = 1
_MESH_SUFFIXES = (".msh", ".geo", ".xdmf", ".xml", ".vtk", ".vtu", ".mesh", ".inp", ".exo", ".e")


def load(problem: str | Path, overrides: Mapping[str, object] | None = None) -> Problem:
    """Read a problem file, or the bundled example of that name.

    Args:
        problem: The file's path, or an example's name.
        overrides: Values that replace the file's, by dotted key, as in {"mesh.refine": 6}. Paths in
            the file are relative to the file, and those here to the working directory.

    Returns:
        The checked problem. Its mesh is not read yet.

    Raises:
        InputError: The file is missing or wrong. The message has the line and the key.
    """
    path = _find(problem)
    try:
        document = Document(read_text(path, "problem file", MAX_MEGABYTES))
    except LineError as error:
        raise InputError(f"{_place(problem, error.line)}: {error}") from None
    changed: list[Key] = []
    try:
        content = standard(document.content)
        with about("mesh", "file"):
            if "file" in content["mesh"]:
                content["mesh"]["file"] = as_path(content["mesh"]["file"], path.parent)
        with about("mesh", "tags"):
            if (tags := content["mesh"].get("tags")) is not None:
                content["mesh"]["tags"] = as_paths(tags, path.parent)
        for section in ("equation", "obstacle", "boundary", "time", "solver", "exact"):
            with about(section):
                _anchor_files(content[section], path.parent)
        changed = _override(content, overrides or {})
        result = from_dict(content, name=path.stem)
        if isinstance(result.mesh, Path) and not os.path.exists(result.mesh):
            raise FieldError(f"the mesh file {result.mesh} does not exist", ("mesh", "file"))
    except FieldError as error:
        if any(_overlap(key, error.key) for key in changed):
            raise InputError(f"override {error}") from None
        raise InputError(f"{_place(problem, document.line(error.key))}: {error}") from None
    return result


def _find(problem: str | Path) -> Path:
    path = as_path(problem)
    if path.suffix.lower() in _MESH_SUFFIXES:
        raise InputError(
            f"{problem} is a mesh, not a problem; name it in a problem file, as "
            f'file = "{path.name}" under [mesh]'
        )
    # A folder of results may well have the example's name.
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    names = example_names()
    if name := match(os.fspath(problem), names):
        return example_path(name)
    if os.path.isfile(f"{path}.toml"):
        return Path(f"{path}.toml")
    if os.path.isdir(path):
        raise InputError(f"{problem} is a folder, not a problem file")
    raise InputError(
        f"the problem file {problem} does not exist, and no bundled example has that name; "
        + suggestion(path.stem, names)
    )


def _anchor_files(value: Any, folder: Path) -> None:
    """Make the paths of tables and results absolute, in place."""
    if isinstance(value, dict) and (key := file_key(value)):
        if not value[key].startswith(TABLE_PREFIX):
            value[key] = as_path(value[key], folder)
    elif isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            with about(name):
                _anchor_files(item, folder)


def _override(content: dict[str, Any], overrides: Mapping[str, object]) -> list[Key]:
    try:
        return apply_overrides(content, overrides)
    except FieldError as error:
        raise InputError(f"override {error}") from None


def _overlap(first: Key, second: Key) -> bool:
    """Whether one key is, or lies inside, the other."""
    return all(str(a) == str(b) for a, b in zip(first, second, strict=False))


def _place(problem: str | Path, line: int | None) -> str:
    return f"{problem}, line {line}" if line else str(problem)
