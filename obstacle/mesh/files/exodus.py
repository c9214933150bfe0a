"""Exodus II: element blocks, side sets and node sets."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import netCDF4
import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.files.raw import Block, RawMesh, by_value
from obstacle.mesh.files.reference import VTK
from obstacle.mesh.files.source import Array, Indices, check_size, decode

# By the first three letters of an element type: its cell, and its sides in Exodus's order.
_ELEMENTS = {
    **dict.fromkeys(("SPH", "CIR", "POI"), ("point", "0")),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD", "LIN"), ("interval", "0 1")),
    "TRI": ("triangle", "01 12 20"),
    "QUA": ("quadrilateral", "01 12 23 30"),
    "SHE": ("quadrilateral", "0123 0321 01 12 23 30"),
    "TET": ("tetrahedron", "013 123 032 021"),
    "HEX": ("hexahedron", "0154 1265 2376 0473 0321 4567"),
    "WED": ("prism", "0143 1254 0352 021 345"),
    "PYR": ("pyramid", "014 124 234 304 0321"),
}
_EXODUS = {
    **VTK,
    "hexahedron": "01 12 23 30 04 15 26 37 45 56 67 74 01234567 0123 4567 0473 1265 0154 2376",
    "prism": "01 12 20 03 14 25 34 45 53 0143 1254 2035",
}


def read_exodus(data: bytes) -> RawMesh:
    # From memory, because netCDF reads the missing end of a file on disk as zeros.
    file = netCDF4.Dataset("mesh", memory=data)
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    variables = file.variables
    axes = [_values(variables[f"coord{axis}"]) for axis in "xyz" if f"coord{axis}" in variables]
    if not axes and "coord" not in variables:
        raise InputError("it has no Exodus coordinates; for an HDF5 mesh, name its .xdmf file")
    raw = RawMesh(np.column_stack(axes) if axes else _values(variables["coord"]).T)
    side_sets = [
        (name, tag, _from_one(variables[key]), _from_one(variables[key.replace("elem", "side")]))
        for key, name, tag in _sets(variables, "elem_ss", "ss")
    ]
    blocks, end = [], 0
    for key, name, tag in _sets(variables, "connect", "eb"):
        nodes = _from_one(variables[key])
        begin, end = end, end + len(nodes)
        used = [sides[(begin <= at) & (at < end)].max(initial=0) + 1 for *_, at, sides in side_sets]
        cell, sides = _element(
            variables[key].elem_type, nodes, raw.points.shape[1], int(np.max([0, *used]))
        )
        # meshio writes its own order of nodes under Exodus's names.
        block = raw.add(cell, nodes, [_EXODUS, VTK])
        raw.mark(block, name, tag)
        blocks.append((block, sides))
    ends = np.cumsum([len(block.nodes) for block, _ in blocks])
    side_tags = {tag for _, tag, *_ in side_sets}
    for name, tag, elements, sides_used in side_sets:
        if np.any((elements < 0) | (elements >= ends[-1])):
            raise InputError(f"side set {tag} refers to an element that does not exist")
        for k, rows in by_value(np.searchsorted(ends, elements, side="right")):
            block, sides = blocks[k]
            for side, chosen in by_value(sides_used[rows]):
                if not 0 <= side < len(sides):
                    raise InputError(f"side set {tag} refers to side {side + 1} of a {block.cell}")
                owners: Block = block.rows(elements[rows[chosen]] - ends[k] + len(block.nodes))
                raw.mark(owners.side(sides[side]), name, tag)
    for key, name, tag in _sets(variables, "node_ns", "ns"):
        nodes = _from_one(variables[key])
        raw.check_nodes(nodes)
        # Node sets are numbered apart from side sets, and a number must mean one thing.
        raw.node_sets[(name or f"nodeset_{tag}", None) if tag in side_tags else (name, tag)] = nodes
    return raw


def _values(variable: Any) -> Array:
    check_size(8 * variable.size, f"the array {variable.name}")
    return variable[:]


def _from_one(variable: Any) -> Indices:
    return _values(variable).astype(np.int64) - 1


def _sets(variables: Any, prefix: str, kind: str) -> Iterator[tuple[str, str | None, int]]:
    """The variable, name and number of each block or set, in the file's order."""
    names, tags = variables.get(f"{kind}_names"), variables.get(f"{kind}_prop1")
    for k in sorted(int(key.removeprefix(prefix)) for key in variables if key.startswith(prefix)):
        name = "" if names is None else decode(names[k - 1].tobytes().partition(b"\0")[0]).strip()
        yield f"{prefix}{k}", name or None, k if tags is None else int(tags[k - 1])


def _element(kind: str, nodes: Indices, gdim: int, last_side: int) -> tuple[str, list[str]]:
    if (family := kind[:3].upper()) not in _ELEMENTS:
        raise InputError(f'it has elements of the type "{kind}", which cannot be solved on')
    is_shell, count = "SHELL" in kind.upper(), nodes.shape[1]
    if family == "SHE" and count < 4 and gdim == 2:
        return "interval", ["01", "10", "0", "1"]
    if (family == "TRI" and (is_shell or gdim == 3)) or (is_shell and count in (3, 6)):
        return "triangle", ["012", "021", "01", "12", "20"]  # a shell's faces come first
    cell, sides = _ELEMENTS["SHE" if family == "QUA" and (is_shell or last_side > 4) else family]
    return cell, sides.split()
