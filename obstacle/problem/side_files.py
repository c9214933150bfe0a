"""The files that lie beside a raster and say how to read it: its .hdr and its .aux.xml.

GDAL reads them too, but in silence it skips what it cannot use, and fills a short file with zeros.
"""

from __future__ import annotations

import gzip
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from obstacle.errors import InputError


class Header:
    """ESRI's or ENVI's description of a file of bare numbers."""

    def __init__(self, path: Path) -> None:
        self.path, text = path, path.read_text("latin-1").lower()
        self.is_envi = text.lstrip().startswith("envi")
        entry = (
            r"^[ \t]*([^=\n]+?)[ \t]*=[ \t]*(\S+)" if self.is_envi else r"^[ \t]*(\w+)[ \t]+(\S+)"
        )
        self._values = dict(re.findall(entry, text, re.MULTILINE))

    def _number(self, key: str, default: int = 0) -> int:
        return int(float(self._values.get(key, default)))

    def check_layout(self, data: Path, shape: tuple[int, int, int], itemsize: int) -> None:
        """Refuse a `data` file that is not the (bands, rows, columns) that GDAL will read."""
        bands, rows, columns = shape
        is_float = data.suffix.lower() == ".flt" or self._values.get("pixeltype") == "float"
        if is_float and not self.is_envi and "nbits" not in self._values:
            itemsize = 4  # GDAL guesses it from the size of the file, however short that is
        row, name = columns * itemsize, self.path.name
        if not self.is_envi:
            if itemsize > 1 and "byteorder" not in self._values:
                raise InputError(
                    f"{name} does not give the order of its bytes; add the line `byteorder I` for "
                    "a file from a PC, or else `byteorder M`"
                )
            if self._number("nbits", 8) < 8:
                raise InputError(
                    f"its values have {self._number('nbits')} bits; save it as GeoTIFF"
                )
            is_padded = self._number("bandrowbytes") > row or self._number("bandgapbytes") > 0
            if is_padded or self._number("totalrowbytes") > bands * row:
                raise InputError("it has gaps between its rows or bands; save it as GeoTIFF")

        needed = self._number("header offset" if self.is_envi else "skipbytes") + bands * rows * row
        with (gzip.open if self._number("file compression") else open)(data, "rb") as file:
            size = file.seek(0, os.SEEK_END)
        if size < needed:
            raise InputError(f"it is cut off: it has {size:,} bytes, and {name} needs {needed:,}")
        is_size_guessed = not (self.is_envi or is_float or "nbits" in self._values)
        # A few bytes more do no harm, but room for another row or column shows a wrong header.
        if size >= needed + (1 if is_size_guessed else min(row, rows * itemsize)):
            raise InputError(f"it has {size:,} bytes, but {name} describes only {needed:,}")

    def check_values(self, values: Any) -> None:
        """ESRI's numbers are unsigned by default, but many writers omit that theirs are not."""
        if self.is_envi or "pixeltype" in self._values or values.dtype.kind != "u":
            return
        # Beyond these lie the negative numbers of 16 bits, and the floats of 32.
        limit = {2: 2**15, 4: 2**23}.get(values.dtype.itemsize)
        if limit and np.ma.filled(values, 0).max() >= limit:
            raise InputError(
                f"{self.path.name} does not say what kind of numbers it has; add a line with "
                "`pixeltype` and one of signedint, unsignedint and float"
            )


@dataclass(frozen=True)
class Auxiliary:
    """What an .aux.xml file says, in which GDAL and QGIS keep all that a format has no room for."""

    path: Path | None = None
    transform: list[float] | None = None  # in GDAL's order
    no_data: dict[int, float] = field(default_factory=dict)  # by band

    @classmethod
    def beside(cls, raster: Path) -> Auxiliary:
        if not (path := Path(f"{raster}.aux.xml")).is_file() or not path.stat().st_size:
            return cls()
        try:
            root = ElementTree.fromstring(path.read_text("utf-8-sig", errors="replace").lstrip())
            numbers = root.findtext("GeoTransform")
            transform = [float(number) for number in numbers.split(",")] if numbers else None
            no_data = {
                int(band.get("band", 1)): float(value)
                for band in root.iter("PAMRasterBand")
                if (value := band.findtext("NoDataValue"))
            }
        except (ElementTree.ParseError, ValueError) as error:
            raise InputError(f"{path.name} is damaged ({error}); mend or remove it") from None
        return cls(path, transform, no_data)
