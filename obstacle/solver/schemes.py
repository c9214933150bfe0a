"""The ways to run a solve: a method of `fbhf_core`, the metric it needs, and its aids."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from obstacle.errors import InputError
from obstacle.fem.conditions import Conditions
from obstacle.fem.matrices import Matrices
from obstacle.fem.space import Lagrange
from obstacle.solver import inclusion
from obstacle.solver.metrics.base import MultigridMetric
from obstacle.solver.metrics.choice import lumped_mass
from obstacle.solver.metrics.constant import SobolevMetric, StiffnessMetric
from obstacle.solver.metrics.linear import EnergyMetric

# From the metric that follows the operator, to the one that the steps take.
type MetricChoice = Callable[[MultigridMetric, Lagrange, Matrices, Conditions], MultigridMetric]


def _own(own: MultigridMetric, *_: object) -> MultigridMetric:
    return own


def _symmetric(
    own: MultigridMetric, space: Lagrange, matrices: Matrices, _: object
) -> MultigridMetric:
    _require_lipschitz(matrices)
    floats = own.multigrid.nearly_singular
    if isinstance(own, EnergyMetric) and not floats:
        return own
    return StiffnessMetric(own, matrices, lumped_mass(space, matrices) if floats else None)


def _sobolev(
    own: MultigridMetric, _: object, matrices: Matrices, conditions: Conditions
) -> MultigridMetric:
    _require_lipschitz(matrices)
    assert conditions.boundary_weights is not None
    return SobolevMetric(own, matrices, conditions.boundary_weights)


def _require_lipschitz(matrices: Matrices) -> None:
    if not matrices.is_lipschitz:
        raise InputError(
            "this method needs a bound on the operator's derivative, which a p-Laplacian and "
            "coefficients that depend on u do not have. The default method, 'fbhf', takes them."
        )


@dataclass(frozen=True)
class Scheme:
    method: inclusion.Method
    metric: MetricChoice
    is_nested: bool  # whether it starts from coarser levels, with the multiplier to match


AIDED = {
    "fbhf": Scheme(inclusion.corollary, _own, True),
    "condat-vu": Scheme(inclusion.condat_vu, _symmetric, True),
    "tseng": Scheme(inclusion.tseng, _symmetric, True),
    "three-operator": Scheme(inclusion.three_operator, _symmetric, True),
    "projected": Scheme(partial(inclusion.three_operator, projects=True), _symmetric, True),
}
PLAIN = {
    "fbhf": Scheme(inclusion.plain_corollary, _sobolev, False),
    "condat-vu": Scheme(inclusion.plain_condat_vu, _sobolev, False),
    "tseng": Scheme(inclusion.plain_tseng, _sobolev, False),
    "three-operator": Scheme(inclusion.plain_three_operator, _sobolev, False),
    "projected": Scheme(partial(inclusion.plain_three_operator, projects=True), _sobolev, False),
}


def scheme_named(method: str) -> Scheme:
    """For a value of `solver.method`."""
    return PLAIN["fbhf"] if method == "paper" else AIDED[method]
