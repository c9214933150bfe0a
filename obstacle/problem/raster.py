"""Heights on a grid: from GDAL's formats, NetCDF, NumPy's .npy, or a matrix of numbers as text."""

from __future__ import annotations

import glob
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from obstacle.errors import InputError
from obstacle.isolation import isolated
from obstacle.problem.spreadsheet import read_matrix

MAX_VALUES = 200_000_000
# GDAL's drivers, by how a file begins. Not VRT and its like, which can name any file or address.
_DRIVERS = {
    "GTiff": (b"ii*\0", b"mm\0*", b"ii+\0", b"mm\0+"),
    "AAIGrid": (b"ncols", b"nrows"),
    "GSAG": (b"dsaa",),
    "GSBG": (b"dsbb",),
    "GS7BG": (b"dsrb",),
}
_RAW_SUFFIXES = (".bil", ".bip", ".bsq", ".flt")
_OFTEN_RAW = (".img", ".raw", ".bin", ".envi")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".xyz")
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0e-\x19]")
# The runs of a sweep share a raster.
_IN_USE: WeakValueDictionary[object, Raster] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Raster:
    heights: Any  # (row, column), or one row; NaN for no data
    axes: list[Any] | None = None  # the centres of the columns and of the rows, if the file has any
    rotation: Any = None  # takes a row (x, y, 1) to the coordinates of `axes`
    may_be_points: bool = False  # whether rows of two or three values can be (x, y, height)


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


def side_files(path: Path) -> list[Path]:
    """For bed.flt, all that are named like bed.hdr or bed.flt.aux.xml."""
    others = path.parent.glob(f"{glob.escape(path.stem)}.*", case_sensitive=False)
    return sorted(other for other in others if other.name != path.name and other.is_file())


def header_of(path: Path) -> Path | None:
    by_name = {other.name.lower(): other for other in side_files(path)}
    return by_name.get(f"{path.name}.hdr".lower()) or by_name.get(f"{path.stem}.hdr".lower())


def read_raster(path: Path, variable: str | int | None, is_matrix: bool) -> Raster | None:
    """None for text, unless that is said to be a matrix."""
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        versions = [(f, f.stat().st_mtime_ns, f.stat().st_size) for f in (path, *side_files(path))]
    except OSError:
        return None  # the reader of text says why
    if path.suffix.lower() == ".hdr":
        raise InputError(f"{path} is only a header; name the file of values that lies beside it")
    is_npy = head.startswith(b"\x93NUMPY")
    call: tuple[Any, ...]
    if head.startswith((b"CDF", b"\x89HDF")):
        call = "netCDF4", "obstacle.problem.by_netcdf:read", path, variable
    elif not is_npy and (driver := _gdal_driver(path, head)):
        call = "rasterio", "obstacle.problem.by_rasterio:read", path, variable, driver
    elif variable is not None:
        raise InputError(f"{path} has no variables or bands to choose from")
    elif not is_npy:
        return Raster(read_matrix(path)) if is_matrix else None
    try:
        if is_npy:
            return _read_npy(path)
        key = *versions, variable
        raster = _IN_USE[key] = _IN_USE.get(key) or isolated(*call)
    except InputError as error:
        raise InputError(f"cannot use {path}: {error}") from None
    return raster


def _gdal_driver(path: Path, head: bytes) -> str | None:
    """For a file that begins with `head`. It is "raw" for bare numbers that a .hdr describes."""
    is_utf16 = head.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = head.decode("utf-16", "ignore").encode() if is_utf16 else head
    start, suffix = text.lstrip(b"\xef\xbb\xbf \t\r\n").lower(), path.suffix.lower()
    for driver, signatures in _DRIVERS.items():
        if start.startswith(signatures):
            return driver
    if suffix == ".hgt":
        return "SRTMHGT"
    # ENVI's files have any suffix or none, but a header may also belong to another bed.*.
    is_binary = suffix not in _TEXT_SUFFIXES and _CONTROL_CHARACTER.search(head)
    is_raw_by_header = (is_binary or suffix in _OFTEN_RAW) and header_of(path) is not None
    return "raw" if suffix in _RAW_SUFFIXES or is_raw_by_header else None


def _read_npy(path: Path) -> Raster:
    try:
        values = np.load(path, mmap_mode="r").squeeze()
    except Exception as error:  # NumPy parses the header as Python, and raises all kinds
        raise InputError(f"NumPy cannot read it ({error})") from None
    check_count(values.shape)
    if values.ndim not in (1, 2):
        raise InputError(f"it has {values.ndim} dimensions, where heights have 1 or 2")
    return Raster(as_heights(np.array(values)), may_be_points=True)
