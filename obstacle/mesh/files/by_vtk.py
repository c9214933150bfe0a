"""VTK's formats, read by VTK."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules import vtkIOHDF, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkFiltersCore import vtkAppendFilter

from obstacle.errors import InputError
from obstacle.mesh.files import reference
from obstacle.mesh.files.arrays import mark_from_arrays
from obstacle.mesh.files.raw import RawMesh, by_value
from obstacle.mesh.files.reference import VTK
from obstacle.mesh.files.source import Indices, check_size, parse_xml, read_bytes

# The number of nodes of each type; None for the Lagrange cells, which come in any order.
_NODES: dict[str, dict[int, int | None]] = {
    "point": {1: 1},
    "interval": {3: 2, 21: 3, 35: 4, 68: None},
    "triangle": {5: 3, 22: 6, 34: 7, 69: None},
    "quadrilateral": {8: 4, 9: 4, 23: 8, 28: 9, 70: None},
    "tetrahedron": {10: 4, 24: 10, 71: None},
    "hexahedron": {11: 8, 12: 8, 25: 20, 29: 27, 72: None},
    "prism": {13: 6, 26: 15, 32: 18, 73: None},
    "pyramid": {14: 5, 27: 13, 37: 19},
}
_TYPES = {code: (cell, size) for cell, sizes in _NODES.items() for code, size in sizes.items()}
_PIXEL, _VOXEL = 8, 11
_POLY_VERTEX, _POLY_LINE, _STRIP, _POLYGON = 2, 4, 6, 7

# Before VTK 9.1, Lagrange hexahedra had two edges the other way round.
_OLD_LAGRANGE = {**VTK, "hexahedron": VTK["hexahedron"].replace("26 37", "37 26")}


def read_vtk(data: bytes, folder: Path) -> RawMesh:
    files, notes = [data.lstrip()], list[str]()
    if re.search(rb"""<VTKFile[^>]*\stype=["']P[A-Z]""", data[:4096]):
        names = [piece.attrib["Source"] for piece in parse_xml(data).iterfind(".//*[@Source]")]
        files = [read_bytes(folder / name, f"its piece {name}") for name in names]
    join = vtkAppendFilter(output_points_precision=1)  # double
    for file in files:
        join.AddInputData(_dataset(file, notes))
    join.Update()
    grid = join.GetOutput()
    if not grid.GetNumberOfCells():
        raise InputError("it holds no cells")
    raw = RawMesh(vtk_to_numpy(grid.GetPoints().GetData()).copy(), notes=notes)
    raw.in_pieces = raw.repeats_cells = len(files) + data.count(b"<Piece ") > 2
    types, cells = vtk_to_numpy(grid.GetCellTypes()), grid.GetCells()
    starts, nodes = map(vtk_to_numpy, (cells.GetOffsetsArray(), cells.GetConnectivityArray()))
    sizes, given = np.diff(starts), grid.GetCellData()
    numeric = filter(None, map(given.GetArray, range(given.GetNumberOfArrays())))
    arrays = {a.GetName() or "": vtk_to_numpy(a) for a in numeric if a.GetDataTypeSize()}
    parts = []
    for code, of_type in by_value(types):
        for size, of_size in by_value(sizes[of_type]):
            rows = of_type[of_size]
            if size:
                cell, columns = _pieces(code, size)
                table = nodes[starts[rows, None, None] + columns].reshape(-1, columns.shape[1])
                block = raw.add(cell, table, [VTK, _OLD_LAGRANGE])
                parts.append((block, np.repeat(rows, len(columns))))
    # A poly-line is many cells here, and each takes its value.
    owners = np.concatenate([np.empty(0, dtype=np.int64), *(rows for _, rows in parts)])
    spread = [(name, a.ravel()[owners]) for name, a in arrays.items() if a.size == len(types)]
    mark_from_arrays(raw, [block for block, _ in parts], spread)
    return raw


def _dataset(data: bytes, notes: list[str]) -> Any:
    """With its cell data if those can be read, and never with its point data."""
    for skipped in (["Point"], ["Point", "Cell"]):
        vtkOutputWindow.SetInstance(log := vtkStringOutputWindow())
        reader = _reader(data, skipped)
        reader.Update()
        # VTK only warns of numbers that a legacy file lacks.
        faults = re.findall(
            r"(?m)^(?:ERROR.*\n(?:\w+ \(\w+\): )?|(?=Error read))(.+)", log.GetOutput()
        )
        if not faults:
            check_size(8 * reader.GetOutput().GetNumberOfCells(), "its grid")
            return reader.GetOutput()
        notes.append(f"left out its cell data, of which VTK says: {faults[0]}")
    raise InputError(f"VTK says: {faults[0]}")


def _reader(data: bytes, skipped: list[str]) -> Any:
    """Numbers in text are read as double precision, whatever the file calls them."""
    if kind := re.match(rb"""(?s)(?=<).*?<VTKFile[^>]*\stype=["'](\w+)""", data):
        if not re.fullmatch(rb"PolyData|ImageData|\w+Grid", kind[1]):
            raise InputError(f"it holds a VTK {kind[1].decode()}; name one of its .vtu files")
        reader = getattr(vtkIOXML, f"vtkXML{kind[1].decode()}Reader")()
        data = re.sub(rb'type="Float32"(?=[^<>]*format="ascii")', b'type="Float64"', data)
    elif data.startswith(b"#"):
        reader = vtkIOLegacy.vtkDataSetReader(read_all_scalars=True, read_all_fields=True)
        head, *parts = re.split(rb"(?mi)^(?= *(?:POINT|CELL)_DATA +\d+\s)", data)
        if re.match(rb"(?i).*\n.*\n\s*ascii", head):
            head = re.sub(rb"(?i)((?:POINTS|_COORDINATES) +\d+ +)float", rb"\1double", head)
        tags = [part for part in parts if part.lstrip()[:1] in b"Cc" and "Cell" not in skipped]
        tags = [re.sub(rb" vtktype(u?)int(8|16|32)\b", _plain_type, part) for part in tags]
        data, skipped = b"".join([head, *tags, b"\n"]), []
    else:
        reader = vtkIOHDF.vtkHDFReader()
    Path("mesh").write_bytes(data)
    reader.SetFileName("mesh")
    for name in skipped:
        reader.UpdateInformation()
        getattr(reader, f"Get{name}DataArraySelection")().DisableAllArrays()
    return reader


def _plain_type(found: re.Match[bytes]) -> bytes:
    """meshio writes names of types that VTK does not know."""
    name = {b"8": b"char", b"16": b"short", b"32": b"int"}[found[2]]
    return (b" unsigned_" if found[1] else b" ") + name


def _pieces(code: int, size: int) -> tuple[str, Indices]:
    """The kind of cell that a VTK cell consists of, and the nodes of each."""
    columns = np.arange(size)
    if code in (_POLY_VERTEX, _POLY_LINE, _STRIP):
        dim = (_POLY_VERTEX, _POLY_LINE, _STRIP).index(code)
        return reference.SIMPLICES[dim], columns[: max(size - dim, 0), None] + np.arange(dim + 1)
    if code == _POLYGON and size in (3, 4):
        return reference.entity_cell(2, size), columns[None]
    if code not in _TYPES:
        kind = {_POLYGON: f"polygons of {size} corners", 42: "polyhedra"}
        raise InputError(
            f"it has {kind.get(code, f'cells of VTK type {code}')}, which are not finite elements "
            "that DOLFINx knows; triangulate the mesh first"
        )
    cell, expected = _TYPES[code]
    if expected not in (None, size):
        raise InputError(f"a cell of VTK type {code} has {size} nodes instead of {expected}")
    order = reference.vertex_order(cell) if code in (_PIXEL, _VOXEL) else columns
    return cell, columns[None, order]
