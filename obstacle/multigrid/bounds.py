"""Lower and upper bounds on the nodes of a level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from obstacle.compiled import Flags, Reals

_ABSENT = np.empty(0)


@dataclass(frozen=True)
class Bounds:
    """Nodal bounds; a side that bounds nothing is None."""

    lower: Reals | None = None
    upper: Reals | None = None

    @property
    def sides(self) -> list[Reals]:
        return [side for side in (self.lower, self.upper) if side is not None]

    @property
    def arrays(self) -> tuple[Reals, Reals]:
        """For the kernels, where an empty array stands for None and saves them reading it."""
        lower, upper = (_ABSENT if side is None else side for side in (self.lower, self.upper))
        return lower, upper

    def map(self, change: Callable[[Reals], Reals]) -> Bounds:
        """Apply `change` to the sides that are there."""
        return Bounds(
            *(None if side is None else change(side) for side in (self.lower, self.upper))
        )

    def without(self, nodes: Flags) -> Bounds:
        return Bounds(
            None if self.lower is None else np.where(nodes, -np.inf, self.lower),
            None if self.upper is None else np.where(nodes, np.inf, self.upper),
        )

    def clip(self, x: Reals) -> Reals:
        return np.clip(x, self.lower, self.upper)

    def touched(self, x: Reals) -> Flags:
        touching = np.zeros(x.size, np.bool_)
        for side in self.sides:
            touching |= x == side
        return touching
