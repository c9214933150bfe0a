"""FBHF in a metric that need not be self-adjoint: fixed with U inverted, or varying without."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from itertools import count
from typing import Any

import numpy as np

from .. import steps
from ..errors import Array, ProblemError
from ..evaluator import Evaluator, difference
from ..operators import as_projection, as_resolvent, has_resolvent, is_matrix
from ..state import State, States
from .metric import Split


@dataclass(frozen=True)
class AsymmetricMetric:
    """Theorem 3.2 of the paper. For problems without duals, in the `Metric` P = U + S:

        x = (P + A)^-1 (P z - C1 z - C2 z)
        z <- P_X^U(x + U^-1 (C2 z - C2 x - S (z - x)))

    It converges if U >= rho > 0 and K^2 < rho (rho - 1 / (2 beta)), where K is the Lipschitz
    constant of C2 - S. `inverse` applies U^-1 (conjugate gradients by default). `project` is the
    projection onto X in U's norm, or a set such as `prox.Box` for an inner iteration to project on.

    Args:
        metric: P.
        project: P_X^U, if the points are to stay in a set.
        inverse: Applies U^-1.
        check_steps: False lets a step exceed its bound.
    """

    metric: Any
    project: Any = None
    _: KW_ONLY
    inverse: Callable[[Array], Array] | None = None
    check_steps: bool = True

    def states(self, ops: Evaluator, z: Array) -> States:
        P = _admit(self.metric, ops, "AsymmetricMetric", self.check_steps)
        inverse, project = self.inverse or P.solve_U, self._projection(ops, P)
        if project is not None:
            z = project(z.copy())
        while True:
            x, change = _half_step(ops, P, z)
            following = x + ops.checked("inverse", inverse(change - P.S(z - x)))
            if project is not None:
                following = project(following)
            z = yield State(z, x, (), following=following, project=project)

    def _projection(self, ops: Evaluator, P: Split) -> Callable[[Array], Array] | None:
        if self.project is None:
            return None
        if not has_resolvent(self.project):
            onto = as_projection(self.project, ops.H)
            return lambda z: ops.checked("project", onto(z)).copy()
        cone = as_resolvent(self.project, ops.H, "project").backward
        return lambda z: ops.checked("project", P.iterate(cone, z, np.zeros_like(z), skew=False))


@dataclass(frozen=True)
class VariableMetric:
    """Theorem 4.2 of the paper. Without duals, with a `Metric` P_k = U_k + S_k for each step:

        x = (P_k + A)^-1 (P_k z - C1 z - C2 z)
        z <- z + lambda_k (P_k (x - z) + C2 z - C2 x)

    `metric` is one metric or a function of k = 0, 1, ..., and `relaxation` a number or a function
    of k. Each P_k must meet `AsymmetricMetric`'s condition and lambda_k < 1 / |U_k|, with a margin
    that does not vanish, and the U_k must be bounded. Successive metrics need not be related.
    The constants are computed once for each object, so do not change a metric in place.

    Args:
        metric: P_k.
        relaxation: lambda_k. By default 0.95 of its bound.
        check_steps: False lets a step exceed its bound.
    """

    metric: Any
    relaxation: float | Callable[[int], float] | None = None
    _: KW_ONLY
    check_steps: bool = True

    def states(self, ops: Evaluator, z: Array) -> States:
        varies = callable(self.metric) and not is_matrix(self.metric)
        # A Split keeps its metric alive, so no id is reused while it is a key here.
        known: dict[int, Split] = {}
        for k in count():
            metric = self.metric(k) if varies else self.metric
            if id(metric) not in known:
                if len(known) == 32:
                    known.popitem()
                known[id(metric)] = _admit(metric, ops, "VariableMetric", self.check_steps)
            P = known[id(metric)]
            given = self.relaxation(k) if callable(self.relaxation) else self.relaxation
            relaxation = steps.below(given, 1 / P.top, "relaxation", "1/|U|", self.check_steps)

            x, change = _half_step(ops, P, z)
            move = relaxation * (P.P(x - z) + change)
            z = yield State(z, x, (), move=move, pace=relaxation / steps.default(1 / P.top))


def _half_step(ops: Evaluator, P: Split, z: Array) -> tuple[Array, Array | float]:
    """x = (P + A)^-1 (P z - C1 z - C2 z), and the vector C2 z - C2 x."""
    C2z = ops.C2(z)
    x = P.backward(ops.backward, z, ops.force((), ops.C1(z), C2z))
    ops.inspect("the metric's resolvent", x, ops.H)
    change = difference(C2z, ops.C2(x))
    return x, 0.0 if change is None else ops.checked("riesz", ops.H.riesz(change)).copy()


def _admit(metric: Any, ops: Evaluator, method: str, check: bool) -> Split:
    if ops.problem.duals:
        raise ProblemError(f"{method} takes no duals; BlockTriangular is its primal-dual form")
    P = Split(metric, ops.H, ops.sizes[0])
    if not P.rho > 0:
        raise ProblemError(f"P is not strongly monotone: (P + P*)/2 has the eigenvalue {P.rho:.6g}")
    if check:
        steps.check_metric(P.rho, P.K(ops, method), ops.problem.beta, "the metric P")
    return P
