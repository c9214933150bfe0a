"""A cheap estimate of the error of a symmetric linear problem, in its energy norm."""

from __future__ import annotations

import math

import numpy as np

from obstacle.compiled import Flags, Reals, kernel
from obstacle.multigrid.cycle import Multigrid
from obstacle.solver.discrete import DiscreteProblem


class Defect:
    """The multilevel norm of the forces that no bound balances.

    The norm is that of the hierarchy as it was last truncated, which a projection does as it goes.
    """

    def __init__(self, problem: DiscreteProblem, multigrid: Multigrid) -> None:
        self._problem, self._multigrid, self._inside = problem, multigrid, ~problem.dirichlet
        self.pull = 0.0  # the local norm of the forces that pull nodes off their bounds

    def fit_to(self, u: Reals) -> None:
        """Truncate the hierarchy to the contact set of u."""
        free = self._inside & ~self._problem.bounds.touched(u)
        self._problem.layout.update_neighbours(free)
        self._multigrid.truncate(free)

    def __call__(self, u: Reals, forces: Reals, power: float = 0.0) -> float:
        """For a u that meets bounds and boundary data. `forces` is used up.

        With `power` = 2 / dimension, smooth errors count more, and the result is the error in L2
        over the mesh size.
        """
        layout, diagonal = self._problem.layout, self._multigrid.top.matrix.diagonal
        arrays = self._problem.bounds.arrays
        pull = _unbalanced(diagonal, self._inside, u, *arrays, forces[: layout.owned])
        square, pull = layout.total(
            np.array([self._multigrid.local_dual_square(forces, power), pull])
        )
        self.pull = math.sqrt(abs(pull))
        return math.sqrt(abs(square))


@kernel
def _unbalanced(
    diagonal: Reals, inside: Flags, u: Reals, lower: Reals, upper: Reals, forces: Reals
) -> float:
    """Cut each force down to what it takes to push its node onto the bound in its way."""
    pull = 0.0
    for i in range(forces.size):
        force, touches = forces[i] if inside[i] else 0.0, False
        if lower.size:
            force, touches = min(force, diagonal[i] * (u[i] - lower[i])), u[i] == lower[i]
        if upper.size:
            force = max(force, diagonal[i] * (u[i] - upper[i]))
            touches = touches or u[i] == upper[i]
        if touches and force != 0.0:
            pull += force * force / diagonal[i]
        forces[i] = force
    return pull
