"""The problem on one level, as arrays and operators."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.fem.operators import Operator
from obstacle.mesh.layout import Layout
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.volume import Volume


@dataclass(frozen=True, eq=False)
class DiscreteProblem:
    """Find u, equal to `values` on the Dirichlet nodes, at which the constraints balance the
    operator. No bound applies on those nodes, and the volume leaves them out."""

    layout: Layout
    operator: Operator
    bounds: Bounds
    dirichlet: Flags
    values: Reals  # elsewhere they do not count
    volume: Volume | None = None

    def forces(self, u: Reals, pressure: float) -> Reals:
        """What is left for the bounds and the supports, given the pressure of the volume."""
        forces = self.operator(u)
        if self.volume is not None:
            forces -= pressure * self.volume.weights
        return forces

    def with_boundary_data(self, u: Reals | float) -> Reals:
        return np.where(self.dirichlet, self.values, u)

    def admissible(self, u: Reals | float) -> Reals:
        """u within the bounds and with the boundary data."""
        return self.bounds.clip(self.with_boundary_data(u))

    def pressed(self, u: Reals, forces: Reals) -> Flags:
        """The nodes that lie on a bound, and that these forces push against it."""
        pressed = np.zeros(u.size, np.bool_)
        if self.bounds.lower is not None:
            pressed |= (u <= self.bounds.lower) & (forces > 0)
        if self.bounds.upper is not None:
            pressed |= (u >= self.bounds.upper) & (forces < 0)
        return pressed

    def is_solved_exactly(self, u: Reals, forces: Reals) -> bool:
        """Whether the projected residual is zero to the last bit."""
        unbalanced = (forces != 0) & ~(self.dirichlet | self.pressed(u, forces))
        if self.layout.total(float(unbalanced.any())):
            return False
        volume = self.volume
        return volume is None or bool(self.layout.total(volume.weights @ u) == volume.target)

    def is_defined_at(self, u: Reals) -> bool:
        with np.errstate(over="ignore", invalid="ignore"):
            return bool(np.isfinite(self.layout.total(self.operator(u).sum())))

    def confined(self) -> Flags:
        """The nodes with a boundary value, or with a finite bound on both sides."""
        if self.bounds.lower is None or self.bounds.upper is None:
            return self.dirichlet
        return self.dirichlet | (np.isfinite(self.bounds.lower) & np.isfinite(self.bounds.upper))

    def recession(self, move: Reals) -> Reals | None:
        """The part of `move` that could go on for ever; None if that changes the volume."""
        cone = self.bounds.map(lambda side: np.where(np.isfinite(side), 0.0, side))
        direction = cone.clip(move * ~self.dirichlet)
        if self.volume is not None:
            terms = self.volume.weights * direction
            net, gross = self.layout.total(np.array([terms.sum(), np.abs(terms).sum()]))
            if abs(net) > 1e-6 * gross:
                return None
        return direction

    def measured_from(self, datum: float) -> DiscreteProblem:
        """The problem of u - datum."""
        if not datum:
            return self
        volume = self.volume
        if volume is not None:
            volume = replace(
                volume, target=volume.target - datum * self.layout.total(volume.weights.sum())
            )
        return replace(
            self,
            operator=self.operator.measured_from(datum),
            bounds=self.bounds.map(lambda side: side - datum),
            values=self.values - datum,
            volume=volume,
        )
