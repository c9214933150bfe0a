"""From the iteration's last point to the answer: its contact set, forces and true heights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.error_scale import ErrorScale
from obstacle.solver.norms import relative

_GAP = 1e-8  # of the relief: at any tolerance, a wider gap is no contact


@dataclass(frozen=True)
class Answer:
    u: Reals
    forces: Reals  # of the supports and the constraints
    on_lower: Flags
    on_upper: Flags


def finish(u: Reals, scale: ErrorScale, given: DiscreteProblem, tolerance: float | None) -> Answer:
    """u is measured from the datum, which keeps the digits of the forces, and is used up."""
    problem = scale.problem
    problem.layout.update(u)
    forces = problem.operator(u)
    _close_gaps(u, scale, min(tolerance or _GAP, _GAP))
    on_lower, on_upper = (
        np.zeros(u.size, np.bool_) if side is None else u == side
        for side in (problem.bounds.lower, problem.bounds.upper)
    )
    if scale.datum:
        u = given.admissible(u + scale.datum)
        for nodes, side in ((on_lower, given.bounds.lower), (on_upper, given.bounds.upper)):
            if side is not None:
                u[nodes] = side[nodes]
    return Answer(u, forces, on_lower, on_upper)


def _close_gaps(u: Reals, scale: ErrorScale, share: float) -> None:
    """Put the nodes that are within the solver's error of a bound onto it.

    Where contact carries no pressure, chance would otherwise decide which nodes count.
    """
    space, matrices, norm = scale.space, scale.matrices, scale.norm
    relief = space.relief(u)
    reach: float | Reals = share / 2 * relief
    if matrices.diffusion_range:  # the same gap stands for more force in a stiff material
        reach = reach * matrices.least_diffusion / matrices.diffusion_range[1]
    reach = np.maximum(reach, 1e-13 * scale.deflection)
    for bound in scale.problem.bounds.sides:
        gaps = bound - u
        for narrowing in (1.0, 0.1, 0.01, 0.001):
            close = np.abs(gaps) <= narrowing * reach
            # Along a long curve, such small jumps can add up to more than the tolerance.
            if space.layout.total(np.count_nonzero(gaps[close])) > 10:
                error = relative(norm(np.where(close, gaps, 0.0)), scale.size(u, share))
                if error > 3 * share and relief > 1e-10 * scale.deflection:
                    continue
            np.copyto(u, bound, where=close)
            break
