"""Curves and surfaces as piecewise polynomials, and the points on them nearest to given ones.

Gmsh runs only in a child process, and only on one rank. A chart copies one of its curves or
surfaces, nearly to rounding, in a form that can be sent anywhere and needs only NumPy and SciPy.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

type Array = NDArray[np.float64]
# Takes parameters (n, 1) of a curve or (n, 2) of a surface to points (n, 3).
type Parametrisation = Callable[[Array], Array]

_DEGREE = 12  # a circle then needs eight pieces
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_DERIVATIVE = chebyshev.chebder(np.eye(_DEGREE + 1))

# By dimension. Only splines, whose knots draw ever smaller pieces, reach the limit.
_MOST_PIECES = {1: 4096, 2: 1024}
_STARTS_PER_PIECE = {1: 48, 2: 12}  # along each axis: where searches for a nearest point begin
_MOST_STEPS = 40
_CHUNK = 4096  # points evaluated at once


def rounding(points: Array) -> float:
    """The distance below which a CAD kernel's points cannot be told apart."""
    return float(1e-13 * np.ptp(points, axis=0).max() + 4e-15 * np.abs(points).max())


def lattice(axes: Sequence[Array]) -> Array:
    """All combinations of the axes' values, one a row, with the last axis running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


@dataclass(frozen=True, eq=False)
class Chart:
    """A Chebyshev polynomial on each box of a grid in the parameters."""

    breaks: tuple[Array, ...]  # the lines of the grid, for each parameter
    coefficients: Array  # (piece, degree, xyz), or (piece u, piece v, degree u, degree v, xyz)

    @classmethod
    def fit(cls, function: Parametrisation, low: Sequence[float], high: Sequence[float]) -> Chart:
        """Interpolate `function` between the bounds, halving the pieces that are not yet exact."""
        breaks = tuple(np.array(ends, np.float64) for ends in zip(low, high, strict=True))
        for _ in range(_MOST_STEPS):
            points = function(lattice([_within_pieces(lines, _NODES) for lines in breaks]))
            chart = cls(breaks, _interpolate(points, [len(lines) - 1 for lines in breaks]))
            errors = chart._errors()
            worst = max(error.max() for error in errors)
            threshold = max(rounding(points), worst / 30)
            breaks = tuple(
                np.union1d(lines, (lines[:-1] + lines[1:])[error > threshold] / 2)
                for lines, error in zip(breaks, errors, strict=True)
            )
            pieces = math.prod(len(lines) - 1 for lines in breaks)
            if worst <= threshold or pieces > _MOST_PIECES[chart.dim]:
                break
        return chart

    @property
    def dim(self) -> int:
        return len(self.breaks)

    def _errors(self) -> list[Array]:
        """For each parameter and each piece along it, the size of the highest coefficients."""
        errors = []
        for axis in range(self.dim):
            highest = np.abs(self.coefficients.take([-2, -1], axis=self.dim + axis))
            by_piece = np.moveaxis(highest, axis, 0)
            errors.append(by_piece.reshape(len(by_piece), -1).max(axis=1))
        return errors

    def evaluate(self, parameters: Array) -> tuple[Array, Array]:
        """The points (n, xyz) and the tangents (n, parameter, xyz)."""
        points, tangents = np.empty((len(parameters), 3)), np.empty((*parameters.shape, 3))
        for start in range(0, len(parameters), _CHUNK):
            part = slice(start, start + _CHUNK)
            pieces, bases = zip(*map(_basis, self.breaks, parameters[part].T), strict=True)
            coefficients = self.coefficients[pieces]
            sums = bases[0] @ coefficients.reshape(len(coefficients), _DEGREE + 1, -1)
            if self.dim == 2:
                sums = bases[1][:, None] @ sums.reshape(-1, 2, _DEGREE + 1, 3)
                sums = sums[:, [0, 1, 0], [0, 0, 1]]  # the value, d/du and d/dv
            points[part], tangents[part] = sums[:, 0], sums[:, 1:]
        return points, tangents

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """The parameters and the places of the chart's points that are nearest to `points`."""
        starts, tree = self._starts
        parameters, places = self._descend(points, starts[tree.query(points)[1]])
        # A closed curve or surface goes on at the other end of its parameter's range.
        for axis, lines in enumerate(self.breaks):
            at_end = np.flatnonzero(np.isin(parameters[:, axis], lines[[0, -1]]))
            opposite = parameters[at_end]
            opposite[:, axis] = np.where(opposite[:, axis] == lines[0], lines[-1], lines[0])
            others, other_places = self._descend(points[at_end], opposite)
            distances = _norm(places[at_end] - points[at_end])
            is_nearer = _norm(other_places - points[at_end]) < distances
            parameters[at_end[is_nearer]] = others[is_nearer]
            places[at_end[is_nearer]] = other_places[is_nearer]
        return parameters, places

    def distances(self, points: Array) -> Array:
        return _norm(self.nearest(points)[1] - points)

    def halfway(self, first: Array, second: Array) -> Array:
        """The middles of a curve's arcs between two sets of points on it.

        On a closed curve, it is the shorter of the two arcs.
        """
        fractions = np.linspace(-1, 1, _STARTS_PER_PIECE[1], endpoint=False)
        knots = np.append(_within_pieces(self.breaks[0], fractions), self.breaks[0][-1])
        polygon = self.evaluate(knots[:, None])[0]
        lengths = np.append(0.0, np.cumsum(_norm(np.diff(polygon, axis=0))))
        start, end = (np.interp(self.nearest(x)[0][:, 0], knots, lengths) for x in (first, second))
        middle, whole = (start + end) / 2, lengths[-1]
        if _norm(polygon[-1] - polygon[0]) < 1e-6 * whole:
            middle = np.where(abs(end - start) > whole / 2, (middle + whole / 2) % whole, middle)
        return self.evaluate(np.interp(middle, lengths, knots)[:, None])[0]

    @cached_property
    def _starts(self) -> tuple[Array, Any]:
        """Parameters all over the chart, and a tree of their points. None is a sphere's pole."""
        from scipy.spatial import KDTree

        count = _STARTS_PER_PIECE[self.dim]
        fractions = (2 * np.arange(count) + 1) / count - 1
        parameters = lattice([_within_pieces(lines, fractions) for lines in self.breaks])
        return parameters, KDTree(self.evaluate(parameters)[0])

    def _descend(self, points: Array, parameters: Array) -> tuple[Array, Array]:
        """Gauss-Newton steps from `parameters`. One that leads further away is tried shorter."""
        low, high = np.array([lines[[0, -1]] for lines in self.breaks]).T
        places, tangents = self.evaluate(parameters)
        noise = 4e-16 * np.abs(self.coefficients).max()
        lengths, active = np.ones(len(points)), np.arange(len(points))
        for _ in range(_MOST_STEPS):
            offsets = points[active] - places[active]
            steps = lengths[active, None] * _least_squares(tangents[active], offsets)
            trials = np.clip(parameters[active] + steps, low, high)
            moves = np.einsum("np,npx->nx", trials - parameters[active], tangents[active])
            # Every iterate lies on the chart, so the direction to it need not be exactly normal.
            goes_on = _norm(moves) > 1e-4 * _norm(offsets) + noise
            active, trials, offsets = active[goes_on], trials[goes_on], offsets[goes_on]
            if not active.size:
                break
            new_places, new_tangents = self.evaluate(trials)
            is_nearer = _norm(points[active] - new_places) < _norm(offsets)
            lengths[active] = np.where(is_nearer, 1.0, lengths[active] / 4)
            taken = active[is_nearer]
            parameters[taken], places[taken] = trials[is_nearer], new_places[is_nearer]
            tangents[taken] = new_tangents[is_nearer]
        return parameters, places


@dataclass(frozen=True, eq=False)
class Flat:
    """A point, a straight line or a plane. Refinement leaves new nodes on it by itself."""

    directions: Array  # (count, xyz): those in which its nodes may slide to make room for others


type Part = Chart | Flat  # of a drawing

FIXED = Flat(np.empty((0, 3)))


def _within_pieces(lines: Array, fractions: Array) -> Array:
    """The parameters at `fractions`, which run from -1 to 1, of each piece in turn."""
    return np.asarray(lines[:-1, None] + np.diff(lines)[:, None] * (fractions + 1) / 2).ravel()


def _interpolate(points: Array, pieces: list[int]) -> Array:
    """A chart's coefficients, from the points at the Chebyshev nodes of all its pieces."""
    origin = points[0]  # measured from here, a coordinate that is constant stays so exactly
    if len(pieces) == 1:
        coefficients = _TO_COEFFICIENTS @ (points - origin).reshape(-1, _DEGREE + 1, 3)
        coefficients[:, 0] += origin
    else:
        values = (points - origin).reshape(pieces[0], _DEGREE + 1, pieces[1], _DEGREE + 1, 3)
        coefficients = np.einsum(
            "ai,bj,piqjx->pqabx", _TO_COEFFICIENTS, _TO_COEFFICIENTS, values, optimize=True
        )
        coefficients[:, :, 0, 0] += origin
    return np.ascontiguousarray(coefficients)


def _basis(lines: Array, parameters: Array) -> tuple[NDArray[np.intp], Array]:
    """Each parameter's piece, and there the polynomials' values and derivatives (n, 2, degree)."""
    pieces = np.searchsorted(lines[1:-1], parameters)
    half_widths = (lines[pieces + 1] - lines[pieces]) / 2
    values = chebyshev.chebvander((parameters - lines[pieces]) / half_widths - 1, _DEGREE)
    derivatives = values[:, :-1] @ _TO_DERIVATIVE / half_widths[:, None]
    return pieces, np.stack([values, derivatives], axis=1)


def _least_squares(tangents: Array, offsets: Array) -> Array:
    """The combination of the tangents that comes nearest to each offset, even if one vanishes."""
    lengths = np.maximum(_norm(tangents), 1e-150)
    units = tangents / lengths[:, :, None]
    gram = units @ units.mT + 1e-12 * np.eye(tangents.shape[1])
    return np.asarray(np.linalg.solve(gram, units @ offsets[:, :, None])[:, :, 0] / lengths)


def _norm(vectors: Array) -> Array:
    return np.asarray(np.linalg.norm(vectors, axis=-1))
