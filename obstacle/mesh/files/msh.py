"""Gmsh's MSH 2 and 4.1, in ASCII and binary."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.files.raw import Block, RawMesh, by_value, numbered
from obstacle.mesh.files.reference import GMSH
from obstacle.mesh.files.source import Cursor, Indices, cut_off, decode, numbers, record_starts

# The number of nodes of each element type, up to order 5.
_NODES = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32, 100: 44, 101: 56},
    "prism": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 111: 24, 112: 33, 113: 42},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
}
_TYPES = {code: (cell, size) for cell, sizes in _NODES.items() for code, size in sizes.items()}
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")


def read_msh(data: bytes) -> RawMesh:
    sections = _sections(data)
    header, _, one = sections["MeshFormat"][0].partition(b"\n")
    version, binary, size = decode(header).split()[:3]
    if version != "4.1" and version.split(".")[0] != "2":
        raise InputError(f"it is in Gmsh's format {version}; save it as version 4.1 or 2.2")
    for needed in ("Nodes", "Elements"):
        if needed not in sections:
            raise InputError(f"it has no ${needed} section, so it holds no mesh")
    file = _File(sections, binary != "0", "<" if one.startswith(b"\x01") else ">", f"u{size}")
    for body in sections.get("PhysicalNames", ()):
        for dim, tag, name in re.findall(rb'(\d+)[ \t]+(-?\d+)[ \t]+"(.*)"', body):
            file.names[int(dim), abs(int(tag))] = decode(name)
    raw = _read_4(file) if version == "4.1" else _read_2(file)
    if "Periodic" in sections:
        raw.notes.append("its periodic sides have matching nodes, but they are not joined")
    return raw


def _sections(data: bytes) -> dict[str, list[bytes]]:
    sections: dict[str, list[bytes]] = {}
    position = 0
    while start := _SECTION.search(data, position):
        position = data.find(b"$End" + start[1], start.end())
        if position < 0:
            raise cut_off(f"${decode(start[1])}")
        sections.setdefault(decode(start[1]), []).append(data[start.end() : position])
        position += 4
    return sections


@dataclass
class _File:
    sections: dict[str, list[bytes]]
    binary: bool
    order: str
    size: str  # the type of counts and tags in version 4.1
    names: dict[tuple[int, int], str] = field(default_factory=dict)

    def cursor(self, section: str, body: bytes) -> Cursor:
        where = f"${section}"
        if self.binary:
            return Cursor(body, where, order=self.order)
        return Cursor(numbers(body, np.int64 if section == "Elements" else float, where), where)

    def mark(self, raw: RawMesh, block: Block, tag: int) -> None:
        # A negative tag only reverses the orientation.
        raw.mark(block, self.names.get((block.dim, abs(tag))), abs(tag))


def _check_end(cursor: Cursor) -> None:
    rest = cursor.data[cursor.position :]
    if len(rest.strip() if isinstance(rest, bytes) else rest):
        raise InputError(f"{cursor.where} holds more than its counts say")


def element_type(code: int) -> tuple[str, int]:
    """The kind of cell and the number of nodes."""
    if code not in _TYPES:
        raise InputError(f"it has elements of Gmsh type {code}; mesh it at order 1 or 2")
    return _TYPES[code]


def _read_2(file: _File) -> RawMesh:
    labels, points = [], []
    for body in file.sections["Nodes"]:
        count, _, body = body.partition(b"\n")
        cursor = file.cursor("Nodes", body)
        if file.binary:
            table = cursor.take(int(count), [("label", "i4"), ("x", "f8", 3)])
            labels.append(table["label"].astype(np.int64))
            points.append(table["x"].astype(np.float64))
        else:
            table = cursor.take(4 * int(count), "f8").reshape(-1, 4)
            labels.append(table[:, 0].astype(np.int64))
            points.append(table[:, 1:])
        _check_end(cursor)
    raw, position = numbered(labels, points, repeats_cells=True)
    for body in file.sections["Elements"]:
        count, _, body = body.partition(b"\n")
        values, codes, tag_counts, starts = (_binary_2 if file.binary else _ascii_2)(file, body)
        if len(starts) != int(count):
            raise cut_off("$Elements")
        for code, rows in by_value(codes):
            cell, size = element_type(code)
            first = starts[rows] + tag_counts[rows]
            block = raw.add(cell, position(values[first[:, None] + np.arange(size)]), [GMSH])
            for tag, members in by_value(np.where(tag_counts[rows] > 0, values[starts[rows]], 0)):
                if tag:
                    file.mark(raw, block.rows(members), tag)
    return raw


def _ascii_2(file: _File, body: bytes) -> tuple[Indices, Indices, Indices, Indices]:
    """The numbers, and for each element its type, its count of tags and where those begin."""
    values = numbers(body, np.int64, "$Elements")
    starts = record_starts(
        values, lambda v, i: 3 + v[i + 2] + element_type(v[i + 1])[1], "$Elements"
    )
    return values, values[starts + 1], values[starts + 2], starts + 3


def _binary_2(file: _File, body: bytes) -> tuple[Indices, Indices, Indices, Indices]:
    """As `_ascii_2`. Here a header (type, elements, tags) precedes each run of elements."""
    values = file.cursor("Elements", body).take(len(body) // 4, "i4")
    heads = record_starts(
        values, lambda v, i: 3 + v[i + 1] * (1 + v[i + 2] + element_type(v[i])[1]), "$Elements"
    )
    runs = values[heads + 1]
    if np.any((runs < 0) | (values[heads + 2] < 0)):
        raise cut_off("$Elements")
    widths = (np.diff(heads, append=len(values)) - 3) // np.maximum(runs, 1)
    run = np.repeat(np.arange(len(heads)), runs)
    within = np.arange(len(run)) - (np.cumsum(runs) - runs)[run]
    head = heads[run]
    return values, values[head], values[head + 2], head + 4 + within * widths[run]


def _read_4(file: _File) -> RawMesh:
    physical = _entities(file, "Entities") | _entities(file, "PartitionedEntities")
    labels, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for body in file.sections["Nodes"]:
        cursor = file.cursor("Nodes", body)
        for _ in range(cursor.ints(4, file.size)[0]):
            dim, _, parametric = cursor.ints(3, "i4")
            count, width = cursor.one(file.size), 3 + dim * parametric
            labels.append(cursor.take(count, file.size))
            points.append(cursor.take(count * width, "f8").reshape(count, width)[:, :3])
        _check_end(cursor)
    raw, position = numbered(labels, points)
    for body in file.sections["Elements"]:
        cursor = file.cursor("Elements", body)
        for _ in range(cursor.ints(4, file.size)[0]):
            dim, entity, code = cursor.ints(3, "i4")
            cell, size = element_type(code)
            table = cursor.take(cursor.one(file.size) * (size + 1), file.size)
            block = raw.add(cell, position(table.reshape(-1, size + 1)[:, 1:]), [GMSH])
            for tag in physical.get((dim, entity), ()):
                file.mark(raw, block, tag)
        _check_end(cursor)
    drawn = max((dim for dim, _ in physical), default=0)
    if raw.groups and drawn > max(block.dim for block in raw.blocks):
        kind = ("Curve", "Surface", "Volume")[drawn - 1]
        raw.notes.append(
            f"the geometry has a {kind.lower()} but the file has no cells in it: Gmsh saves only "
            f"physical groups, so add a Physical {kind} if you meant to solve there"
        )
    return raw


def _entities(file: _File, section: str) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each (dimension, entity)."""
    physical = {}
    partitioned = section == "PartitionedEntities"
    for body in file.sections.get(section, ()):
        cursor = file.cursor(section, body)
        if partitioned:
            cursor.one(file.size)
            cursor.take(2 * cursor.one(file.size), "i4")  # ghost entities
        for dim, count in enumerate(cursor.ints(4, file.size)):
            for _ in range(count):
                entity, parent_dim = cursor.one("i4"), dim
                if partitioned:
                    parent_dim = cursor.ints(2, "i4")[0]
                    cursor.take(cursor.one(file.size), "i4")
                cursor.take(6 if dim else 3, "f8")
                tags = cursor.ints(cursor.one(file.size), "i4")
                # An interface between partitions carries the tags of the region that it cuts.
                physical[dim, entity] = tags if parent_dim == dim else []
                if dim:
                    cursor.take(cursor.one(file.size), "i4")
    return physical
