"""Bytes, numbers and XML from a file, with every count checked against what is really there."""

from __future__ import annotations

import gzip
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import DTypeLike, NDArray

from obstacle.errors import InputError

type Array = NDArray[Any]
type Indices = NDArray[np.int64]

MAX_BYTES = 2**31


def cut_off(where: str) -> InputError:
    """For counts that promise more than is there."""
    return InputError(f"it is cut off or damaged in {where}")


def check_size(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{what} is larger than the limit of {MAX_BYTES / 2**30:g} GiB; "
            "use a coarser mesh with mesh.refine"
        )


def read_bytes(path: Path, what: str = "it", as_stored: bool = False) -> bytes:
    """The contents of a file, unpacked if it is gzipped and as UTF-8 if it is UTF-16."""
    if not path.is_file():
        raise InputError(f"{what} {'is not a file' if path.exists() else 'does not exist'}")
    check_size(path.stat().st_size, what)
    data = path.read_bytes()
    if as_stored:  # bare numbers can begin like any of the marks
        return data
    if data.startswith(b"\x1f\x8b"):
        with gzip.open(path) as packed:
            check_size(packed.seek(MAX_BYTES + 1), f"{what}, unpacked,")
        data = gzip.decompress(data)
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return data.decode("utf-16").encode()
    return data.removeprefix(b"\xef\xbb\xbf")


def decode(text: bytes) -> str:
    """Text from a format that does not say how it is encoded."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")


def numbers(text: bytes | str, dtype: DTypeLike, where: str) -> Array:
    """The numbers that white space separates in `text`."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    try:
        return np.fromstring(text, dtype=dtype, sep=" ")
    except ValueError:
        raise InputError(f"there is text that is not a number in {where}") from None


def integers(values: Array, where: str) -> Indices:
    if values.dtype.kind == "f" and not np.all((values == np.rint(values)) & (abs(values) < 2**53)):
        raise InputError(f"there is a number that should be whole in {where}")
    return values.astype(np.int64, copy=False)


class Cursor:
    """Hands out the numbers of binary data, or of text that is already parsed, in turn."""

    def __init__(self, data: bytes | Array, where: str, position: int = 0, order: str = "<"):
        self.data, self.where, self.position, self.order = data, where, position, order

    def take(self, count: int, kind: DTypeLike) -> Array:
        """The next `count` values, which binary data stores as `kind`."""
        dtype = np.dtype(kind).newbyteorder(self.order)  # type: ignore[arg-type]
        start = self.position
        self.position += count * (dtype.itemsize if isinstance(self.data, bytes) else 1)
        if count < 0 or start < 0 or self.position > len(self.data):
            raise cut_off(self.where)
        if isinstance(self.data, bytes):
            values = np.frombuffer(self.data, dtype, count, start)
        else:
            values = self.data[start : self.position]
        if dtype.kind == "f":
            return values.astype(np.float64, copy=False)
        return integers(values, self.where) if dtype.kind in "iu" else values

    def ints(self, count: int, kind: DTypeLike) -> list[int]:
        values: list[int] = self.take(count, kind).tolist()
        return values

    def one(self, kind: DTypeLike) -> int:
        return self.ints(1, kind)[0]


def record_starts(values: Indices, length: Callable[[memoryview, int], int], where: str) -> Indices:
    """Where records of varying size begin; `length(values, start)` measures one."""
    view = memoryview(values.tobytes()).cast("q")  # its items are plain integers, and quick
    starts, position, end = [], 0, len(values)
    with suppress(IndexError):
        while position < end and (step := length(view, position)) > 0:
            starts.append(position)
            position += step
    if position != end:
        raise cut_off(where)
    return np.array(starts, dtype=np.int64)


def parse_xml(data: bytes) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(data.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"its XML is damaged ({error})") from None


def child(parent: ElementTree.Element, path: str) -> ElementTree.Element:
    found = parent.find(path)
    if found is None:
        raise InputError(f"its <{parent.tag}> has no {path}")
    return found
