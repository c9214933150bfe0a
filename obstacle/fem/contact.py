"""Nodal contact forces per unit of lumped measure."""

from __future__ import annotations

import numpy as np

from obstacle.compiled import Reals
from obstacle.fem.conditions import Conditions
from obstacle.fem.space import Lagrange


def contact_weights(space: Lagrange, conditions: Conditions) -> Reals:
    """The lumped measure of where the bounds apply."""
    if conditions.bounded_parts is None:
        return space.weights
    return np.sum([space.lumped(part) for part in conditions.bounded_parts], axis=0)


def density(forces: Reals, weights: Reals) -> Reals:
    return np.divide(forces, weights, out=np.zeros_like(forces), where=weights > 0)
