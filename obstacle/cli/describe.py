"""A readable account of a mesh: its size, its groups, and what reading it changed."""

from __future__ import annotations

import numpy as np

from obstacle.mesh.data import Group, MeshData
from obstacle.mesh.files import reference
from obstacle.mesh.files.entities import facet_numbers, is_exterior
from obstacle.mesh.files.geometry import measures
from obstacle.mesh.files.source import Array

_MEASURES = ("count", "length", "area", "volume")


def describe(mesh: MeshData, title: str) -> str:
    tdim = reference.dimension(mesh.cell)
    every = np.column_stack([np.arange(len(mesh.cells)), np.zeros(len(mesh.cells), dtype=int)])
    facets = facet_numbers(mesh)
    exterior = is_exterior(facets)
    kind = mesh.cell if len(mesh.cells) == 1 else reference.plural(mesh.cell)
    ranges = zip("xyz", mesh.points.min(axis=0), mesh.points.max(axis=0), strict=False)
    facts = [
        ["cells", f"{len(mesh.cells)} {kind}" + (", second order" if mesh.order == 2 else "")],
        ["nodes", f"{len(mesh.points)} in {mesh.points.shape[1]}D"],
        ["extent", ", ".join(f"{x} from {a + 0.0:.8g} to {b + 0.0:.8g}" for x, a, b in ranges)],
        [_MEASURES[tdim], f"{measures(mesh, tdim, every).sum():.8g}"],
        ["boundary", _size(mesh, tdim - 1, np.argwhere(exterior)) if exterior.any() else "none"],
    ]
    lines = [title, *_table(facts)]
    for dim in range(tdim, -1, -1):
        groups = [group for group in mesh.groups if group.dim == dim]
        rows = [_row(mesh, group, exterior) for group in groups]
        if dim >= tdim - 1 and groups:
            left = np.ones((len(every), 1), dtype=bool) if dim == tdim else exterior.copy()
            for group in groups:
                left[group.entities[:, 0], group.entities[:, 1]] = False
            if left.any():
                rows.append(["(untagged)", "", _size(mesh, dim, np.argwhere(left))])
        heading = {
            0: "point groups",
            1: "edge groups",
            tdim - 1: "boundary groups",
            tdim: "regions",
        }[dim]
        if rows:
            lines += ["", heading, *_table([["name", "tag", "size"], *rows])]
        elif dim >= tdim - 1:
            advice = '; use "all" or a condition' if dim < tdim and exterior.any() else ""
            lines += ["", f"{heading}: none{advice}"]
    if mesh.notes:
        lines += ["", "notes", *(f"  {note}" for note in mesh.notes)]
    # Names come from the file, and must not steer the terminal.
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _row(mesh: MeshData, group: Group, exterior: Array) -> list[str]:
    size = _size(mesh, group.dim, group.entities)
    if group.dim == reference.dimension(mesh.cell) - 1:
        inside = np.count_nonzero(~exterior[group.entities[:, 0], group.entities[:, 1]])
        if inside:
            size += ", interior" if inside == len(group.entities) else f", {inside} interior"
    return [group.name or "-", "-" if group.tag is None else str(group.tag), size]


def _size(mesh: MeshData, dim: int, entities: Array) -> str:
    noun = "cell" if dim == reference.dimension(mesh.cell) else ("point", "edge", "face")[dim]
    count = f"{len(entities)} {noun}{'' if len(entities) == 1 else 's'}"
    return f"{count}, {_MEASURES[dim]} {measures(mesh, dim, entities).sum():.8g}" if dim else count


def _table(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
