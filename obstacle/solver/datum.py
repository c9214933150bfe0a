"""The height from which a solve measures all others, so that no offset costs it any digits."""

from __future__ import annotations

import numpy as np

from obstacle.compiled import Reals
from obstacle.fem.nonlinear import FormOperator
from obstacle.solver.discrete import DiscreteProblem


def choose_datum(problem: DiscreteProblem) -> tuple[float, Reals | float]:
    """The datum, and the flat membrane to start from, measured from it.

    The membrane lies at the middle of the boundary data. A part without any starts where its
    energy is least along the constants.
    """
    layout, parts = problem.layout, problem.operator.floating
    data = problem.values[problem.dirichlet]
    low, high = layout.least(data.min(initial=np.inf)), layout.greatest(data.max(initial=-np.inf))
    if isinstance(problem.operator, FormOperator):  # a form takes the heights as they are
        return 0.0, (low + high) / 2 if low <= high else 0.0
    if parts is None:
        middle = (low + high) / 2
        # Within the data's own range an offset costs no digits, and is not worth the copies.
        return (middle, 0.0) if abs(middle) > 2 * (high - low) else (0.0, middle)
    if low <= high:
        datum = (low + high) / 2
        heights = _resting_heights(problem, datum)
    else:
        heights = _resting_heights(problem, None)
        datum = float(heights[0])
    return datum, parts.at_nodes(heights - datum)


def _resting_heights(problem: DiscreteProblem, otherwise: float | None) -> Reals:
    operator, bounds, volume = problem.operator, problem.bounds, problem.volume
    parts = operator.floating
    assert parts is not None
    if volume is not None:
        mean = volume.target / problem.layout.total(volume.weights.sum())
        return np.full(parts.count, mean if otherwise is None else otherwise)

    floor, lid = parts.floors_and_lids(bounds)
    loads = parts.net_loads(operator.load, operator.absorption)
    # Without a reaction a part rests on the bound that its load pushes towards, or on the other.
    pushed, other = np.where(loads > 0, lid, floor), np.where(loads > 0, floor, lid)
    heights = np.where(np.isfinite(pushed), pushed, np.where(np.isfinite(other), other, 0.0))
    if operator.absorption is not None:
        reactions = parts.sums(operator.absorption)
        np.divide(loads, reactions, out=heights, where=reactions > 0)
    return np.asarray(np.clip(heights, np.minimum(floor, lid), np.maximum(floor, lid)))
