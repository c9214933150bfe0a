"""GeoTIFF, ESRI's grids and a few more, read by GDAL."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from rasterio.env import ensure_env
from rasterio.io import DatasetReader

from obstacle.errors import InputError
from obstacle.problem.raster import Raster, as_heights, check_count
from obstacle.problem.text import read_text

# Not VRT and its like, which can name any other file or address.
_DRIVERS = ["GTiff", "AAIGrid", "EHdr", "SRTMHGT", "GSAG", "GSBG", "GS7BG"]


@ensure_env
def read(path: Path, band: str | int | None) -> Raster:
    count = None
    with path.open("rb") as start:
        is_ascii = re.match(rb"(?i)\W*n(cols|rows)", start.read(64).replace(b"\0", b""))
    if is_ascii:  # GDAL takes a word for zero, and ignores what is left over
        text = read_text(path, "raster", 2000).replace(",", ".").lstrip()
        body = re.sub(r"\A(?:\s*(?!(?i:nan))[A-Za-z_]+[ \t]+\S+)+", "", text)
        count = sum(np.fromstring(line, sep=" ").size for line in body.split("\n") if line.strip())
        (path := Path("heights.asc")).write_text(text + "\n")
    with DatasetReader(path, driver=_DRIVERS, DATATYPE="Float64") as file:  # for text
        check_count(file.shape)
        if count not in (None, file.height * file.width):
            raise InputError(f"it has {count} values for {file.height} rows of {file.width}")
        bands = [k for k in file.indexes if file.colorinterp[k - 1].name != "alpha"]
        chosen = [
            k for k in bands if band is None or str(band) in (str(k), file.descriptions[k - 1])
        ]
        if len(chosen) != 1:
            raise InputError(f"it has {len(bands)} band(s); choose one as in variable = 1")
        heights = as_heights(file.read(k := chosen[0], masked=True))
        if (scaling := (file.scales[k - 1], file.offsets[k - 1])) != (1, 0):
            heights = heights * np.float64(scaling[0]) + scaling[1]
        to_map = file.transform
    x, y = (np.arange(size) + 0.5 for size in heights.shape[::-1])
    if to_map.b or to_map.d:
        return Raster(heights, [x, y], np.reshape(~to_map, (3, 3))[:2].T)
    axes = [to_map.c + to_map.a * x, to_map.f + to_map.e * y]
    return Raster(heights, None if to_map.is_identity else axes)
