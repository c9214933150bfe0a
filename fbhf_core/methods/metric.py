"""A linear operator P that stands in for the inverse step size, and need not be self-adjoint."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..anderson import Anderson
from ..driver import solve
from ..errors import Array, NotConverged, ProblemError, positive, vector
from ..evaluator import Evaluator
from ..norms import largest_eigenvalue, map_norm
from ..operators import Cocoercive, Lipschitz, Resolvent, adjoint, as_linear_map
from ..problem import PrimalDual
from ..spaces import Space


@dataclass(frozen=True, eq=False)
class Metric:
    """A strongly monotone P = U + S, with U self-adjoint and S skew.

    `P` maps vectors to vectors: a matrix, a `LinearMap`, or a number for a multiple of the
    identity. `resolvent(z, force)` returns the y with gram(P (z - y)) - force in A y. Give it where
    you have a formula; otherwise an inner iteration finds y, calling A's resolvent many times.
    `K` is the Lipschitz constant of C2 - S. It is computed if C2 is a matrix, and otherwise
    defaults to delta + |S|. Wherever a Metric is expected, a bare P will do.

    Args:
        P: The linear map.
        resolvent: (P + A)^-1, in the form above.
        K: The Lipschitz constant of C2 - S.
    """

    P: Any
    resolvent: Callable[[Array, Array], Array] | None = None
    K: float | None = None


class Split:
    """A `Metric` in one space: its parts, their constants, and its resolvent."""

    def __init__(self, metric: Any, space: Space, size: int) -> None:
        self.metric = metric if isinstance(metric, Metric) else Metric(metric)
        self.space, self.size = space, size
        P = self.metric.P
        self.multiple = positive(P, "P") if np.isscalar(P) else 0.0
        self.linear = None if self.multiple else as_linear_map(P)
        if (shape := getattr(self.linear, "shape", (size, size))) != (size, size):
            raise ProblemError(f"P has shape {shape}, but acts on vectors of {size} entries")

    def P(self, x: Array) -> Array:
        if self.linear is None:
            return self.multiple * x
        return vector(self.linear.apply(x), "the value of P", self.size).copy()

    def adjoint(self, x: Array) -> Array:
        if self.linear is None:
            return self.multiple * x
        return adjoint(self.linear, x, self.size, self.space, self.space).copy()

    def U(self, x: Array) -> Array:
        return (self.P(x) + self.adjoint(x)) / 2

    def S(self, x: Array) -> Array:
        return (self.P(x) - self.adjoint(x)) / 2

    @cached_property
    def norm(self) -> float:
        """|P|."""
        return self.multiple or map_norm(self.P, self.adjoint, self.size, self.space)

    @cached_property
    def rho(self) -> float:
        """The least eigenvalue of U."""
        return self.multiple or -self._top(-1.0)

    @cached_property
    def top(self) -> float:
        """The largest eigenvalue of U."""
        return self.multiple or self._top(1.0)

    @cached_property
    def skew(self) -> float:
        """|S|."""
        return map_norm(self.S, lambda x: -self.S(x), self.size, self.space)

    def _top(self, sign: float) -> float:
        # Shifted to be positive semidefinite; the tolerance is relative to the shift.
        def shifted(x: Array) -> Array:
            return self.norm * x + sign * self.U(x)

        return largest_eigenvalue(shifted, self.size, self.space, 1e-10) - self.norm

    def K(self, ops: Evaluator, method: str) -> float:
        """The Lipschitz constant of C2 - S."""
        if self.metric.K is not None:
            return positive(self.metric.K, "K", zero=True)
        C2, H = ops.problem.C2.linear if ops.problem.C2 else None, self.space
        if C2 is None:
            return ops.lipschitz_delta(method) + self.skew

        return map_norm(
            lambda x: H.riesz(C2.apply(x)) - self.S(x),
            lambda x: adjoint(C2, x, self.size, H, Space()) + self.S(x),
            self.size,
            H,
        )

    def backward(self, A: Callable[[Array, Array, float], Array], z: Array, force: Array) -> Array:
        """The y with gram(P (z - y)) - force in A y, given A's `backward`."""
        if self.metric.resolvent is not None:
            return vector(self.metric.resolvent(z, force), "the metric's resolvent", self.size)
        if self.multiple:
            return A(z, force, 1 / self.multiple)
        return self.iterate(A, z, force, skew=True)

    def iterate(
        self, A: Callable[[Array, Array, float], Array], z: Array, force: Array, skew: bool
    ) -> Array:
        """The resolvent in P, or in U alone, as a strongly monotone inclusion of its own."""
        H = self.space
        scale = H.norm(z) + H.norm(H.riesz(force)) / self.top
        if not math.isfinite(scale):
            return np.full_like(z, np.nan)  # the outer run names the cause
        inner = PrimalDual(
            H,
            _Given(A),
            Cocoercive(lambda y: H.gram(self.U(y - z)) + force, 1 / self.top),
            Lipschitz(lambda y: H.gram(self.S(y - z)), self.skew) if skew else None,
        )
        try:
            return solve(
                inner,
                z,
                tolerance=1e-14,
                max_steps=10_000,
                acceleration=Anderson(),
                residual=lambda s: H.norm(s.move) / (scale + H.norm(s.answer) or 1.0),
            ).answer
        except NotConverged as error:
            if error.result.status == "diverged":
                return np.full_like(z, np.nan)
            raise ProblemError(
                "the inner iteration for the resolvent in P did not converge; "
                "supply it as Metric(P, resolvent=...)"
            ) from error

    def solve_U(self, b: Array) -> Array:
        """U^-1 b, by conjugate gradients in the space."""
        x, rest, direction = np.zeros_like(b), b, b
        first = square = self.space.inner(b, b)
        while square > 1e-28 * first:
            image = self.U(direction)
            length = square / self.space.inner(image, direction)
            x, rest = x + length * direction, rest - length * image
            square, last = self.space.inner(rest, rest), square
            direction = rest + square / last * direction
        return x if math.isfinite(first) else b


class _Given(Resolvent):
    def __init__(self, function: Callable[[Array, Array, float], Array]) -> None:
        self.function = function

    def backward(self, x: Array, force: Array, step: float) -> Array:
        return self.function(x, force, step)
