"""Choosing the metric that follows an operator, and building its hierarchy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.fem.matrices import Matrices
from obstacle.fem.nonlinear import FormOperator
from obstacle.fem.operators import LinearOperator, add_skew
from obstacle.fem.space import Lagrange
from obstacle.multigrid.cycle import Multigrid
from obstacle.multigrid.direct import can_factorise
from obstacle.multigrid.hierarchy import COARSEST, build_transfers
from obstacle.multigrid.level import Level
from obstacle.multigrid.transfer import Transfer
from obstacle.multigrid.upwind import UpwindLevel
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.metrics.base import DirichletNodes, MultigridMetric
from obstacle.solver.metrics.hessian import HessianMetric
from obstacle.solver.metrics.linear import ConvectionMetric, EnergyMetric
from obstacle.solver.metrics.newton import NewtonMetric
from obstacle.solver.well_posed import is_monotone

# Against the diffusion. The first lets a part fall onto a distant bound in one step. The second
# keeps the response to pressure finite, where a volume holds the constant.
_FALLING, _INFLATED = 1e-13, 1e-8
_DRIFT = 4.0  # by which the stiffness may change in one place more than in another
_STEEP = 1e-3  # the stiffness that a minimal surface is taken to keep


@dataclass(frozen=True)
class Hierarchy:
    """The metric of a problem, and how many of its coarse levels are meshes."""

    metric: MultigridMetric
    meshes: int
    coarsened_for: Matrices
    is_monotone: bool = True  # False if the reaction is too negative for that

    def suits(self, matrices: Matrices) -> bool:
        """Whether its transfers will do for other matrices, which spares the coarsening."""
        old, new = self.coarsened_for.stiffness, matrices.stiffness
        if matrices.is_anisotropic != self.coarsened_for.is_anisotropic:
            return False
        layout = new.layout
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = new.diagonal[: layout.owned] / old.diagonal[: layout.owned]
        low, high = layout.least(ratios.min(initial=np.inf)), layout.greatest(ratios.max(initial=0))
        return high <= _DRIFT * low and new.has_pattern_of(old)


def lumped_mass(space: Lagrange, matrices: Matrices) -> Reals:
    """Scaled so that a height counts as much as the slope that it makes across the domain."""
    return matrices.least_diffusion / space.length**2 * space.weights


def floor_shares(problem: DiscreteProblem) -> tuple[float, ...]:
    """For each floating part, the share of `lumped_mass` that its metric needs."""
    operator, parts = problem.operator, problem.operator.floating
    if parts is None:
        return ()
    if problem.volume is not None:
        return (_INFLATED,) * parts.count
    if isinstance(operator, FormOperator):  # its metric has a floor of its own
        return (0.0,) * parts.count
    is_pushed = parts.net_loads(operator.load, operator.absorption) != 0
    may_fall = (is_pushed | (operator.skew is not None)) & ~parts.have_reaction(operator.absorption)
    return tuple(_FALLING * may_fall)


def build_hierarchy(
    space: Lagrange,
    matrices: Matrices,
    problem: DiscreteProblem,
    has_multiplier: bool,
    old: Hierarchy | None = None,
) -> Hierarchy:
    """An `old` one for the same Dirichlet nodes may lend its transfers, and is then used up."""
    operator, parts, shares = problem.operator, problem.operator.floating, floor_shares(problem)
    floor = None
    if parts is not None and any(shares):
        floor = lumped_mass(space, matrices) * parts.at_nodes(np.array(shares))
    boundary = DirichletNodes.fixed(space.layout, problem.dirichlet)
    if has_multiplier and matrices.is_lipschitz:  # else no weight is sure to outweigh the operator
        boundary = DirichletNodes.weighted(matrices.stiffness, problem.dirichlet)

    stiffness, is_symmetric = matrices.stiffness, operator.is_symmetric
    if old is not None and old.suits(matrices):
        transfers, meshes, origin = old.metric.multigrid.transfers, old.meshes, old.coarsened_for
    else:
        (transfers, meshes), origin = _transfers(space, matrices, problem.dirichlet), matrices
    multigrid = Multigrid.around(
        [stiffness, *(transfer.coarse for transfer in transfers)],
        transfers,
        Level if is_symmetric else UpwindLevel,
        nearly_singular=parts is not None,
    )
    kind: type[MultigridMetric] = EnergyMetric if is_symmetric else ConvectionMetric
    if not isinstance(operator, LinearOperator):
        kind = NewtonMetric if isinstance(operator, FormOperator) else HessianMetric
    if kind is EnergyMetric and parts is None and (space.stretched or matrices.is_anisotropic):
        multigrid.may_factorise = can_factorise(stiffness, space.mesh.topology.dim)
    metric, is_in_doubt = kind(multigrid, boundary, floor), False
    if isinstance(operator, LinearOperator):
        metric.assign(operator.derivative)
        if (
            operator.derivative is stiffness
            and floor is None
            and (old is None or origin is not old.coarsened_for)
        ):
            multigrid.trust_coarse_matrices()
        is_in_doubt = matrices.has_negative_reaction
    elif matrices.has_negative_reaction and matrices.is_lipschitz and matrices.lower_order:
        metric.assign(add_skew(matrices.lower_order + stiffness.scaled(_STEEP), operator))
        is_in_doubt = True
    may_factorise = can_factorise(stiffness, space.mesh.topology.dim)
    if is_in_doubt and not is_monotone(multigrid, metric.pinned, space.weights, may_factorise):
        return Hierarchy(metric, meshes, origin, is_monotone=False)
    return Hierarchy(metric, meshes, origin)


def _transfers(
    space: Lagrange, matrices: Matrices, dirichlet: Flags
) -> tuple[Sequence[Transfer], int]:
    """The mesh's own levels are blind to anisotropy. Algebraic ones follow the matrix."""
    prolongations = () if space.stretched or matrices.is_anisotropic else space.prolongations
    matrix, always = matrices.stiffness, int(space.degree > 1)
    # Where an energy is degenerate, a step moves the free boundary by one node: start on very few.
    coarsest = COARSEST if matrices.is_lipschitz or space.mesh.topology.dim > 1 else 8
    return build_transfers(
        matrix, prolongations, dirichlet, matrices.diffusion_range, always, coarsest
    )
