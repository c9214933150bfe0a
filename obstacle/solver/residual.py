"""The residual that decides convergence. It belongs to the problem, not to any iteration."""

from __future__ import annotations

import math

import numpy as np

from obstacle.compiled import Flags, Indices, Reals, kernel
from obstacle.multigrid.cycle import Multigrid
from obstacle.multigrid.matrix import Matrix
from obstacle.solver.stages import Stage
from obstacle.solver.system import System

_FIRST_CHECKPOINT = 8  # steps; a run that ends sooner has no slow modes


class Defect:
    """An estimate of the error in the energy norm, for a u that meets bounds and boundary data.

    It is the multilevel norm of the forces that no bound balances, with the volume's defect.
    """

    def __init__(self, stage: Stage, multigrid: Multigrid) -> None:
        self._stage, self._multigrid, self._free = stage, multigrid, ~stage.dirichlet

    def follow(self, u: Reals) -> None:
        """Fit the norm to the contact set of u. The projection does that as it goes."""
        free = self._free & ~self._stage.bounds.touched(u)
        self._stage.layout.update_neighbours(free)
        self._multigrid.truncate(self._stage.level, free)

    def __call__(self, u: Reals, forces: Reals, pressure: float, power: float = 0.0) -> float:
        """`pressure` is the volume's multiplier, and `forces` is used up.

        With `power` = 2 / dimension, smooth errors count more, and the result is the error in L2
        over the mesh size.
        """
        stage, multigrid = self._stage, self._multigrid
        level, sums = multigrid.levels[stage.level], np.zeros(4)
        if stage.volume is not None:
            weights = stage.volume[0]
            forces += pressure * weights
            sums[1] = weights @ u
            sums[2] = multigrid.local_dual_square(stage.level, weights * level.free)
            sums[3] = level.inverse @ weights[: stage.layout.owned] ** 2
        owned = forces[: stage.layout.owned]
        _unbalanced(level.matrix.diagonal, self._free, u, *stage.bounds.arrays, owned)
        sums[0] = multigrid.local_dual_square(stage.level, forces, power)
        square, volume, reach, least_reach = stage.layout.total(sums)
        if stage.volume is not None:
            smooth = max(stage.layout.unknowns / 10, 1) ** power
            square += smooth * (volume - stage.volume[1]) ** 2 / max(reach, least_reach)
        return math.sqrt(abs(square))


class Amplification:
    """How many times the error has lately exceeded the defect.

    The two agree where S is close to the equation's own derivative and the cycle converges well.
    A steep minimal surface, for one, is far softer than S. The distance travelled since an
    earlier step bounds that step's error from below, and so reveals the factor.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self._calls, self._earlier = matrix, 0, 1.0
        self._checkpoint: tuple[Reals, float] | None = None

    def __call__(self, u: Reals, defect: float) -> float:
        self._calls += 1
        if self._calls < _FIRST_CHECKPOINT:
            return 1.0
        if self._checkpoint is None:
            self._checkpoint = u.copy(), defect
            return 1.0
        old, old_defect = self._checkpoint
        move = u - old
        distance = math.sqrt(abs(self._matrix.layout.total(move @ (self._matrix @ move))))
        factor = max(1.0, distance / old_defect) if old_defect else 1.0
        if defect > 0.2 * old_defect:
            return max(factor, self._earlier)
        self._checkpoint, self._earlier = (u.copy(), defect), factor
        return factor


def h1_norm(system: System, u: Reals) -> float:
    """The H1 norm, in the units of the least diffusion and the size of the domain."""
    matrix = system.operators.stiffness
    matrix.layout.update_neighbours(u)
    slopes, heights = matrix.layout.total(
        _squares(*matrix.csr, system.operators.softness, system.mass, u)
    )
    return math.sqrt(max(slopes, 0.0) + heights)


class Size:
    """The norm that errors are relative to. It is kept once u is known to a few per cent."""

    def __init__(self, system: System) -> None:
        self._system, self._last, self._greatest, self._settled = system, 0.0, 0.0, False

    def relative(self, error: float, u: Reals) -> float:
        if not self._settled:
            size = h1_norm(self._system, u)
            self._greatest = max(self._greatest, size)
            # If the solution is zero, errors count against where the iteration has been.
            self._last = max(size, 1e-6 * self._greatest)
            self._settled = error < 0.02 * size
        return error / self._last if self._last else (1.0 if error else 0.0)


@kernel
def _unbalanced(
    diagonal: Reals, free: Flags, u: Reals, lower: Reals, upper: Reals, forces: Reals
) -> None:
    """Cut each force down to what it takes to push its node onto the bound in its way."""
    for i in range(forces.size):
        force = forces[i] if free[i] else 0.0
        if lower.size:
            force = min(force, diagonal[i] * (u[i] - lower[i]))
        if upper.size:
            force = max(force, diagonal[i] * (u[i] - upper[i]))
        forces[i] = force


@kernel
def _squares(
    starts: Indices, columns: Indices, values: Reals, softness: Reals, mass: Reals, u: Reals
) -> tuple[float, float]:
    slopes = heights = 0.0
    for i in range(starts.size - 1):
        total = 0.0
        for k in range(starts[i], starts[i + 1]):
            total -= values[k] * (u[columns[k]] - u[i]) ** 2
        slopes += softness[i] * total / 2
        heights += mass[i] * u[i] ** 2
    return slopes, heights
