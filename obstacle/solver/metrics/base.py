"""What all metrics have in common."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import fbhf_core as core
from obstacle.compiled import Flags, Reals
from obstacle.fem.sobolev import H1, LumpedSpace, NeumannSolve, Trace
from obstacle.mesh.layout import Layout, Numbers
from obstacle.multigrid.cycle import Multigrid
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.multigrid.projection import Projection
from obstacle.multigrid.volume import VolumeProjection
from obstacle.solver.discrete import DiscreteProblem

# The boundary weight over the diagonal of a boundary node. An error in the multiplier moves the
# membrane by its inverse, and rounding in the multiplier grows in proportion to it.
BOUNDARY_WEIGHT = 1e6

type Resolvent = Callable[[Reals, Reals], Reals]  # from x and the force on it


@dataclass(frozen=True, eq=False)
class DirichletNodes:
    """Held by the trace multiplier under the diagonal `weight`, or else fixed in the resolvent."""

    flags: Flags
    owned: Numbers
    weight: Reals | None

    @classmethod
    def fixed(cls, layout: Layout, flags: Flags | None = None) -> DirichletNodes:
        flags = np.zeros(layout.size, np.bool_) if flags is None else flags
        return cls(flags, np.flatnonzero(flags[: layout.owned]), None)

    @classmethod
    def weighted(cls, matrix: SparseMatrix, flags: Flags) -> DirichletNodes:
        owned = np.flatnonzero(flags[: matrix.layout.owned])
        is_any = matrix.layout.total(float(owned.size))
        return cls(flags, owned, BOUNDARY_WEIGHT * matrix.diagonal[owned] if is_any else None)

    @property
    def has_multiplier(self) -> bool:
        return self.weight is not None

    def add_weight(self, matrix: SparseMatrix) -> SparseMatrix:
        """The matrix plus T' W T."""
        if self.weight is None:
            return matrix
        shift = np.zeros(matrix.layout.size)
        shift[self.owned] = self.weight
        return matrix.shifted(shift)


class MultigridMetric:
    """A metric whose matrix is the top of `multigrid`, with the boundary weight in it.

    `beta` is the cocoercivity of the operator's gradient in this metric, and `delta` the Lipschitz
    constant of its skew part. `floor` is a faint lumped mass on parts that nothing else holds.
    """

    beta, delta = 1.0, 0.0
    is_slow_but_sure = False  # if so, a run that makes little progress goes on all the same
    solves_linear_systems = False  # whether a lift is a solve, not a division on the boundary
    # For `NewtonError`: some free nodes, and the norms of their response to a load of norm one.
    response: tuple[Flags, Reals] | None = None

    def __init__(
        self, multigrid: Multigrid, boundary: DirichletNodes, floor: Reals | None = None
    ) -> None:
        self.multigrid, self.boundary, self.floor = multigrid, boundary, floor

    @property
    def pinned(self) -> Flags:
        """The nodes that take no coarse correction."""
        return self.boundary.flags

    def assign(self, matrix: SparseMatrix) -> None:
        """Make this the metric's matrix, with the floor and the boundary weight."""
        fixed = None if self.boundary.has_multiplier else self.boundary.flags
        self.multigrid.assign(self.boundary.add_weight(self.with_floor(matrix)), fixed)

    def with_floor(self, matrix: SparseMatrix) -> SparseMatrix:
        return matrix if self.floor is None else matrix.shifted(self.floor)

    def begin(self, problem: DiscreteProblem, u: Reals, is_near: bool) -> None:
        """Get ready to step from u, which `is_near` the solution or not."""

    def space(self) -> core.Space:
        return H1(self.multigrid.top.matrix, NeumannSolve(lambda: self._untruncated))

    def trace(self, norm: float) -> tuple[Trace, core.Space]:
        """T, and the boundary space in which it has at most this norm."""
        nodes, weight, top = self.boundary.owned, self.boundary.weight, self.multigrid.top
        assert weight is not None
        boundary_space = LumpedSpace(top.layout, norm**2 * weight)
        return Trace(nodes, norm, top.matrix.diagonal[nodes]), boundary_space

    def gradient(self, problem: DiscreteProblem, u: Reals) -> Reals:
        """C1: the energy's gradient, with that of |T u - psi|^2 / 2 under the boundary weight.

        That term vanishes at the solution, and makes C1 as stiff on the boundary as the metric.
        """
        gradient, nodes = problem.operator.gradient(u), self.boundary.owned
        if self.boundary.weight is not None:
            gradient[nodes] += self.boundary.weight * (u[nodes] - problem.values[nodes])
        return gradient

    def projection(self, problem: DiscreteProblem, prolonged: bool) -> Projection:
        parts = self.multigrid, problem.bounds, self.pinned, prolonged
        if problem.volume is None:
            return Projection(*parts)
        return VolumeProjection(*parts, problem.volume)

    def extension(self, mismatch: Reals) -> Reals:
        """The function of least norm that has these values on the Dirichlet nodes.

        The boundary weight holds nearly all of that norm.
        """
        lift = np.zeros(self.pinned.size)
        lift[self.boundary.owned] = mismatch
        return lift

    def primal_metric(
        self, problem: DiscreteProblem, projection: Projection, resolvent: Resolvent
    ) -> core.PrimalMetric | Callable[[int, Reals], core.PrimalMetric] | None:
        """What the Corollary needs to know beyond the space's own inner product."""
        return None

    def acceleration(self, problem: DiscreteProblem) -> core.Anderson | None:
        return core.Anderson()

    def derivative(self, problem: DiscreteProblem, u: Reals) -> SparseMatrix:
        """The operator's own derivative at u, with the hierarchy ready to precondition it.

        Only a metric that follows the operator has this.
        """
        raise NotImplementedError

    def copy_of_hierarchy(
        self, matrix: SparseMatrix, pinned: Flags, fixed: Flags | None
    ) -> Multigrid:
        """For a symmetric matrix, on the same transfers and with storage of its own."""
        transfers = self.multigrid.transfers
        multigrid = Multigrid.around(
            [matrix, *(t.coarse.zeros_like() for t in transfers)], transfers
        )
        multigrid.assign(matrix, fixed)
        multigrid.truncate(~pinned)
        return multigrid

    @cached_property
    def _untruncated(self) -> Multigrid:
        fixed = None if self.boundary.has_multiplier else self.boundary.flags
        return self.copy_of_hierarchy(self.multigrid.top.matrix, self.pinned, fixed)
