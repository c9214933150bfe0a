"""Legacy DOLFIN's XML, with the region files that dolfin-convert writes beside it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.files import reference
from obstacle.mesh.files.entities import distinct
from obstacle.mesh.files.raw import Block, Numbering, RawMesh, by_value
from obstacle.mesh.files.source import Array, Indices, child, cut_off, parse_xml, read_bytes

_SIDE_FILES = ("physical_region", "facet_region", "subdomains", "boundaries", "gmsh:physical")


def read_dolfin_xml(data: bytes, path: Path) -> RawMesh:
    root = parse_xml(data)
    mesh = root.find("mesh")
    if mesh is None:
        raise InputError(
            "it holds no <mesh>; name the mesh's own file, and its region files follow"
        )
    cell = mesh.attrib["celltype"]
    if cell not in (*reference.SIMPLICES[1:], "quadrilateral", "hexahedron"):
        raise InputError(f'it has cells of the unknown type "{cell}"')
    vertices, cells = _entries(mesh, "vertices"), _entries(mesh, "cells")
    raw = RawMesh(_table(vertices, "xyz"[: int(mesh.attrib["dim"])], float))
    position = Numbering(_table(vertices, ["index"], int)[:, 0], "vertex")
    nodes = _table(cells, [f"v{k}" for k in range(reference.vertex_count(cell))], int)
    nodes = nodes[np.argsort(_table(cells, ["index"], int)[:, 0])]
    raw.add(cell, position(nodes)[:, reference.vertex_order(cell)])

    # DOLFIN sorts a simplex's vertices before it numbers the sub-entities.
    ordered = Block(cell, np.sort(nodes, axis=1) if cell in reference.SIMPLICES else nodes)
    markers = [("its domains", item) for item in mesh.iterfind("domains/mesh_value_collection")]
    stem = re.sub(r"(?i)\.xml(\.gz)?$", "", path.name)
    for name in (f"{stem}_{side}{end}" for side in _SIDE_FILES for end in (".xml", ".xml.gz")):
        if path.with_name(name).is_file():
            try:
                side_file = parse_xml(read_bytes(path.with_name(name)))
            except InputError as error:
                raise InputError(f"in its region file {name}, {error}") from None
            markers += [(name, item) for item in side_file.iterfind(".//*[@dim]")]
            raw.notes.append(f"read the tags in {name}")
    for where, marker in markers:
        if marker.find("mesh_value_collection") is None:
            dim, members, values = _marked(ordered, marker, where)
            kind = reference.entity_cell(dim, members.shape[1])
            for tag, rows in by_value(values):
                if tag > 0 or (tag == 0 and dim == ordered.dim):
                    raw.mark(Block(kind, position(members[rows])), tag=tag)
    return raw


def _entries(mesh: Element, section: str) -> list[Element]:
    parent = child(mesh, section)
    if len(parent) != int(parent.attrib["size"]):
        raise cut_off(f"<{section}>, which has {len(parent)} of {parent.attrib['size']} entries")
    return list(parent)


def _table(entries: Sequence[Element], keys: Sequence[str], kind: type) -> Array:
    values = [kind(entry.attrib[key]) for entry in entries for key in keys]
    return np.array(values, dtype=kind).reshape(len(entries), len(keys))


def _tag(text: str) -> int:
    # meshio writes a NumPy integer's repr, and DOLFIN the largest size_t for "no tag".
    value = float(text.removesuffix(")").rpartition("(")[2])
    return int(value) if value < 2**31 - 1 else -1


def _marked(cells: Block, marker: Element, where: str) -> tuple[int, Indices, Indices]:
    """The dimension of the entities that a marker lists, their vertices and their values."""
    dim, entries = int(marker.attrib["dim"]), list(marker)
    values = np.array([_tag(entry.attrib["value"]) for entry in entries], dtype=np.int64)
    table = reference.topology(cells.cell)[dim]
    entities = cells.nodes[:, table].reshape(-1, len(table[0]))
    stale = InputError(f"the tags in {where} do not fit this mesh; convert it again")
    if marker.tag == "mesh_value_collection":
        pairs = _table(entries, ["cell_index", "local_entity"], int)
        if np.any((pairs < 0) | (pairs >= (len(cells.nodes), len(table)))):
            raise stale
        return dim, entities[pairs[:, 0] * len(table) + pairs[:, 1]], values
    index = _table(entries, ["index"], int)[:, 0]
    if dim == 0:
        return dim, index[:, None], values
    first, ids = (np.arange(len(entities)),) * 2 if dim == cells.dim else distinct(entities)
    if len(index) != len(first) or np.any((index < 0) | (index >= len(first))):
        raise stale
    # The file gives only DOLFIN's own number for each facet. Later versions number them in the
    # order of their vertices, earlier ones as they appear: the right one marks the boundary.
    exterior = np.bincount(ids)[ids] == 1
    first = max((first, np.sort(first)), key=lambda rows: exterior[rows[index[values > 0]]].sum())
    return dim, entities[first[index]], values
