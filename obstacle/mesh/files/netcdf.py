"""The variables of a netCDF file, classic or HDF5.

The classic format is parsed here because the netCDF library reads a cut-off file as zeros.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from obstacle.mesh.files.hdf5 import open_hdf5, read_dataset
from obstacle.mesh.files.source import Array, Cursor, decode

_DTYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))


@dataclass(frozen=True)
class Variable:
    values: Array
    attributes: dict[str, str]  # those that are text


def text(characters: Array) -> str:
    return decode(characters.tobytes().partition(b"\0")[0]).strip()


def read_netcdf(data: bytes, path: Path, wanted: Callable[[str], object]) -> dict[str, Variable]:
    if data.startswith(b"CDF"):
        return _classic(data, wanted)
    with open_hdf5(path) as file:
        return {
            name: Variable(
                read_dataset(file, name),
                {
                    key: value if isinstance(value, str) else decode(value)
                    for key, value in file[name].attrs.items()
                    if isinstance(value, str | bytes)
                },
            )
            for name in filter(wanted, file)
        }


def _classic(data: bytes, wanted: Callable[[str], object]) -> dict[str, Variable]:
    size, address = {1: ("u4", "u4"), 2: ("u4", "u8"), 5: ("u8", "u8")}[data[3]]
    header = Cursor(data, "its netCDF header", 4, ">")

    def padded(kind: str) -> Array:
        values = header.take(header.one(size), kind)
        header.position += -header.position % 4
        return values

    def entries() -> range:
        header.one("u4")  # the kind of list
        return range(header.one(size))

    def attributes() -> dict[str, str]:
        found = {text(padded("S1")): padded(_DTYPES[header.one("u4")]) for _ in entries()}
        return {name: text(value) for name, value in found.items() if value.dtype == np.dtype("S1")}

    header.one(size)  # the number of time steps
    lengths = [(padded("S1"), header.one(size))[1] for _ in entries()]
    attributes()
    variables = {}
    for _ in entries():
        name = text(padded("S1"))
        shape = [lengths[k] for k in header.ints(header.one(size), size)]
        own, kind = attributes(), _DTYPES[header.one("u4")]
        _, start = header.one(size), header.one(address)
        if wanted(name):
            values = Cursor(data, name, start, ">").take(prod(shape), kind)
            variables[name] = Variable(values.reshape(shape), own)
    return variables
