"""XDMF as DOLFINx, legacy DOLFIN and meshio write it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from math import prod
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.files import reference, source
from obstacle.mesh.files.arrays import mark_from_arrays
from obstacle.mesh.files.raw import Block, RawMesh, by_value
from obstacle.mesh.files.source import Array, Indices, child, parse_xml

# By the start of a topology's name.
_CELLS = {"polyvertex": "point", "polyline": "interval", "edge": "interval", "wedge": "prism"}
# In a mixed topology: the number of nodes of each type.
_NODES = {
    "point": {1: 1},
    "interval": {2: 2, 34: 3},
    "triangle": {4: 3, 36: 6},
    "quadrilateral": {5: 4, 37: 8, 35: 9},
    "tetrahedron": {6: 4, 38: 10},
    "pyramid": {7: 5, 39: 13},
    "prism": {8: 6, 40: 15, 41: 18},
    "hexahedron": {9: 8, 48: 20, 50: 27},
}
_CELLS |= {cell[:3]: cell for cell in _NODES}
_MIXED = {code: (cell, size) for cell, sizes in _NODES.items() for code, size in sizes.items()}
_COUNTED = (1, 2)  # these state their number of nodes before them


def read_xdmf(data: bytes, folder: Path, points: Array | None) -> RawMesh:
    """The first grid is the mesh; later grids on the same points add cells and tags.

    A file of tags alone may have no geometry, and then refers to `points`.
    """
    file = _File(parse_xml(data), folder)
    grids = list(_grids(child(file.root, "Domain")))
    if not grids:
        raise InputError("it has no grid")
    raw = RawMesh(np.empty((0, 3)), repeats_cells=len(grids) > 1)
    offsets: dict[Element | None, int | None] = {}
    if is_bare := points is not None and file.root.find(".//Geometry/DataItem") is None:
        raw.points, offsets[None] = np.asarray(points), 0
    first: Array | None = None
    for grid, is_piece in grids:
        geometry = None if is_bare else file.part(grid, "Geometry")
        if geometry is not None and geometry not in offsets:
            points = file.points(geometry)
            if first is None or is_piece:
                raw.in_pieces = first is not None
                first = points if first is None else first
                offsets[geometry] = len(raw.points)
                raw.points = np.concatenate([raw.points, points])
            else:
                offsets[geometry] = 0 if np.array_equal(points, first) else None
        offset = offsets[geometry]
        if offset is None:
            raw.notes.append(f'left out the grid "{grid.get("Name")}", which is another mesh')
            continue
        blocks, order = _add_cells(raw, file, file.part(grid, "Topology"), offset)
        arrays = []
        for attribute in grid.iterfind("Attribute[@Center='Cell']"):
            name = attribute.get("Name", "")
            try:
                arrays.append((name, file.array(child(attribute, "DataItem")).ravel()))
            except (ValueError, LookupError, OSError) as error:
                raw.notes.append(f'left out the array "{name}", which cannot be read ({error})')
        arrays = [(name, values[order]) for name, values in arrays if len(values) == len(order)]
        mark_from_arrays(raw, blocks, arrays, _names(file.root))
    return raw


def _grids(parent: Element) -> Iterator[tuple[Element, bool]]:
    """Each grid that has cells, and whether it is a piece of a larger one."""
    collection = parent.get("GridType") == "Collection"
    in_time = parent.get("CollectionType") == "Temporal"
    for grid in parent.findall("Grid")[: 1 if in_time else None]:
        if grid.find("Grid") is not None:
            yield from _grids(grid)
        elif grid.find("Topology") is not None:
            yield grid, collection and not in_time


def _names(root: Element) -> dict[tuple[int, int], str]:
    """The names of Gmsh's groups, which some converters leave in an Information element."""
    texts = [item.text or "" for item in root.iter("Information")]
    maps = [parse_xml(text.encode()) for text in texts if text.lstrip().startswith("<main>")]
    return {
        (int(entry.attrib["dim"]), int(entry.text or "")): entry.attrib["key"]
        for table in maps
        for entry in table.iter("map")
    }


class _File:
    def __init__(self, root: Element, folder: Path) -> None:
        self.root, self.folder = root, folder

    def part(self, grid: Element, tag: str) -> Element:
        """A grid's Geometry or Topology, which may be another grid's."""
        own = grid.find(tag)
        if own is not None:
            return self._referred(own)
        for include in grid:
            if path := re.fullmatch(rf"xpointer\((.*/{tag})\)", include.get("xpointer", "")):
                return self._find(path[1])
        return child(self.root, f".//{tag}")

    def _referred(self, element: Element) -> Element:
        path = element.get("Reference")
        return self._find((element.text or "") if path == "XML" else path) if path else element

    def _find(self, path: str) -> Element:
        return child(self.root, "." + path.strip().removeprefix("/Xdmf"))

    def points(self, geometry: Element) -> Array:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        items = [self.array(item) for item in geometry.iterfind("DataItem")]
        if kind in ("X_Y", "X_Y_Z"):
            points = np.column_stack([item.ravel() for item in items])
        elif kind in ("X", "XY", "XYZ"):
            points = items[0].reshape(-1, len(kind))
        else:
            raise InputError(f"its geometry is of type {kind}; save it as an unstructured grid")
        return np.pad(points.astype(np.float64), ((0, 0), (0, 3 - points.shape[1])))

    def array(self, item: Element) -> Array:
        item = self._referred(item)
        if item.get("ItemType", "Uniform") != "Uniform":
            raise InputError(f"it has a DataItem of type {item.get('ItemType')}, not a plain array")
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        number = item.get("NumberType", item.get("DataType", "Float"))
        kind = {"Float": "f", "UInt": "u", "UChar": "u"}.get(number, "i")
        if storage == "HDF":
            # The array's name may hold a colon too.
            name, dataset = text.split(":/", 1) if ":/" in text else text.rsplit(":", 1)
            if not (self.folder / name).is_file():
                raise InputError(f"its data file {self.folder / name} does not exist")
            # Cluster file systems often cannot lock, and nothing is written here.
            with h5py.File(self.folder / name, locking=False) as file:
                source.check_size(file[dataset].nbytes, f"the array {dataset}")
                values = np.asarray(file[dataset])
        elif storage == "BINARY":
            data = source.read_bytes(self.folder / text, f"its data file {text}", as_stored=True)
            order = ">" if item.get("Endian") == "Big" else "<"
            size = 1 if number.endswith("Char") else item.get("Precision", 4)
            values = source.Cursor(data, text, int(item.get("Seek", 0)), order).take(
                prod(shape), f"{kind}{size}"
            )
        else:
            values = source.numbers(text, float if kind == "f" else np.int64, "a DataItem")
        if values.size != prod(shape):
            raise source.cut_off(
                f"a DataItem, which has {values.size} numbers instead of {prod(shape)}"
            )
        return values.reshape(shape)


def _add_cells(
    raw: RawMesh, file: _File, topology: Element, offset: int
) -> tuple[list[Block], Indices]:
    """Add a topology's cells. Gives their blocks, and the place in the file of each in turn."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    cell = next((cell for prefix, cell in _CELLS.items() if kind.startswith(prefix)), None)
    if cell is None and kind != "mixed":
        raise InputError(f'it has cells of the type "{kind}", which cannot be solved on')
    values = source.integers(file.array(child(topology, "DataItem")), "a Topology")
    if cell is not None:
        stated = kind.partition("_")[2] or topology.get("NodesPerElement")
        size = int(stated or reference.vertex_count(cell))
        block = raw.add(cell, offset + values.reshape(-1, size))
        return [block], np.arange(len(block.nodes))
    values = values.ravel()
    starts = source.record_starts(values, _mixed_length, "a Topology")
    blocks, order = [], [np.empty(0, dtype=np.int64)]
    for code, rows in by_value(values[starts]):
        cell, size = _MIXED[code]
        first = starts[rows, None] + 1 + (code in _COUNTED)
        blocks.append(raw.add(cell, offset + values[first + np.arange(size)]))
        order.append(rows)
    return blocks, np.concatenate(order)


def _mixed_length(values: memoryview, start: int) -> int:
    code = values[start]
    if code not in _MIXED or (code in _COUNTED and values[start + 1] != code):
        raise InputError(f"it has cells of XDMF type {code} that cannot be solved on")
    return 1 + (code in _COUNTED) + _MIXED[code][1]
