"""From the accuracy that the user asks for to the rule that stops the finest level."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from obstacle.compiled import Reals
from obstacle.fem.matrices import Matrices
from obstacle.fem.nonlinear import FormOperator
from obstacle.fem.operators import LinearOperator
from obstacle.fem.space import Lagrange
from obstacle.solver.defect import Defect
from obstacle.solver.discrete import DiscreteProblem
from obstacle.solver.metrics.base import MultigridMetric
from obstacle.solver.metrics.choice import Hierarchy
from obstacle.solver.metrics.linear import EnergyMetric
from obstacle.solver.nested import Start
from obstacle.solver.newton_error import NewtonError
from obstacle.solver.norms import H1Norm
from obstacle.solver.stopping import (
    DefectRule,
    DiscretisationRule,
    EnergyVerdict,
    ErrorMeasure,
    NoiseVerdict,
    StoppingRule,
    Verdict,
)

# Newton's correction is the error only once the contact set and the derivative have settled.
_LOOSEST = 1e-4
_SHARE = 0.15  # of the mesh's own error, at which "discretisation" stops
_WORST_MESH = 0.5  # a larger relative error is the start's own fault
_ROUNDING = 1e-10
_EPSILON = math.ulp(1.0)


@dataclass
class ErrorScale:
    """How errors of `problem`, whose heights are measured from `datum`, are to be judged."""

    space: Lagrange
    matrices: Matrices
    problem: DiscreteProblem
    hierarchy: Hierarchy
    datum: float

    @cached_property
    def norm(self) -> H1Norm:
        return H1Norm(*self.matrices.laplacian, self.space.weights, self.space.length)

    @cached_property
    def deflection(self) -> float:
        """About how far the load would move one node if its neighbours stood still."""
        if not self.matrices.is_lipschitz:  # the matrices do not say what a load would do
            return 0.0
        load, diagonal = self.problem.operator.load, self.matrices.stiffness.diagonal
        return self.space.largest(np.abs(load)) / self.space.largest(diagonal)

    def size(self, u: Reals, tolerance: float) -> Reals:
        """What errors are relative to: the norm of u less its mean, with floors for rounding."""
        tolerance = max(tolerance, 1e-12)
        last_digit = 0.1 * _EPSILON * abs(self.datum)
        if isinstance(self.problem.operator, FormOperator):  # rounding makes slopes of its own
            last_digit = _EPSILON * self.space.largest(np.abs(u)) * self._cells
        size = self.norm.size(u, max(1e-10 * self.deflection, last_digit / tolerance))
        if self.problem.volume is not None:
            # The pressure can cancel an even load, and leave a membrane that is flat but for noise.
            noise = self.norm.of_constant(10 * _EPSILON * self._sag)
            if size[1] < 100 * noise:
                return np.maximum(size, noise / tolerance)
        return size

    @property
    def _cells(self) -> float:
        """Across the domain."""
        return float(self.problem.layout.unknowns ** (1 / self.space.mesh.topology.dim))

    @cached_property
    def _sag(self) -> float:
        """About how far the load would bend the whole membrane."""
        if not self.matrices.is_lipschitz:
            return 0.0
        space = self.space
        load = space.total(np.abs(self.problem.operator.load)) / space.total(space.weights)
        return load * space.length**2 / self.matrices.least_diffusion

    def rule(
        self,
        tolerance: float | None,
        max_steps: int,
        metric: MultigridMetric,
        start: Start,
        forces: Callable[[], Reals],
    ) -> StoppingRule:
        """For steps in `metric`, from a `start` that has these `forces`.

        No `tolerance` means the mesh's own error.
        """
        problem, own, cells = self.problem, self.hierarchy.metric, self._cells
        is_plain = metric is own and self._is_plain
        newton = NewtonError(problem, own, self.norm, self.matrices.is_lipschitz)
        if not is_plain:
            return self.verdict(tolerance, newton, start.u, max_steps)
        if tolerance is None:
            return self._discretisation(start, forces, self._smooth_error)
        arguments = newton, self.norm, self.size, start.u, tolerance, max_steps
        if not self.matrices.is_near_laplacian or self.space.stretched:
            return Verdict(*arguments)
        verdict, defect = EnergyVerdict(*arguments), Defect(problem, own.multigrid)
        rule = DefectRule(defect, problem.operator, 0.0)
        verdict.use(rule, defect, self.matrices.least_diffusion, cells)
        return verdict

    def verdict(
        self,
        tolerance: float | None,
        newton: ErrorMeasure,
        start: Reals,
        max_steps: int,
        is_direct: bool = False,
    ) -> Verdict:
        """The rule for any problem and any metric."""
        if tolerance is None:
            tolerance = max(0.1 * self._smooth_error / self._cells, 1e-8)
        kind = NoiseVerdict if is_direct or not self.matrices.is_lipschitz else Verdict
        return kind(newton, self.norm, self.size, start, min(tolerance, _LOOSEST), max_steps)

    @property
    def _smooth_error(self) -> float:
        """That of the mesh, for a very smooth solution."""
        return float(self._cells**-self.space.degree / 5)

    @property
    def _is_plain(self) -> bool:
        """Whether the problem is a symmetric linear one that its boundary values hold."""
        operator = self.problem.operator
        return (
            isinstance(self.hierarchy.metric, EnergyMetric)
            and isinstance(operator, LinearOperator)
            and operator.floating is None
            and self.problem.volume is None
            and not self.matrices.has_negative_reaction
        )

    def _discretisation(
        self, start: Start, forces: Callable[[], Reals], error: float
    ) -> DefectRule:
        """The start from a coarser mesh is off by about the mesh's own error; else `error` is."""
        problem, unit = self.problem, math.sqrt(self.matrices.least_diffusion)
        defect = Defect(problem, self.hierarchy.metric.multigrid)
        rule = DiscretisationRule(defect, problem.operator, 2 / self.space.mesh.topology.dim)
        rule.relative_to(lambda u: unit * self.size(u, 1.0)[0], start.u)
        if start.is_prolonged and self.space.degree == 1 and self.hierarchy.meshes and rule.unit:
            error = rule.of_start(start.u, forces()) / rule.unit
        rule.tolerance = max(_SHARE * min(error, _WORST_MESH), _ROUNDING)
        return rule
