"""The backtracking rule for an operator that is only continuous."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from .. import steps
from ..errors import Array, ProblemError, positive
from ..spaces import Space


@dataclass(frozen=True)
class LineSearch:
    """Part 2 of the paper's Theorem 2.3. Take the first of the steps `first` shrink^j with

        step |B2 z - B2 x| <= theta |z - x|,   where x is the resolvent's output for that step.

    `first` is 2 beta epsilon shrink by default (1 without a cocoercive part). FBHF needs
    first < 2 beta epsilon and theta < sqrt(1 - epsilon); Tseng's method needs theta < 1.
    By default theta is 0.95 of its bound.

    Args:
        epsilon: In (0, 1). It trades the first step against theta.
        shrink: In (0, 1): the factor from one trial to the next.
        theta: The constant of the test.
        first: The first step to try.
    """

    epsilon: float = 0.5
    shrink: float = 0.7
    theta: float | None = None
    first: float | None = None

    def __post_init__(self) -> None:
        for name in ("epsilon", "shrink"):
            if not positive(getattr(self, name), name) < 1:
                raise ProblemError(f"{name} must lie between 0 and 1, not {getattr(self, name)}")

    def settle(self, beta: float, once: bool, check: bool) -> tuple[float, float]:
        """The first step and theta; `once` says that the cocoercive part is outside the test."""
        limit = 2 * beta * self.epsilon
        bounded = once and math.isfinite(beta)
        usual = limit * self.shrink if math.isfinite(beta) else 1.0
        first = usual if self.first is None else self.first
        first = steps.below(first, limit, "first", "2 beta epsilon", check and bounded)
        bound, formula = (math.sqrt(1 - self.epsilon), "sqrt(1 - epsilon)") if bounded else (1, "1")
        return first, steps.below(self.theta, bound, "theta", formula, check)

    def trials(self, first: float) -> Iterator[float]:
        """The steps to try, down to one that no continuous operator should need."""
        step = first
        while step > 1e-30 * first:
            yield step
            step *= self.shrink


@dataclass(frozen=True)
class Backtracking:
    """A `LineSearch` at work in one space, with its constants settled."""

    search: LineSearch
    space: Space
    first: float
    theta: float

    def trials(self, k: int) -> Iterator[float]:
        yield from self.search.trials(self.first)
        raise ProblemError("the line search found no step: C2 is not continuous")

    def accepts(self, z: Array, x: Array, correction: Array) -> bool:
        """NaN passes, so that the driver can name its source."""
        excess = self.space.norm(correction) - self.theta * self.space.norm(x - z)
        return excess <= 0 or not math.isfinite(excess)

    def pace(self, step: float) -> float:
        return 1.0
