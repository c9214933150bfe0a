"""GeoTIFF, ESRI's grids and a few more, read by GDAL."""

from __future__ import annotations

import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from rasterio import Affine
from rasterio.env import ensure_env
from rasterio.io import DatasetReader

from obstacle.errors import InputError
from obstacle.problem.raster import Raster, as_heights, check_count, header_of
from obstacle.problem.side_files import Auxiliary, Header
from obstacle.problem.text import read_text

_SURFER_HEADER_WORDS = 9


@ensure_env
def read(path: Path, band: str | int | None, driver: str) -> Raster:
    """`driver` is GDAL's name for the format, or "raw" for bare numbers with a header file."""
    auxiliary, header, count = Auxiliary.beside(path), None, None
    if driver == "raw":
        if (header_path := header_of(path)) is None:
            raise InputError(f"its header {path.stem}.hdr is not beside it")
        header = Header(header_path)
        driver = "ENVI" if header.is_envi else "EHdr"
    elif driver in ("AAIGrid", "GSAG"):
        path, count = _plain_copy(path, driver)
        if auxiliary.path is not None:
            shutil.copyfile(auxiliary.path, f"{path}.aux.xml")

    with DatasetReader(path, driver=[driver], DATATYPE="Float64") as file:  # for text
        check_count(file.shape)
        if count not in (None, file.height * file.width):
            raise InputError(f"it has {count} values for {file.height} rows of {file.width}")
        if header is not None:
            header.check_layout(path, (file.count, *file.shape), np.dtype(file.dtypes[0]).itemsize)
        index = _band_index(file, band)
        values = file.read(index, masked=True)
        scale, offset = file.scales[index - 1], file.offsets[index - 1]
        to_map = _transform(file, auxiliary)
    if index in auxiliary.no_data:  # which GDAL applies to some formats only
        values[np.isclose(values.data, auxiliary.no_data[index], 1e-7, 0)] = np.ma.masked
    if header is not None:
        header.check_values(values)
    heights = as_heights(values)
    if (scale, offset) != (1, 0):
        heights = heights * np.float64(scale) + offset

    x, y = (np.arange(size) + 0.5 for size in heights.shape[::-1])
    if to_map.b or to_map.d:
        return Raster(heights, [x, y], np.reshape(~to_map, (3, 3))[:2].T)
    axes = [to_map.c + to_map.a * x, to_map.f + to_map.e * y]
    return Raster(heights, None if to_map.is_identity else axes)


def _plain_copy(path: Path, driver: str) -> tuple[Path, int]:
    """A grid of text as GDAL expects it, and the number of its values.

    GDAL would take a word for zero, and ignore what is left over.
    """
    text = read_text(path, "raster", 2000).replace(",", ".").lstrip()
    if driver == "GSAG":
        body = "".join(text.split(maxsplit=_SURFER_HEADER_WORDS)[_SURFER_HEADER_WORDS:])
    else:
        body = re.sub(r"\A(?:\s*(?!(?i:nan))[A-Za-z_]+[ \t]+\S+)+", "", text)
    count = sum(np.fromstring(line, sep=" ").size for line in body.split("\n") if line.strip())
    (copy := Path("heights.txt")).write_text(text + "\n")
    return copy, count


def _band_index(file: Any, band: str | int | None) -> int:
    bands = [k for k in file.indexes if file.colorinterp[k - 1].name != "alpha"]
    chosen = [k for k in bands if band is None or str(band) in (str(k), file.descriptions[k - 1])]
    if len(chosen) != 1:
        raise InputError(f"it has {len(bands)} band(s); choose one as in variable = 1")
    return int(chosen[0])


def _transform(file: Any, auxiliary: Auxiliary) -> Any:
    """From (column, row) to the map. For some formats GDAL ignores that of an .aux.xml file."""
    if auxiliary.path is None or auxiliary.transform is None:
        return file.transform
    beside = Affine.from_gdal(*auxiliary.transform)
    if file.transform.is_identity:
        return beside
    corners = np.array([[0, file.width, 0], [0, 0, file.height], [1, 1, 1]])
    in_its_cells = np.reshape(~beside, (3, 3)) @ np.reshape(file.transform, (3, 3)) @ corners
    if np.abs(in_its_cells - corners).max() > 0.01:
        raise InputError(
            f"its header and {auxiliary.path.name} put it in different places; remove the "
            "GeoTransform from that file, or save the raster as GeoTIFF"
        )
    return file.transform
