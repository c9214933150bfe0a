"""What is known for certain about a function on a convex piece of the domain.

The function f is compared with an affine function, which is given by its values at the piece's
corners. Derivatives are taken along *chords*, the vectors from one point of the piece to another,
so all entries have the unit of f.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from obstacle.compiled import Reals

# The columns of an enclosure's row.
LOW, HIGH = 0, 1  # the range of f
ERROR = 2  # at least |f - affine|
SLOPE_ERROR = 3  # at least the derivative of f - affine; infinite if f may jump
SECOND, THIRD, FOURTH = 4, 5, 6  # at least those Taylor coefficients; infinite at a kink
MEAN, MEAN_ERROR = 7, 8  # on a simplex, the mean of f lies within MEAN_ERROR of MEAN
UNDEFINED = 9  # one of the three values below
CORNERS = 10  # from here on, the affine function at each corner

NOWHERE, IN_PLACES, EVERYWHERE = 0.0, 1.0, 2.0  # where f may be NaN


@dataclass(frozen=True)
class Enclosure:
    """A row for each of some pieces. An entry is infinite where nothing is known."""

    rows: Reals

    @classmethod
    def empty(cls, count: int, corners: int) -> Enclosure:
        return cls(np.zeros((count, CORNERS + corners)))

    @property
    def low(self) -> Reals:
        return self.rows[:, LOW]

    @property
    def high(self) -> Reals:
        return self.rows[:, HIGH]

    @property
    def affine(self) -> Reals:
        """(corner, piece)"""
        return self.rows[:, CORNERS:].T

    @property
    def error(self) -> Reals:
        return self.rows[:, ERROR]

    @property
    def slope_error(self) -> Reals:
        return self.rows[:, SLOPE_ERROR]

    @property
    def mean(self) -> Reals:
        return self.rows[:, MEAN]

    @property
    def mean_error(self) -> Reals:
        return self.rows[:, MEAN_ERROR]

    def taylor(self, order: int) -> Reals:
        """A bound on the derivative of order 2, 3 or 4 along any chord, over its factorial."""
        return self.rows[:, SECOND + order - 2]

    def distance_from_affine(self) -> Reals:
        """On simplices: how far f is at most from some affine function.

        Taylor's remainder about the centroid may say more, since no point is a whole chord away.
        """
        corners = self.rows.shape[1] - CORNERS
        return np.fmin(self.error, ((corners - 1) / corners) ** 2 * self.taylor(2))
