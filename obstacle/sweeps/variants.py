"""The problem of each run, and a fingerprint that says whether two runs solve the same one."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from obstacle.mesh.files import read_mesh
from obstacle.output.folder import read_results
from obstacle.problem import Problem, Shape, Table, from_dict, load, to_dict
from obstacle.problem.data import Result, file_key, scalar
from obstacle.problem.layout import standard
from obstacle.problem.overrides import apply_overrides


class Variants:
    """Makes the variants of a problem file, an example or a Problem."""

    def __init__(
        self, base: Problem | str | os.PathLike[str], overrides: Mapping[str, object]
    ) -> None:
        self._base, self._overrides = base, dict(overrides)
        self._digests: dict[object, str] = {}

    def problem(self, values: Mapping[str, object]) -> Problem:
        changes = {**self._overrides, **values}
        if isinstance(self._base, Problem):
            return _changed(self._base, changes)
        return load(os.fspath(self._base), changes)

    def fingerprint(self, problem: Problem) -> str | None:
        """A digest of all that decides the answer; None if Python objects are part of that.

        Files count by what they hold, so a folder may move with its problem. The limit on the
        steps does not count, so that it can be raised for the runs that reached it.
        """
        content = to_dict(problem)
        if _has_objects(content):
            return None
        del content["solver"]["max_steps"]
        if isinstance(problem.mesh, Path):
            content["mesh"]["file"] = self._mesh_digest(problem.mesh, problem.tags or ())
            content["mesh"].pop("tags", None)
        text = json.dumps(self._with_table_digests(content), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    def _mesh_digest(self, path: Path, tags: tuple[Path, ...]) -> str:
        # Of the mesh as read, because some formats keep it in other files than the one named.
        if (path, tags) not in self._digests:
            mesh = read_mesh(path, tags)
            groups = [(group.dim, group.name, group.tag) for group in mesh.groups]
            digest = hashlib.sha256(json.dumps([mesh.cell, groups], default=int).encode())
            arrays: list[Any] = [mesh.points, mesh.cells, *(g.entities for g in mesh.groups)]
            for array in arrays:
                digest.update(repr(array.shape).encode() + array.tobytes())
            self._digests[path, tags] = digest.hexdigest()
        return self._digests[path, tags]

    def _with_table_digests(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._with_table_digests(item) for item in value]
        if not isinstance(value, dict):
            return value
        if file_key(value):
            if (key := json.dumps(value)) not in self._digests:
                self._digests[key] = _digest(scalar(value, {}))
            return self._digests[key]
        # A parameter may be called "table".
        return {
            name: item if name == "parameters" else self._with_table_digests(item)
            for name, item in value.items()
        }


def _digest(data: Table | Result) -> str:
    if isinstance(data, Table):
        return data.digest
    grid = read_results(data.folder)[0]
    return hashlib.sha256(grid.points.tobytes() + grid.fields["u"].tobytes()).hexdigest()


def _changed(problem: Problem, changes: Mapping[str, object]) -> Problem:
    """Apply dotted keys by way of the file's layout, which Python objects pass through."""
    content = standard(to_dict(problem))
    parts: list[tuple[Any, Any]] = [
        (content[section], problem) for section in ("equation", "obstacle", "exact", "solver")
    ]
    parts.append((content["time"], problem.time))
    for keys, owner in (*parts, *zip(content["boundary"], problem.boundary, strict=True)):
        for key, value in keys.items():
            if _has_objects(value):
                keys[key] = getattr(owner, "exact" if key == "solution" else key)
    described = content["mesh"].get("file")
    apply_overrides(content, changes)
    result = from_dict(content, name=problem.name)
    if isinstance(problem.mesh, Shape | Path) or content["mesh"].get("file") != described:
        return result
    tags = {"cell_tags": problem.cell_tags, "facet_tags": problem.facet_tags}
    return replace(result, mesh=problem.mesh, **tags)


def _has_objects(content: object) -> bool:
    """Whether `to_dict` could only describe a part of `content`."""
    return re.search('"<(Python|UFL|DOLFINx) ', json.dumps(content)) is not None
