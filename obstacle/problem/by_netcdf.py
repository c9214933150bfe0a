"""A variable of a NetCDF file, with its coordinates."""

from __future__ import annotations

import mmap
import re
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from obstacle.errors import InputError
from obstacle.problem.raster import Raster, as_heights, check_count
from obstacle.problem.values import match


def read(path: Path, name: str | int | None) -> Raster:
    # From memory, because netCDF reads the missing end of a file on disk as zeros.
    with path.open("rb") as file:
        root = netCDF4.Dataset("heights", memory=mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))
    known = root.variables
    helpers = " ".join(
        str(getattr(v, key, "")) for v in known.values() for key in ("bounds", "coordinates")
    )
    fields = {key: v for key, v in known.items() if key not in (*root.dimensions, *helpers.split())}
    grids = [key for key, v in fields.items() if np.squeeze(np.broadcast_to(0, v.shape)).ndim > 1]
    choices = grids or [key for key, v in fields.items() if v.size > 1]
    name = choices[0] if name is None and len(choices) == 1 else name
    if (key := name if name in known else match(name, known)) is None:
        raise InputError(
            f'choose one of its variables as in variable = "NAME": {", ".join(choices)}'
        )
    axes = {
        axis: size
        for axis, size in zip(known[key].dimensions, known[key].shape, strict=True)
        if size != 1
    }
    if len(axes) not in (1, 2):
        raise InputError(f"{key} varies along {', '.join(axes) or 'nothing'}; save one layer of it")
    check_count(known[key].shape)
    heights, names = as_heights(known[key][:]).squeeze(), list(axes)[::-1]
    if _is_y(known.get(names[0]), names[0]):
        heights, names = heights.T, names[::-1]
    if not all(axis in known and known[axis].ndim == 1 for axis in names):
        return Raster(heights)
    return Raster(heights, [as_heights(known[axis][:]).astype(np.float64) for axis in names])


def _is_y(variable: Any, name: str) -> bool:
    """Rows are along y unless the file says otherwise."""
    words = [name, *(getattr(variable, key, "") for key in ("axis", "standard_name", "units"))]
    return any(re.match(r"(?i)y|lat|north|projection_y|degrees?_?n", str(word)) for word in words)
