"""The figures of each time step, in columns."""

from __future__ import annotations

import csv
import math
from array import array
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from obstacle.output import tables

type Columns = dict[str, NDArray[np.float64]]

_COUNTS = ("time_step", "steps", "contact_nodes")


class Series:
    """A figure that a step lacks is NaN."""

    def __init__(self) -> None:
        self._columns = {name: array("d") for name in ("time_step", "time")}

    def __len__(self) -> int:
        return len(self._columns["time"])

    def append(self, row: Mapping[str, float]) -> None:
        length = len(self)
        for name in row:
            if name not in self._columns:
                self._columns[name] = array("d", [math.nan]) * length
        for name, column in self._columns.items():
            column.append(row.get(name, math.nan))

    @property
    def columns(self) -> Columns:
        return {name: np.array(column) for name, column in self._columns.items()}


def series_text(columns: Columns) -> str:
    typed = [values.astype(int) if name in _COUNTS else values for name, values in columns.items()]
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*typed, strict=True))
    return tables.csv_text(list(columns), rows)


def read_series(path: Path) -> Columns:
    series = Series()
    with path.open(newline="", encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            series.append({name: float(cell or math.nan) for name, cell in row.items()})
    return series.columns
