"""How steep a p-Laplacian's solution will be, as far as its data tell."""

from __future__ import annotations

import math

import numpy as np

from obstacle.compiled import Reals
from obstacle.fem.conditions import Conditions
from obstacle.fem.space import Lagrange

# Of the typical slope: the default regularisation. It changes slopes by less than itself.
REGULARISATION = 1e-7


def typical_slope(
    space: Lagrange, conditions: Conditions, start: Reals, diffusion: float, p: float
) -> float:
    """A power of ten, so that it stays the same while the data change a little.

    `diffusion` is the mean one, and `start` is within the bounds.
    """
    load, reach = conditions.load * ~conditions.dirichlet, space.length / 4
    measure, heights = space.total(space.weights), [start]
    for sign in (1.0, -1.0):
        pushed = sign * load > 0
        flux = space.total(np.abs(load[pushed])) / measure * reach / diffusion
        sag = reach * math.exp(min(math.log(flux) / (p - 1), 200.0)) if flux else 0.0
        heights.append(conditions.bounds.clip(start + sign * sag * pushed))
    relief = space.relief(np.array(heights))
    return 10.0 ** round(math.log10(relief / reach)) if relief > 0 else 1.0
