"""Enclosures of the data of a problem file: numbers, formulas and tables, also by region."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.enclosure import record
from obstacle.estimation.enclosure.boxes import Boxes
from obstacle.estimation.enclosure.formulas import FormulaEncloser
from obstacle.estimation.enclosure.record import Enclosure
from obstacle.fem.sampling import Field
from obstacle.mesh.domain import Domain
from obstacle.problem.formula import Formula
from obstacle.problem.table import Table

# A box speaks for a cell if the terms of fourth order are this small against those of second.
_NEARLY_QUADRATIC = 1e-3


def can_enclose(data: Any) -> bool:
    """A Python function or UFL can only be sampled."""
    if isinstance(data, dict):
        return all(map(can_enclose, data.values()))
    return isinstance(data, float | Table) or (isinstance(data, Formula) and not data.variables)


class EnclosedData:
    """A field that `can_enclose`. Making one is collective.

    A bound or a boundary value `is_pointwise`: its value on a face matters. A coefficient's does
    not, so it may jump there.
    """

    def __init__(
        self, field: Field, domain: Domain, is_pointwise: bool, boxes: Boxes | None = None
    ) -> None:
        self.field, self._is_pointwise, self._boxes = field, is_pointwise, boxes
        self.regions: Any = None  # for data by region, each owned cell's
        self._parts = [field.data]
        if isinstance(field.data, dict):
            self.regions, self._parts = field.regions(domain)[0], list(field.data.values())
        self._enclosers = [self._encloser(part, is_pointwise) for part in self._parts]

    def enclose(self, cells: Any, corners: Reals) -> Enclosure:
        """On simplices (piece, corner, axis), each of which lies in one of these `cells`."""
        if self.regions is None:
            rows = self._enclosers[0](corners, True).rows
        else:
            rows = Enclosure.empty(*corners.shape[:2]).rows
            for k, some in self._by_region(cells):
                rows[some] = self._enclosers[k](corners[some], True).rows
        return Enclosure(np.asfortranarray(rows))  # it is read column by column

    def enclose_quickly(self, cells: Any, corners: Reals) -> Enclosure:
        """Likewise, but from the cells' boxes where the data are smooth. There the range is wider
        than it need be, and the affine part is constant."""
        if self._boxes is None:
            return self.enclose(cells, corners)
        columns = np.empty((record.CORNERS + corners.shape[1], len(cells)))
        self._on_boxes.take(self._box_rows(cells), axis=1, out=columns[: record.CORNERS])
        result, scales = Enclosure(columns.T), self._boxes.scales[cells]
        result.affine[:], result.slope_error[:] = result.mean, np.inf
        with np.errstate(invalid="ignore"):
            power = scales
            for order in (2, 3, 4):
                result.taylor(order)[:] *= (power := power * scales)
            is_smooth = result.taylor(4) - _NEARLY_QUADRATIC * result.taylor(2) <= 0
        if not self._is_pointwise:  # a coefficient's sign matters, and a box may reach too far
            is_smooth &= (result.low >= 0) | (result.high <= 0)
        if (rest := np.flatnonzero(~is_smooth)).size:
            result.rows[rest] = self.enclose(cells[rest], corners[rest]).rows
        return result

    def interpolation_errors(self, count: int) -> Reals:
        """How far the data can be from their linear interpolant in each of the `count` owned cells,
        as far as the boxes tell. It is infinite where they do not."""
        if self._boxes is None:
            return np.full(count, np.inf)
        errors = self._on_boxes[record.SECOND].take(self._box_rows(slice(None)))
        with np.errstate(invalid="ignore"):
            errors *= (0.75 * self._boxes.scales) ** 2
        errors[np.isnan(errors)] = np.inf
        return np.asarray(errors)

    def values(self, cells: Any, x: Reals) -> Reals:
        """At the points x (axis, point, cell). Where the data are undefined, they are NaN."""
        if self.regions is None:
            return _evaluated(self._parts[0], x)
        values = np.empty(x.shape[1:])
        for k, some in self._by_region(cells):
            values[:, some] = _evaluated(self._parts[k], x[:, :, some])
        return values

    def _encloser(self, data: Any, is_pointwise: bool) -> Callable[[Reals, bool], Enclosure]:
        if not isinstance(data, Table):
            return FormulaEncloser(data, is_pointwise)
        from obstacle.estimation.enclosure.tables import table_encloser  # it has kernels to compile

        return table_encloser(data, self.field.infinity or math.nan)

    def _by_region(self, cells: Any) -> Iterator[tuple[int, Any]]:
        regions = self.regions[cells]
        return ((k, np.flatnonzero(regions == k)) for k in np.unique(regions))

    def _box_rows(self, cells: Any) -> Any:
        assert self._boxes is not None
        homes = self._boxes.homes[cells]
        if self.regions is None:
            return homes
        return homes + len(self._boxes.corners) * self.regions[cells]

    @cached_property
    def _on_boxes(self) -> Reals:
        """A column for each region and box. Its mean is the middle of its range."""
        assert self._boxes is not None
        found = [encloser(self._boxes.corners, False).rows for encloser in self._enclosers]
        rows = np.concatenate(found)[:, : record.CORNERS].copy()
        low, high = rows[:, record.LOW], rows[:, record.HIGH]
        with np.errstate(invalid="ignore"):
            rows[:, record.MEAN] = (low + high) / 2
            rows[:, record.ERROR] = rows[:, record.MEAN_ERROR] = (high - low) / 2
        return np.ascontiguousarray(rows.T)


def _evaluated(data: Any, x: Reals) -> Reals:
    if isinstance(data, float) or not x.size:
        return np.full(x.shape[1:], data if x.size else 0.0)
    return np.asarray(data(x.reshape(3, -1)).reshape(x.shape[1:]))
