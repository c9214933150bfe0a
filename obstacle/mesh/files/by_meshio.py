"""STL, AVS UCD and Netgen files, read by meshio. It gets only the parts that hold the mesh."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import meshio

from obstacle.errors import InputError
from obstacle.mesh.files.raw import RawMesh, by_value
from obstacle.mesh.files.source import cut_off, decode

_CELLS = {"vertex": "point", "line": "interval", "quad": "quadrilateral", "wedge": "prism"}
_NETGEN_CELLS = re.compile(r"edgesegments(gi2?)?|surfaceelements(gi|uv)?|volumeelements")


def read_stl(data: bytes) -> RawMesh:
    listed = int.from_bytes(data[80:84], "little")
    if b"\0" not in data[:500]:
        lines = re.findall(rb"(?:facet|vertex)(?:[ \t]+\S+){3,4}", text := data.lower())
        data, listed = b"\n".join([b"solid", *lines]), text.count(b"endfacet")
        if b"endsolid" not in text[text.rfind(b"endfacet") :]:
            raise InputError("it does not end with endsolid")
    elif len(data) < 84 + 50 * listed:
        raise cut_off(f"its {listed} triangles")
    else:
        data = data[: 84 + 50 * listed]
    return _read(meshio.stl, data, listed)


def read_ucd(data: bytes) -> RawMesh:
    head, *rows = (line for line in data.splitlines() if line.strip()[:1] not in b"#")
    nodes, cells = map(int, head.split()[:2])
    if len(rows) < nodes + cells:
        raise cut_off(f"its {nodes} nodes and {cells} cells")
    return _read(meshio.avsucd, b"\n".join([b"%d %d 0 0 0" % (nodes, cells), *rows]), cells)


def read_netgen(data: bytes) -> RawMesh:
    parts = re.split(r"(?m)^([a-z]\w+)[ \t\r]*$", re.sub(r"(?m)^ *(#|surf1).*", "", decode(data)))
    sections = {word: body.strip() for word, body in zip(parts[1::2], parts[2::2], strict=True)}
    cells = [word for word in sections if _NETGEN_CELLS.fullmatch(word)]
    text = "".join(f"{word}\n{sections[word]}\n" for word in ("dimension", *cells, "points"))
    listed = sum(int(sections[word].split()[0]) for word in cells)
    names = {
        (int(sections["dimension"]) - codimension, int(tag)): name.strip()
        for codimension, word in enumerate(("materials", "bcnames", "cd2names"))
        for tag, name in re.findall(r"(?m)^(\d+)[ \t]+(.*)", sections.get(word, ""))
    }
    return _read(meshio.netgen, f"mesh3d\n{text}".replace("\t", " ").encode(), listed, names)


def _read(module: Any, data: bytes, listed: int, names: Any = None) -> RawMesh:
    Path("mesh").write_bytes(data + b"\n" * (module is not meshio.stl))
    mesh = module.read("mesh")
    if (read := sum(map(len, mesh.cells))) != listed:
        raise InputError(f"meshio reads {read} of its {listed} elements; export them as .msh")
    raw = RawMesh(mesh.points)
    tags = mesh.cell_data.get("avsucd:material") or mesh.cell_data.get("netgen:index")
    for k, cells in enumerate(mesh.cells):
        kind = cells.type.rstrip("0123456789")
        block = raw.add(_CELLS.get(kind, kind.replace("tetra", "tetrahedron")), cells.data)
        for tag, rows in by_value(tags[k]) if tags else ():
            raw.mark(block.rows(rows), (names or {}).get((block.dim, tag)), tag)
    return raw
