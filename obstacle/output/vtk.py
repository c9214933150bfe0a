"""VTK's XML files with raw binary arrays, written and read back without VTK itself."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from obstacle.output import MARK

# For each cell and degree: VTK's cell type, and the Basix node at each of VTK's positions.
CELL_TYPES = {
    ("interval", 1): (3, [0, 1]),
    ("interval", 2): (21, [0, 1, 2]),
    ("triangle", 1): (5, [0, 1, 2]),
    ("triangle", 2): (22, [0, 1, 2, 5, 3, 4]),
    ("quadrilateral", 1): (9, [0, 1, 3, 2]),
    ("quadrilateral", 2): (28, [0, 1, 3, 2, 4, 6, 7, 5, 8]),
    ("tetrahedron", 1): (10, [0, 1, 2, 3]),
    ("tetrahedron", 2): (24, [0, 1, 2, 3, 9, 6, 8, 7, 5, 4]),
    ("hexahedron", 1): (12, [0, 1, 3, 2, 4, 5, 7, 6]),
    ("hexahedron", 2): (29, [0, 1, 3, 2, 4, 5, 7, 6, 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 15, 14,
                             22, 23, 21, 24, 20, 25, 26]),
}  # fmt: skip
_APPENDED, _RAW = b"<AppendedData", b' encoding="raw">\n_'


@dataclass(frozen=True)
class Grid:
    """Lagrange cells of one kind with values at their nodes: a rank's piece, or all of them."""

    cell: str
    degree: int
    gdim: int
    points: NDArray[np.float64]  # (nodes, 3)
    cells: NDArray[np.integer]  # (cells, nodes of a cell), in Basix's order
    fields: Mapping[str, NDArray[np.float64]]
    # Of a piece: each node's number in the whole, for the two sides of a slit share coordinates.
    numbers: NDArray[np.int64] | None = None
    # Of degree 1 on curved cells, which VTK draws straight: (cells, quadratic nodes, 3).
    curved: NDArray[np.float64] | None = None
    cell_fields: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)

    @property
    def tdim(self) -> int:
        return {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(self.cell, 3)


def write_vtu(path: Path, grid: Grid) -> None:
    """Write one grid. What VTK has no place for goes into its field data."""
    cell_type, order = CELL_TYPES[grid.cell, grid.degree]
    count, width = grid.cells.shape
    index = np.int32 if grid.cells.size < 2**31 else np.int64
    cells = grid.cells if order == sorted(order) else grid.cells.take(order, axis=1)
    tag = _Appended()
    extras = {
        "gdim_and_cell_type": np.array([grid.gdim, cell_type], np.int32),
        "node_numbers": grid.numbers,
        "curved_nodes": grid.curved,
    }
    body = [
        "<UnstructuredGrid>",
        "<FieldData>",
        *(
            tag(name, values, f' NumberOfTuples="{values.size}"')
            for name, values in extras.items()
            if values is not None
        ),
        "</FieldData>",
        f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{count}">',
        '<PointData Scalars="u">',
        *(tag(name, values) for name, values in grid.fields.items()),
        "</PointData>",
        "<CellData>",
        *(tag(name, values) for name, values in grid.cell_fields.items()),
        "</CellData>",
        "<Points>",
        tag("Points", grid.points, ' NumberOfComponents="3"'),
        "</Points>",
        "<Cells>",
        tag("connectivity", cells.astype(index, copy=False)),
        tag("offsets", np.arange(width, (count + 1) * width, width, dtype=index)),
        tag("types", np.full(count, cell_type, np.uint8)),
        "</Cells>",
        "</Piece>",
        "</UnstructuredGrid>",
    ]
    tag.write(path, _opening("UnstructuredGrid", body))


def write_vtp(
    path: Path, points: NDArray, cells: Sequence[NDArray], fields: Mapping[str, NDArray[np.float64]]
) -> None:
    """Write vertices, line segments and triangles; `cells` has a table for each kind there is."""
    tag = _Appended()
    tables = {("Verts", "Lines", "Polys")[table.shape[1] - 1]: table for table in cells}
    counts = "".join(f' NumberOf{kind}="{len(table)}"' for kind, table in tables.items())
    body = [
        f'<PolyData><Piece NumberOfPoints="{len(points)}"{counts}>',
        '<PointData Scalars="u">',
        *(tag(name, values) for name, values in fields.items()),
        "</PointData><Points>",
        tag("Points", points, ' NumberOfComponents="3"'),
        "</Points>",
    ]
    for kind, table in tables.items():
        ends = table.shape[1] * np.arange(1, len(table) + 1, dtype=np.int64)
        connectivity = tag("connectivity", table.astype(np.int64))
        body += [f"<{kind}>", connectivity, tag("offsets", ends), f"</{kind}>"]
    tag.write(path, _opening("PolyData", [*body, "</Piece></PolyData>"]))


class _Appended:
    """Gives the tag of each array, and then writes the arrays after the text."""

    def __init__(self) -> None:
        self._blocks: list[NDArray] = []

    def __call__(self, name: str, values: NDArray, more: str = "") -> str:
        offset = sum(8 + block.nbytes for block in self._blocks)
        self._blocks.append(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).ravel())
        kind = values.dtype.name.capitalize().replace("Ui", "UI")
        return f'<DataArray type="{kind}" Name="{name}"{more} format="appended" offset="{offset}"/>'

    def write(self, path: Path, text: str) -> None:
        with path.open("wb") as file:
            file.write(_padded(text.encode()))
            for block in self._blocks:
                file.write(block.nbytes.to_bytes(8, "little"))
                file.write(block.data)
            file.write(b"\n</AppendedData>\n</VTKFile>\n")


def _padded(text: bytes) -> bytes:
    """The text and the tag that opens the arrays, with blanks that an older ParaView needs.

    Version 5.11 reads on into the arrays if Expat, from 2.6, puts off parsing the tag, as on
    Ubuntu 24.04. VTK reads 4,096 bytes at a time, and then the rest of this tag byte by byte.
    Expat tries again whenever an open tag has doubled in length, here at 52 bytes: just in time.
    """
    return text + b" " * (-len(text + _APPENDED) % 4096) + _APPENDED + b" " * 16 + _RAW


def pvtu_text(grid: Grid, pieces: Iterable[str]) -> str:
    """The file that joins `pieces`, which are paths relative to it, with the fields of `grid`."""
    body = [
        '<PUnstructuredGrid GhostLevel="0">',
        '<PPointData Scalars="u">',
        *(f'<PDataArray type="Float64" Name="{name}"/>' for name in grid.fields),
        "</PPointData>",
        "<PCellData>",
        *(f'<PDataArray type="Float64" Name="{name}"/>' for name in grid.cell_fields),
        "</PCellData>",
        '<PPoints><PDataArray type="Float64" Name="Points" NumberOfComponents="3"/></PPoints>',
        *(f'<Piece Source="{escape(piece)}"/>' for piece in pieces),
        "</PUnstructuredGrid>",
    ]
    return _opening("PUnstructuredGrid", body) + "</VTKFile>\n"


def pvd_text(frames: Iterable[tuple[float, str]]) -> str:
    """A collection that ParaView plays: (time, solution file relative to the collection)."""
    sets = (f'<DataSet timestep="{time}" file="{escape(file)}"/>' for time, file in frames)
    return _opening("Collection", ["<Collection>", *sets, "</Collection>"]) + "</VTKFile>\n"


def read_pvd(path: Path) -> list[tuple[float, str]]:
    """The frames of `pvd_text`. Raises OSError or ValueError."""
    try:
        sets = ElementTree.parse(path).iter("DataSet")
        return [(float(each.attrib["timestep"]), each.attrib["file"]) for each in sets]
    except (LookupError, ElementTree.ParseError) as error:
        raise ValueError("it is cut off, or another program has changed it") from error


def read_grid(path: Path) -> Grid:
    """Read a .vtu or .pvtu that this module wrote, with the nodes that pieces share merged.

    Raises OSError, or ValueError for any other file and for one that is cut off.
    """
    try:
        if path.suffix == ".vtu":
            return _read_vtu(path)
        pieces = ElementTree.parse(path).iter("Piece")
        return merge([_read_vtu(path.parent / piece.attrib["Source"]) for piece in pieces])
    except (ValueError, LookupError, TypeError, ElementTree.ParseError) as error:
        raise ValueError("it is cut off, or another program has changed it") from error


def merge(pieces: Sequence[Grid]) -> Grid:
    """One grid from the pieces of all ranks."""
    if len(pieces) == 1 and pieces[0].numbers is None:
        return pieces[0]
    numbers = [np.asarray(piece.numbers, np.int64) for piece in pieces]
    everywhere = np.concatenate(numbers)
    source = np.zeros(everywhere.max() + 1, np.int64)
    source[everywhere] = np.arange(len(everywhere))
    first = pieces[0]
    curved = [piece.curved for piece in pieces if piece.curved is not None]
    return Grid(
        first.cell,
        first.degree,
        first.gdim,
        points=np.concatenate([piece.points for piece in pieces])[source],
        cells=np.concatenate([n[piece.cells] for n, piece in zip(numbers, pieces, strict=True)]),
        fields={
            name: np.concatenate([piece.fields[name] for piece in pieces])[source]
            for name in first.fields
        },
        curved=np.concatenate(curved) if curved else None,
        cell_fields={
            name: np.concatenate([piece.cell_fields[name] for piece in pieces])
            for name in first.cell_fields
        },
    )


def _opening(kind: str, body: Sequence[str]) -> str:
    lines = [
        '<?xml version="1.0"?>',
        f"<!-- {MARK} -->",
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        *body,
    ]
    return "\n".join(lines) + "\n"


def _read_vtu(path: Path) -> Grid:
    content = path.read_bytes()
    end = content.index(_APPENDED)
    root = ElementTree.fromstring(content[:end] + b"</VTKFile>")
    first, arrays = content.index(_RAW, end) + len(_RAW), {}
    for tag in root.iter("DataArray"):
        start = first + int(tag.attrib["offset"])
        dtype = np.dtype(tag.attrib["type"].lower()).newbyteorder("<")
        count = int.from_bytes(content[start : start + 8], "little") // dtype.itemsize
        arrays[tag.attrib["Name"]] = np.frombuffer(content, dtype, count, start + 8).copy()
    gdim, cell_type = arrays["gdim_and_cell_type"].tolist()
    cell, degree = {number: key for key, (number, _) in CELL_TYPES.items()}[cell_type]
    order = CELL_TYPES[cell, degree][1]
    curved = arrays.get("curved_nodes")
    point_fields, cell_fields = (
        {tag.attrib["Name"]: arrays[tag.attrib["Name"]] for tag in root.iterfind(path)}
        for path in (".//PointData/DataArray", ".//CellData/DataArray")
    )
    return Grid(
        cell,
        degree,
        gdim,
        points=arrays["Points"].reshape(-1, 3),
        cells=arrays["connectivity"].reshape(-1, len(order)).take(np.argsort(order), axis=1),
        fields=point_fields,
        cell_fields=cell_fields,
        numbers=arrays.get("node_numbers"),
        curved=None if curved is None else curved.reshape(-1, len(CELL_TYPES[cell, 2][1]), 3),
    )
