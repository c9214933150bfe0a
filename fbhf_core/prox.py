"""Common proximal maps, with PyProximal's interface `prox(x, tau)`.

prox(x, tau) is the y that minimises f(y) + |y - x|^2 / (2 tau); for a set it is the projection.
The separable ones are also right in a space with weights.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .errors import Array, ProblemError, finite, positive, real

__all__ = ["L1", "L2", "Ball", "Box", "Conjugate", "HalfSpace", "Proximal", "Simplex", "SquaredL2"]


class Proximal(ABC):
    """A convex function known by its Euclidean proximal map.

    If it is `separable`, a sum over the entries, then `tau` may be an array. If it `is_set`, it
    is the indicator function of one.
    """

    separable = False
    is_set = False

    @abstractmethod
    def prox(self, x: Array, tau: Any) -> Array:
        """The minimiser of f(y) + |y - x|^2 / (2 tau)."""

    def _fit(self, x: Array, *parameters: Array) -> None:
        for parameter in parameters:
            if parameter.ndim and parameter.shape != x.shape:
                raise ProblemError(
                    f"{type(self).__name__} has data of shape {parameter.shape}, "
                    f"but x has shape {x.shape}"
                )


class Box(Proximal):
    """The set lower <= x <= upper; each bound is a number or an array, and may be infinite."""

    separable = is_set = True

    def __init__(self, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        self.lower, self.upper = real(lower, "lower"), real(upper, "upper")
        if self.upper.ndim:
            self._fit(self.upper, self.lower)
        if not np.all((self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)):
            raise ProblemError("the box is empty: it needs lower <= upper with a number between")

    def prox(self, x: Array, tau: Any) -> Array:
        self._fit(x, self.lower, self.upper)
        return np.minimum(np.maximum(x, self.lower), self.upper)


class _Penalty(Proximal):
    def __init__(self, weight: Any = 1.0, center: Any = 0.0) -> None:
        self.weight, self.center = finite(weight, "weight"), finite(center, "center")
        if (self.weight < 0).any():
            raise ProblemError("weight must not be negative: the function would not be convex")
        if self.weight.ndim and not self.separable:
            raise ProblemError(f"the weight of {type(self).__name__} must be one number")

    def prox(self, x: Array, tau: Any) -> Array:
        self._fit(x, self.weight, self.center)
        return self.center + self._shrink(x - self.center, tau * self.weight)

    @abstractmethod
    def _shrink(self, x: Array, amount: Any) -> Array: ...


class L1(_Penalty):
    """The sum of weight |x - center| over the entries."""

    separable = True

    def _shrink(self, x: Array, amount: Any) -> Array:
        return x - np.clip(x, -amount, amount)


class SquaredL2(_Penalty):
    """The sum of weight (x - center)^2 / 2 over the entries."""

    separable = True

    def _shrink(self, x: Array, amount: Any) -> Array:
        return x / (1 + amount)


class L2(_Penalty):
    """weight times the Euclidean distance from `center`."""

    def _shrink(self, x: Array, amount: Any) -> Array:
        return x - _into_ball(x, amount)


class Ball(Proximal):
    """The Euclidean ball |x - center| <= radius."""

    is_set = True

    def __init__(self, radius: float = 1.0, center: Any = 0.0) -> None:
        self.radius, self.center = positive(radius, "radius", zero=True), finite(center, "center")

    def prox(self, x: Array, tau: Any) -> Array:
        self._fit(x, self.center)
        return self.center + _into_ball(x - self.center, self.radius)


class HalfSpace(Proximal):
    """The set normal . x <= offset."""

    is_set = True

    def __init__(self, normal: Any, offset: float = 0.0) -> None:
        self.normal, self.offset = finite(normal, "normal"), float(finite(offset, "offset"))
        if self.normal.ndim != 1 or not self.normal.any():
            raise ProblemError("the normal of a half-space must be a non-zero vector")

    def prox(self, x: Array, tau: Any) -> Array:
        self._fit(x, self.normal)
        excess = max(float(self.normal @ x) - self.offset, 0.0)
        return x - excess / (self.normal @ self.normal) * self.normal


class Simplex(Proximal):
    """The set x >= 0 with sum(x) = total."""

    is_set = True

    def __init__(self, total: float = 1.0) -> None:
        self.total = positive(total, "total")

    def prox(self, x: Array, tau: Any) -> Array:
        # The threshold is the largest of those that the k biggest entries alone would need.
        thresholds = (np.cumsum(np.sort(x)[::-1]) - self.total) / np.arange(1, x.size + 1)
        return np.maximum(x - thresholds.max(), 0.0)


class Conjugate(Proximal):
    """The convex conjugate of `function` (a `prox(x, tau)` or its owner), by Moreau's identity."""

    def __init__(self, function: Any) -> None:
        self._prox = getattr(function, "prox", function)
        if not callable(self._prox):
            raise ProblemError("Conjugate needs a function prox(x, tau) or an object with .prox")
        self.separable = isinstance(function, Proximal) and function.separable

    def prox(self, x: Array, tau: Any) -> Array:
        return x - tau * self._prox(x / tau, 1 / tau)


def _into_ball(x: Array, radius: float) -> Array:
    length = np.linalg.norm(x)
    return x if length <= radius else x * (radius / length)
