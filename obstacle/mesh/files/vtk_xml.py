"""VTK's XML formats: .vtu, .vtp and their parallel forms, in every encoding but LZ4."""

from __future__ import annotations

import lzma
import re
import zlib
from base64 import b64decode
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.files.raw import RawMesh
from obstacle.mesh.files.source import (
    Array,
    Cursor,
    Indices,
    check_size,
    child,
    cut_off,
    integers,
    numbers,
    parse_xml,
    read_bytes,
)
from obstacle.mesh.files.vtk_cells import POLYDATA, vtk_mesh

_UNPACKERS = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


class _File:
    def __init__(self, data: bytes) -> None:
        self.appended = b""
        # Raw appended data is not XML.
        if start := re.search(rb"(<AppendedData[^>]*>)\s*_", data):
            end = data.rfind(b"</AppendedData>")
            if end < start.end():
                raise cut_off("its appended data")
            self.appended, data = data[start.end() : end], data[: start.end(1)] + data[end:]
        self.root = parse_xml(data)
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.header = self.root.get("header_type", "UInt32").lower()
        self.offsets = sorted(
            {int(item.attrib["offset"]) for item in self.root.iterfind(".//*[@offset]")}
            | {len(self.appended)}
        )

    def array(self, item: Element) -> Array:
        where = f'the array "{item.get("Name", "Points")}"'
        kind, encoding = np.dtype(item.attrib["type"].lower()), item.get("format", "ascii")
        if encoding == "ascii":
            return numbers(item.text or "", float if kind.kind == "f" else np.int64, where)
        if encoding == "appended":
            start = int(item.attrib["offset"])
            data = self.appended[start : self.offsets[self.offsets.index(start) + 1]]
            if child(self.root, "AppendedData").get("encoding") == "base64":
                data = _from_base64(data)
        else:
            data = _from_base64((item.text or "").encode())
        data = self._unpack(Cursor(data, where, order=self.order))
        return Cursor(data, where, order=self.order).take(len(data) // kind.itemsize, kind)

    def _unpack(self, cursor: Cursor) -> bytes:
        compressor = self.root.get("compressor")
        if not compressor:
            return cursor.take(cursor.one(self.header), "V1").tobytes()
        if compressor not in _UNPACKERS:
            raise InputError(f"it is packed by {compressor}; save it with zlib, LZMA or none")
        count, full, _ = cursor.ints(3, self.header)
        check_size(count * full, f"{cursor.where}, unpacked,")
        blocks = []
        for size in cursor.ints(count, self.header):
            unpacker = _UNPACKERS[compressor]()  # type: ignore[operator]
            blocks.append(unpacker.decompress(cursor.take(size, "V1").tobytes(), max(full, 0) + 1))
            if not unpacker.eof:
                raise cut_off(cursor.where)
        return b"".join(blocks)


def _from_base64(text: bytes) -> bytes:
    """The header and the data may be encoded apart, with padding between them."""
    return b"".join(b64decode(part) for part in re.findall(rb"[^=]+=*", text))


def read_vtk_xml(data: bytes, folder: Path) -> RawMesh:
    points: list[Array] = []
    empty = np.empty(0, dtype=np.int64)
    types, sizes, nodes = [empty], [empty], [empty]
    arrays: dict[str, list[Array]] = {}
    for file, piece in _pieces(_File(data), folder):
        if int(piece.attrib["NumberOfPoints"]) == 0:
            continue
        offset = sum(map(len, points))
        item = child(piece, "Points/DataArray")
        shape = int(piece.attrib["NumberOfPoints"]), int(item.get("NumberOfComponents") or 3)
        points.append(file.array(item).reshape(shape))
        for own_types, own_sizes, own_nodes in _cells(file, piece):
            RawMesh(points[-1]).check_nodes(own_nodes)
            types.append(own_types)
            sizes.append(own_sizes)
            nodes.append(offset + own_nodes)
        for item in piece.iterfind("CellData/DataArray"):
            if item.get("type", "").startswith(("Int", "UInt", "Float")):
                arrays.setdefault(item.get("Name", ""), []).append(file.array(item))
    raw = vtk_mesh(
        np.concatenate(points or [np.empty((0, 3))]),
        np.concatenate(types),
        np.concatenate(sizes),
        np.concatenate(nodes),
        {name: np.concatenate(parts) for name, parts in arrays.items()},
    )
    raw.in_pieces = raw.repeats_cells = len(points) > 1
    return raw


def _pieces(file: _File, folder: Path) -> Iterator[tuple[_File, Element]]:
    kind = file.root.get("type", "")
    if kind not in ("UnstructuredGrid", "PolyData", "PUnstructuredGrid", "PPolyData"):
        raise InputError(f"it holds a VTK {kind}; save it as an unstructured grid (.vtu)")
    for piece in file.root.iterfind(f"{kind}/Piece"):
        if source := piece.get("Source"):
            part = _File(read_bytes(folder / source, f"its piece {source}"))
            yield from ((part, own) for own in part.root.iterfind("*/Piece"))
        else:
            yield file, piece


def _cells(file: _File, piece: Element) -> Iterator[tuple[Indices, Indices, Indices]]:
    for section in ("Cells", *map(str.title, POLYDATA)):
        count = int(piece.get(f"NumberOf{section}", 0))
        if count:

            def read(name: str, section: str = section) -> Indices:
                return integers(file.array(child(piece, f"{section}/*[@Name='{name}']")), name)

            sizes = np.diff(read("offsets"), prepend=0)
            if len(sizes) != count:
                raise cut_off("its cells")
            types = (
                read("types") if section == "Cells" else np.full(count, POLYDATA[section.lower()])
            )
            yield types, sizes, read("connectivity")
