"""VTK's legacy format: unstructured grids and polygonal data, in ASCII and binary."""

from __future__ import annotations

import re
from urllib.parse import unquote

import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.files.raw import RawMesh
from obstacle.mesh.files.source import (
    Array,
    Cursor,
    Indices,
    cut_off,
    decode,
    integers,
    numbers,
    record_starts,
)
from obstacle.mesh.files.vtk_cells import POLYDATA, vtk_mesh

_DTYPES = {
    "char": "i1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "vtkidtype": "i4",
    "unsigned_char": "u1",
    "unsigned_short": "u2",
    "unsigned_int": "u4",
    "unsigned_long": "u8",
    "signed_char": "i1",
    "float": "f4",
    "double": "f8",
    **{f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
_POLYDATA = dict(
    zip(("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS"), POLYDATA.values(), strict=True)
)
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_TEXT_LINE = re.compile(rb"\n[ \t]*(?!(?i:nan|inf)\s)[^\s\d.+-]")
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n|\Z")


class _Stream:
    """Lines of words, and the arrays between them."""

    def __init__(self, data: bytes) -> None:
        self.data = data.split(b"\n", 2)[2]  # after the version and the title
        self.position = 0
        self.binary = self.line()[0].upper() == "BINARY"

    def line(self) -> list[str]:
        while found := _LINE.match(self.data, self.position):
            self.position = found.end()
            if not found[1].startswith(b"METADATA"):
                return decode(found[1]).split()
            if blank := _BLANK_LINE.search(self.data, self.position - 1):
                self.position = blank.end()
        return []

    def next_is(self, word: bytes) -> bool:
        return self.data[self.position : self.position + 64].lstrip().upper().startswith(word)

    def array(self, count: int, kind: str, where: str) -> Array:
        if kind.lower() in ("string", "utf8_string"):
            return self._skip_strings(count, where)
        if kind.lower() not in _DTYPES:
            raise InputError(f'it has an array of the unknown type "{kind}" in {where}')
        if self.binary:
            cursor = Cursor(self.data, where, self.position, ">")
            values = cursor.take(count, _DTYPES[kind.lower()])
            self.position = cursor.position
            return values
        text = _TEXT_LINE.search(self.data, self.position - 1)
        end = text.start() + 1 if text else len(self.data)
        values = numbers(self.data[self.position : end], float, where)
        self.position = end
        if len(values) != count:
            raise cut_off(where)
        return values if kind.lower() in ("float", "double") else integers(values, where)

    def _skip_strings(self, count: int, where: str) -> Array:
        for _ in range(count):
            if self.binary:  # the top two bits say how many bytes hold the length
                width = 8 >> (self.data[self.position] >> 6)
                length = int.from_bytes(self.data[self.position : self.position + width])
                self.position += width + length % 2 ** (8 * width - 2)
            else:
                self.position = self.data.find(b"\n", self.position) + 1
            if not 0 < self.position <= len(self.data):
                raise cut_off(where)
        return np.empty(0)

    def cells(self, words: list[str]) -> tuple[Indices, Indices]:
        """The size of each cell, and all their nodes."""
        where, count, total = words[0], int(words[1]), int(words[2])
        if self.next_is(b"OFFSETS"):
            offsets = self.array(count, self.line()[1], where)
            return np.diff(offsets), self.array(total, self.line()[1], where)
        values = self.array(total, "int", where)
        starts = record_starts(values, lambda v, i: 1 + v[i], where)
        if len(starts) != count:
            raise cut_off(where)
        return values[starts], np.delete(values, starts)

    def attribute(self, words: list[str], count: int) -> dict[str, Array]:
        """The named arrays of one block of point, cell or field data."""
        keyword = words[0].upper()
        if keyword == "FIELD":
            arrays = {}
            for _ in range(int(words[2])):
                if (head := self.line()) != ["NULL_ARRAY"]:
                    arrays[unquote(head[0])] = self.array(
                        int(head[1]) * int(head[2]), head[3], head[0]
                    )
            return arrays
        if keyword == "SCALARS":
            if self.next_is(b"LOOKUP_TABLE"):
                self.line()
            width = int(words[3]) if len(words) > 3 else 1
            return {unquote(words[1]): self.array(count * width, words[2], words[1])}
        colour = "unsigned_char" if self.binary else "float"
        if keyword in _COMPONENTS:
            self.array(count * _COMPONENTS[keyword], words[2], keyword)
        elif keyword == "TEXTURE_COORDINATES":
            self.array(count * int(words[2]), words[3], keyword)
        elif keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
            self.array(int(words[2]) * (4 if keyword == "LOOKUP_TABLE" else count), colour, keyword)
        else:
            raise InputError(f"it has {words[0][:40]!r} where a VTK keyword should be")
        return {}


def read_vtk_legacy(data: bytes) -> RawMesh:
    stream = _Stream(data)
    dataset = stream.line()[1].upper()
    if dataset not in ("UNSTRUCTURED_GRID", "POLYDATA"):
        raise InputError(f"it holds a {dataset}; save it as an unstructured grid")
    points = np.empty((0, 3))
    empty = np.empty(0, dtype=np.int64)
    types, sizes, nodes = [empty], [empty], [empty]
    arrays: dict[str, Array] = {}
    section, count = "", 0
    while words := stream.line():
        keyword = words[0].upper()
        if keyword == "POINTS":
            points = stream.array(3 * int(words[1]), words[2], keyword).reshape(-1, 3)
        elif keyword == "CELLS" or keyword in _POLYDATA:
            own_sizes, own_nodes = stream.cells(words)
            sizes.append(own_sizes)
            nodes.append(own_nodes)
            if keyword in _POLYDATA:
                types.append(np.full(len(own_sizes), _POLYDATA[keyword]))
        elif keyword == "CELL_TYPES":
            types.append(stream.array(int(words[1]), "int", keyword))
        elif keyword in ("CELL_DATA", "POINT_DATA"):
            section, count = keyword, int(words[1])
        else:
            found = stream.attribute(words, count)
            if section == "CELL_DATA":
                arrays |= found
    return vtk_mesh(
        points, np.concatenate(types), np.concatenate(sizes), np.concatenate(nodes), arrays
    )
