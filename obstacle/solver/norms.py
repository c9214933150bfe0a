"""The norm in which errors are judged. It depends on the mesh alone, and on no unit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from obstacle.compiled import Indices, Reals, kernel, row_product
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.multigrid.smoothing import weighted_square


@dataclass(frozen=True)
class H1Norm:
    """A norm is a pair: H1, with heights over `length` counted as slopes, and L2.

    An error that is small in both, against a size, is small in H1 for any unit of length.
    """

    laplacian: SparseMatrix
    factor: float  # makes `laplacian` the Gram matrix of the gradients
    weights: Reals  # the lumped measure
    length: float

    def __call__(self, v: Reals, mean: float = 0.0) -> Reals:
        """Of v - mean."""
        layout = self.laplacian.layout
        layout.update_neighbours(v)
        slopes, heights = layout.total(_squares(*self.laplacian.csr, self.weights, v, mean))
        heights /= self.length**2
        return np.sqrt([self.factor * abs(slopes) + heights, heights])

    def l2(self, v: Reals) -> float:
        """The second of the pair alone, which costs far less."""
        return (
            math.sqrt(self.laplacian.layout.total(weighted_square(self.weights, v))) / self.length
        )

    def size(self, u: Reals, least_height: float = 0.0) -> Reals:
        """The norm of u less its mean, but no less than that of a constant `least_height`."""
        mean = self.laplacian.layout.total(self.weights @ u) / self._measure
        return np.maximum(self(u, mean), self.of_constant(least_height))

    def of_constant(self, height: float) -> float:
        return height * math.sqrt(self._measure) / self.length

    @cached_property
    def _measure(self) -> float:
        return float(self.laplacian.layout.total(self.weights.sum()))


@kernel
def _squares(
    starts: Indices, columns: Indices, values: Reals, weights: Reals, v: Reals, mean: float
) -> tuple[float, float]:
    slopes = heights = 0.0
    for i in range(starts.size - 1):
        slopes += (v[i] - mean) * row_product(starts, columns, values, i, v, v[i])
        heights += weights[i] * (v[i] - mean) ** 2
    return slopes, heights


def relative(error: Reals, size: Reals) -> float:
    """The greater of the two ratios. Against a size of zero, any error is whole."""
    return float(np.divide(error, size, out=np.sign(error), where=size != 0).max())
