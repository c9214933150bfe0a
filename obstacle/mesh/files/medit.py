"""Medit's .mesh and .meshb, as Mmg, FreeFEM, TetGen and Gmsh write them."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.files.raw import RawMesh, by_value
from obstacle.mesh.files.reference import GMSH, VTK
from obstacle.mesh.files.source import Array, Cursor, cut_off, decode, integers, numbers

# Each keyword's binary code, cell and number of nodes.
_ELEMENTS = {
    "Edges": (5, "interval", 2),
    "Triangles": (6, "triangle", 3),
    "Quadrilaterals": (7, "quadrilateral", 4),
    "Tetrahedra": (8, "tetrahedron", 4),
    "Prisms": (9, "prism", 6),
    "Hexahedra": (10, "hexahedron", 8),
    "Pyramids": (49, "pyramid", 5),
    "EdgesP2": (25, "interval", 3),
    "TrianglesP2": (24, "triangle", 6),
    "QuadrilateralsQ2": (27, "quadrilateral", 9),
    "TetrahedraP2": (30, "tetrahedron", 10),
    "HexahedraQ2": (33, "hexahedron", 27),
}
_ALIASES = {"Hexaedra": "Hexahedra", "Pentahedra": "Prisms", "Quadrangles": "Quadrilaterals"}
_CODES = {3: "Dimension", 4: "Vertices", 54: "End"} | {v[0]: k for k, v in _ELEMENTS.items()}
_HIGHER_ORDER_CODES = range(86, 104)
_KEYWORD = re.compile(rb"(?<![\w.])(?!(?i:nan|inf)\b)([A-Za-z]\w*)")


def read_medit(data: bytes) -> RawMesh:
    tables = list(_binary(data) if b"\0" in data[:4] else _ascii(data))
    raw = RawMesh(dict(tables).get("Vertices", np.empty((0, 3))))
    for keyword, table in tables:
        if keyword in _ELEMENTS:
            cell = _ELEMENTS[keyword][1]
            # Writers disagree on the order of a hexahedron's faces; its edges settle its shape.
            block = raw.add(cell, table[:, :-1][:, :20] - 1, [VTK, GMSH])
            for tag, rows in by_value(table[:, -1]):
                raw.mark(block.rows(rows), tag=tag)
    is_thin = all(block.dim < raw.points.shape[1] for block in raw.blocks)
    if is_thin and "End" not in dict(tables):
        raw.notes.append("it has no End, and its cells do not fill their space: is it whole?")
    return raw


def _ascii(data: bytes) -> Iterator[tuple[str, Array]]:
    parts = _KEYWORD.split(re.sub(rb'#[^\n]*|"[^"\n]*"', b"", data))
    dim = 3
    for word, body in zip(parts[1::2], parts[2::2], strict=True):
        keyword = _ALIASES.get(decode(word), decode(word))
        if keyword == "End":
            yield keyword, np.empty(0)
            return
        if keyword == "Dimension":
            dim = int(body)
        elif keyword == "Vertices" or keyword in _ELEMENTS:
            values = numbers(body, float, keyword)
            width = 1 + (dim if keyword == "Vertices" else _ELEMENTS[keyword][2])
            if len(values) == 0 or len(values) < 1 + values[0] * width:
                raise cut_off(keyword)
            if len(values) != 1 + values[0] * width:
                raise InputError(f"{keyword} holds more than its count says")
            table = values[1:].reshape(-1, width)
            yield keyword, table[:, :dim] if keyword == "Vertices" else integers(table, keyword)
        elif re.fullmatch(r"[A-Z][a-z]+[PQ]\d", keyword) and int(body.split()[0]):
            raise InputError(f"it has {keyword}, which are not read; mesh it at order 1")


def _binary(data: bytes) -> Iterator[tuple[str, Array]]:
    cursor = Cursor(data, "its binary data", order="<" if data[0] else ">")
    version = cursor.ints(2, "i4")[1]
    real, address, whole = {1: (4, 4, 4), 2: (8, 4, 4), 3: (8, 8, 4), 4: (8, 8, 8)}[version]
    dim, code = 3, 0
    while cursor.position < len(data) and (code := cursor.one("i4")) != 54:
        following, keyword = cursor.one(f"i{address}"), _CODES.get(code)
        if code in _HIGHER_ORDER_CODES:
            raise InputError("it has curved cells of a kind that is not read; mesh it at order 1")
        if keyword == "Dimension":
            dim = cursor.one("i4")
        elif keyword == "Vertices":
            record = [("x", f"f{real}", (dim,)), ("tag", f"i{whole}")]
            yield keyword, cursor.take(cursor.one(f"i{whole}"), record)["x"].astype(np.float64)
        elif keyword is not None:
            width = _ELEMENTS[keyword][2] + 1
            table = cursor.take(cursor.one(f"i{whole}") * width, f"i{whole}")
            yield keyword, table.reshape(-1, width)
        elif following < cursor.position:
            raise cut_off(cursor.where)
        else:
            cursor.position = following
    if code == 54:
        yield "End", np.empty(0)
