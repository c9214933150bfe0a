"""Heights on a grid: from GDAL's formats, NetCDF, NumPy's .npy, or a matrix of numbers as text."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from obstacle.errors import InputError
from obstacle.isolation import isolated
from obstacle.problem.spreadsheet import read_matrix

MAX_VALUES = 200_000_000
_GDAL = (b"ii*\0", b"mm\0*", b"ii+\0", b"mm\0+", b"ncols", b"nrows", b"dsaa", b"dsbb", b"dsrb")
_GDAL_SUFFIXES = (".bil", ".flt", ".hgt")
# The runs of a sweep share a raster.
_IN_USE: WeakValueDictionary[object, Raster] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Raster:
    heights: Any  # (row, column), or one row; NaN for no data
    axes: list[Any] | None = None  # the centres of the columns and of the rows, if the file has any
    rotation: Any = None  # takes a row (x, y, 1) to the coordinates of `axes`


def check_count(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VALUES:
        size = " x ".join(map(str, shape))
        raise InputError(f"it has {size} values, and the limit is {MAX_VALUES:,}; crop or thin it")


def as_heights(values: Any) -> Any:
    """Floats that hold the values exactly, with NaN for the masked ones."""
    if values.dtype.kind not in "iuf":
        raise InputError(f"it holds {values.dtype} values, not heights")
    kind = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
    return np.ma.filled(values.astype(kind, copy=False), np.nan)


def read_raster(path: Path, variable: str | int | None, is_matrix: bool) -> Raster | None:
    """None for text, unless that is said to be a matrix."""
    try:
        with path.open("rb") as file:
            head, status = file.read(64), path.stat()
    except OSError:
        return None  # the reader of text says why
    word = head.decode("utf-16", "ignore").encode() if head[:2] == b"\xff\xfe" else head
    if head.startswith((b"CDF", b"\x89HDF")):
        call = "netCDF4", "obstacle.problem.by_netcdf:read"
    elif (
        word.lstrip(b"\xef\xbb\xbf \t\r\n").lower().startswith(_GDAL)
        or path.suffix.lower() in _GDAL_SUFFIXES
    ):
        call = "rasterio", "obstacle.problem.by_rasterio:read"
    elif variable is not None:
        raise InputError(f"{path} has no variables or bands to choose from")
    elif not head.startswith(b"\x93NUMPY"):
        return Raster(read_matrix(path)) if is_matrix else None
    try:
        if head.startswith(b"\x93NUMPY"):
            return _read_npy(path)
        key = path, status.st_mtime_ns, status.st_size, variable
        raster = _IN_USE[key] = _IN_USE.get(key) or isolated(*call, path, variable)
    except InputError as error:
        raise InputError(f"cannot use {path}: {error}") from None
    return raster


def _read_npy(path: Path) -> Raster:
    try:
        values = np.load(path, mmap_mode="r").squeeze()
    except Exception as error:  # NumPy parses the header as Python, and raises all kinds
        raise InputError(f"NumPy cannot read it ({error})") from None
    check_count(values.shape)
    if values.ndim not in (1, 2):
        raise InputError(f"it has {values.ndim} dimensions, where heights have 1 or 2")
    return Raster(as_heights(np.array(values)))
