"""Abaqus input files: parts and instances, element sets, node sets and surfaces."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.files import reference
from obstacle.mesh.files.abaqus_deck import Keyword, fields, read_deck
from obstacle.mesh.files.entities import distinct
from obstacle.mesh.files.raw import Block, Numbering, RawMesh, by_value, numbered
from obstacle.mesh.files.source import Array, Indices, cut_off, numbers

# An element type's dimension, by a pattern that captures its number of nodes.
_FAMILIES = (
    (2, r"(?:CP[SE]G?|CG?AX|DCC?AX|ACAX|COHAX|[A-Z]*[CH]2D|(?:SF)?M3D|R3D|D?S|STRI)(\d)"),
    (3, r"(?:[A-Z]*[CH]3D|SC|CSS|Q3D)(\d+)"),
    (1, r"(?:T[23]D|RB?[23]D|DCC?1D|AC1D)(\d)"),
)
_CELLS = {
    1: dict.fromkeys((2, 3), "interval"),
    2: dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral"),
    3: {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 13: "pyramid", 6: "prism", 15: "prism"}
    | dict.fromkeys((8, 20, 27), "hexahedron"),
}
_NOT_CELLS = ("MASS", "ROTARYI", "SPRING", "DASHPOT", "CONN", "DCOUP", "GAP", "JOINT", "HEATCAP")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_SIDES = {  # S1, S2, ...
    "interval": "0 1",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
    "prism": "012 354 0341 1452 2530",
    "pyramid": "0123 041 142 243 340",
}
# Each instance numbers its nodes and elements anew, so its labels are offset by a multiple of this.
_SCOPE = 2**32


@dataclass
class _Model:
    node_labels: list[Indices] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    elements: list[tuple[str, Indices]] = field(default_factory=list)  # rows of label and nodes
    sets: dict[tuple[str, int, str], list[Indices]] = field(default_factory=dict)
    titles: dict[tuple[str, int, str], str] = field(default_factory=dict)  # of the sets to list
    surfaces: list[tuple[str, str, Indices]] = field(default_factory=list)  # name, side, elements
    instances: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def read(self, keyword: Keyword, scope: int) -> None:
        name, options = keyword.name, keyword.options
        if name in _GENERATORS or (name == "SYSTEM" and keyword.body.strip()):
            raise InputError(f"it uses *{name}; export the mesh with every node and element listed")
        if name == "NODE":
            if options.get("SYSTEM", "R").upper() != "R":
                raise InputError("its nodes are not in Cartesian coordinates")
            table = np.array([[*map(_real, row[:4]), 0, 0, 0][:4] for row in keyword.rows()])
            table = table.reshape(-1, 4)
            self.node_labels.append(scope + table[:, 0].astype(np.int64))
            self.points.append(table[:, 1:])
            self._extend("NSET", keyword, scope, self.node_labels[-1])
        elif name == "ELEMENT":
            cell, table = _elements(keyword)
            if cell == "point":
                self.notes.append(f"left out the {options['TYPE']} elements, which are not cells")
            self.elements.append((cell, scope + table))
            self._extend("ELSET", keyword, scope, scope + table[:, 0])
        elif name in ("NSET", "ELSET"):
            owner = scope  # also where a tool has flattened the instances, and left their names
            if "INSTANCE" in options and self.instances:
                owner = self.instances[options["INSTANCE"].upper()]
            self._extend(name, keyword, scope, self._listed(keyword, owner))
        elif name == "SURFACE":
            self._surface(keyword, scope)

    def _extend(self, kind: str, keyword: Keyword, scope: int, labels: Indices) -> None:
        if title := keyword.options.get(kind):
            self.sets.setdefault((kind, scope, title.upper()), []).append(labels)
            if kind == "NSET" or "INTERNAL" not in keyword.options:
                self.titles.setdefault((kind, scope, title.upper()), title)

    def _listed(self, keyword: Keyword, scope: int) -> Indices:
        parts = [np.empty(0, dtype=np.int64)]
        if keyword.name == "NSET" and "ELSET" in keyword.options:
            chosen = self._members("ELSET", keyword.options["ELSET"], scope)
            parts += [table[np.isin(table[:, 0], chosen), 1:].ravel() for _, table in self.elements]
        for row in keyword.rows():
            if "GENERATE" in keyword.options:
                # Only labels that exist are taken, so a huge range costs nothing.
                first, last, step = (int(word or 1) for word in [*row, ""][:3])
                known = [table[:, 0] for _, table in self.elements]
                for labels in self.node_labels if keyword.name == "NSET" else known:
                    gap = labels - scope - first
                    parts.append(labels[(gap >= 0) & (gap <= last - first) & (gap % step == 0)])
            else:
                parts.append(scope + np.array([w for w in row if w.isdigit()], dtype=np.int64))
                parts += [
                    self._members(keyword.name, w, scope) for w in row if w and not w.isdigit()
                ]
        return np.concatenate(parts)

    def _members(self, kind: str, word: str, scope: int) -> Indices:
        """The labels that a number, a set's name or INSTANCE.either stands for."""
        instance, _, rest = word.upper().partition(".")
        if rest and instance in self.instances:
            return self._members(kind, rest, self.instances[instance])
        if word.isdigit():
            return np.array([scope + int(word)])
        if (kind, scope, word.upper()) not in self.sets:
            raise InputError(f'it refers to the {kind} "{word}", which it does not define')
        return np.concatenate(self.sets[kind, scope, word.upper()])

    def _surface(self, keyword: Keyword, scope: int) -> None:
        kind, title = keyword.options.get("TYPE", "ELEMENT").upper(), keyword.options["NAME"]
        if kind not in ("ELEMENT", "NODE") or "COMBINE" in keyword.options:
            self.notes.append(f'left out the surface "{title}", which lists no elements or nodes')
            return
        for word, *rest in keyword.rows():
            if kind == "NODE":
                as_set = Keyword("NSET", {"NSET": title}, "")
                self._extend("NSET", as_set, scope, self._members("NSET", word, scope))
            else:
                side = rest[0].upper() if rest else ""
                self.surfaces.append((title, side, self._members("ELSET", word, scope)))


def read_abaqus(data: bytes, folder: Path) -> RawMesh:
    model = _assemble(read_deck(data, folder))
    if not model.points or not model.elements:
        raise InputError("it has no *Node or no *Element, so it holds no mesh")
    raw, node = numbered(model.node_labels, model.points, notes=model.notes)
    element = Numbering(np.concatenate([table[:, 0] for _, table in model.elements]), "element")
    blocks = [_add(raw, cell, node(table[:, 1:])) for cell, table in model.elements]
    ends = np.cumsum([len(block.nodes) for block in blocks])

    def chosen(labels: Indices) -> Iterator[Block]:
        positions = element(labels)
        for k, rows in by_value(np.searchsorted(ends, positions, side="right")):
            if blocks[k].dim:
                yield blocks[k].rows(positions[rows] - ends[k] + len(blocks[k].nodes))

    for key, title in model.titles.items():
        labels = np.concatenate(model.sets[key])
        if key[0] == "NSET":
            raw.node_sets[title, None] = np.append(
                node(labels), raw.node_sets.get((title, None), labels[:0])
            )
        else:
            for block in chosen(labels):
                raw.mark(block, title)
    merged: dict[tuple[str, str], list[Indices]] = {}
    for title, side, labels in model.surfaces:
        merged.setdefault((title, side), []).append(labels)
    for (title, side), parts in merged.items():
        for block in chosen(np.concatenate(parts)):
            for faces in _faces(block, side, blocks):
                raw.mark(faces, title)
    return raw


def _assemble(deck: list[Keyword]) -> _Model:
    model = _Model()
    parts: dict[str, list[Keyword]] = {}
    outside: list[Keyword] = []
    current = outside
    for keyword in deck:
        if keyword.name == "PART":
            current = parts[keyword.options["NAME"].upper()] = []
        elif keyword.name == "ENDPART":
            current = outside
        else:
            current.append(keyword)
    names = [keyword.name for keyword in deck]
    for opening in ("PART", "ASSEMBLY", "INSTANCE"):
        if names.count(opening) > names.count(f"END{opening}"):
            raise InputError(f"a *{opening.title()} in it has no end")
    if "INSTANCE" not in names:
        for k, keywords in enumerate(parts.values()):
            for keyword in keywords:
                model.read(keyword, k * _SCOPE)
    scope, first, placement = 0, 0, []
    for keyword in outside:
        if keyword.name == "INSTANCE":
            scope = model.instances[keyword.options["NAME"].upper()] = (
                len(model.instances) + 1
            ) * _SCOPE
            first, placement = len(model.points), [list(map(_real, row)) for row in keyword.rows()]
            for inner in parts[keyword.options["PART"].upper()]:
                model.read(inner, scope)
        elif keyword.name == "ENDINSTANCE":
            model.points[first:] = [_place(points, placement) for points in model.points[first:]]
            scope = 0
        else:
            model.read(keyword, scope)
    return model


def _real(word: str) -> float:
    return float(word.upper().replace("D", "E") or 0)


def _place(points: Array, placement: list[list[float]]) -> Array:
    """Apply an instance's translation, then its rotation about the line through two points."""
    for row in placement:
        if len(row) <= 3:
            points = points + [*row, 0, 0][:3]
        else:
            origin, angle = np.array(row[:3]), np.radians(row[6])
            axis = (row[3:6] - origin) / np.linalg.norm(row[3:6] - origin)
            across = np.cross(axis, points - origin)
            points = points + np.sin(angle) * across + (1 - np.cos(angle)) * np.cross(axis, across)
    return points


def _elements(keyword: Keyword) -> tuple[str, Indices]:
    """The kind of cell, and a row with the label and nodes of each. Other elements get no nodes."""
    kind = keyword.options["TYPE"].upper()
    if kind.startswith(_NOT_CELLS):
        return "point", np.array([int(row[0]) for row in keyword.rows()], dtype=np.int64)[:, None]
    if beam := re.match(r"(?:B|PIPE)[23]([123])", kind):  # a further node only orients the section
        width = 4 if beam[1] == "2" else 3
        return "interval", np.array([row[:width] for row in keyword.rows()], dtype=np.int64)
    for dim, pattern in _FAMILIES:
        if (found := re.match(pattern, kind)) and (size := int(found[1])) in _CELLS[dim]:
            values = numbers(keyword.body.replace(",", " "), np.int64, f"the {kind} elements")
            if len(fields(keyword.body.lstrip().partition("\n")[0])) > size + 1:
                raise InputError(f"its {kind} elements list more than their {size} nodes")
            if len(values) % (size + 1):
                raise cut_off(f"the {kind} elements")
            return _CELLS[dim][size], values.reshape(-1, size + 1)[:, :21]
    raise InputError(f"it has elements of the type {kind}, which cannot be solved on")


def _add(raw: RawMesh, cell: str, nodes: Indices) -> Block:
    if cell == "point":
        return Block(cell, nodes)
    if cell == "interval" and nodes.shape[1] == 3:
        # Abaqus lists the middle node second, and meshio lists it last.
        lengths = np.linalg.norm(raw.points[nodes[:, 1:]] - raw.points[nodes[:, :1]], axis=2)
        if lengths[:, 0].sum() < lengths[:, 1].sum():
            nodes = nodes[:, [0, 2, 1]]
    return raw.add(cell, nodes)


def _faces(block: Block, side: str, blocks: list[Block]) -> Iterator[Block]:
    """The named side of each element or, where none is named, the sides without a neighbour."""
    sides = _SIDES[block.cell].split()
    if side in ("SPOS", "SNEG"):
        yield block
    elif found := re.fullmatch(rf"(?:S|E|END)([1-{len(sides)}])", side):
        yield block.side(sides[int(found[1]) - 1])
    elif side in ("", "EDGE"):
        for corners in sides:
            own = block.side(corners)
            every = [
                other.side(face).nodes
                for other in blocks
                if other.dim == block.dim
                for face in _SIDES[other.cell].split()
                if len(face) == len(corners)
            ]
            ids = distinct(np.concatenate([own.nodes, *every]))[1]
            yield own.rows(np.bincount(ids[len(own.nodes) :])[ids[: len(own.nodes)]] == 1)
    else:
        raise InputError(f'a surface refers to the side "{side}" of {reference.plural(block.cell)}')
