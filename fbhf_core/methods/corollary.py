"""The primal-dual Corollary of Briceno-Arias and Davis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import count

import numpy as np

from .. import steps
from ..errors import Array, ProblemError
from ..evaluator import Evaluator, difference
from ..state import State, States
from .primal_metric import PrimalMetric


@dataclass(frozen=True)
class Corollary:
    """The paper's Corollary 5.2, with sigma = (s_0, ..., s_m), lambda = `relaxation`, P = 1 / s_0:

        y   = (P + A)^-1 (P x - C1 x - C2 x - sum L_i* u_i + z)
        v_i = J_{s_i B_i^-1}(u_i - s_i (D_i^-1 u_i + r_i - L_i (y + theta (y - x))))
        x   <- x + lambda (P (y - x) + C2 x - C2 y + sum L_i* (u_i - v_i))
        u_i <- u_i + lambda ((v_i - u_i) / s_i - theta L_i (y - x))

    Let N^2 = sum |L_i|^2, and rho be the least eigenvalue of the symmetric matrix with diagonal
    1 / s_i and first column -(1 + theta) |L_i| / 2. It converges for theta in [-1, 1] if rho > 0,
    (delta + (1 - theta) N / 2)^2 < rho (rho - 1 / (2 beta)) and
    1 / lambda > 1 / min s_i + (1 + theta) N / 2. Without duals, lambda = s_0 is FBHF, and allowed.

    `metric` gives another P: a `PrimalMetric`, or a function of the step count k = 0, 1, ... and
    of x that returns one. That is Theorem 4.2 for the block-triangular metric of Theorem 5.1. The
    metric's K then stands for delta, and its norm joins the 1 / s_i in the bound on lambda. Metrics
    that change need not be related, but must meet the conditions with a fixed margin.

    Args:
        sigma: One step for all blocks, or one for each. By default 0.95 of its bound.
        theta: The extrapolation.
        relaxation: lambda. By default 0.95 of its bound.
        metric: The primal metric, which needs `sigma`.
        check_steps: False lets a step exceed its bound.
    """

    sigma: float | Sequence[float] | None = None
    theta: float = 1.0
    relaxation: float | None = None
    _: KW_ONLY
    metric: PrimalMetric | Callable[[int, Array], PrimalMetric] | None = None
    check_steps: bool = True

    def states(self, ops: Evaluator, z: Array) -> States:
        theta, admitted = self.theta, None
        for k in count():
            x, *u = ops.space.split(z)
            P = self._metric_at(k, x)
            if k == 0 or P is not admitted:
                admitted, ((s0, *sigmas), relaxation, pace) = P, self._steps(ops, P)
            move = np.empty_like(z)
            dx, *du = ops.space.split(move)

            C2x = ops.C2(x)
            force = ops.force(u, ops.C1(x), C2x)
            y = ops.backward(x, force, s0) if P is None else ops.checked("A", P.resolvent(x, force))
            np.subtract(y, x, out=dx)
            v, gaps = [], []
            for i, s in enumerate(sigmas):
                ahead = theta * ops.L(i, dx) if theta else 0.0
                v.append(ops.dual_backward(i, u[i], ops.L(i, y) + ahead, ops.D_inverse(i, u[i]), s))
                gaps.append(u[i] - v[i])
                du[i][:] = -relaxation * (gaps[i] / s + ahead)
            change = _half_forward(ops, P, C2x, y, dx)
            if P is not None and P.symmetric is not None:
                np.multiply(ops.checked("U", P.symmetric(dx)), relaxation, out=dx)
            elif relaxation != s0:
                dx *= relaxation / s0
            ops.add_correction(dx, relaxation, change, gaps)

            z = yield State(z, y, v, move=move, pace=pace)

    def _metric_at(self, k: int, x: Array) -> PrimalMetric | None:
        if self.metric is None:
            return None
        P = self.metric(k, x) if callable(self.metric) else self.metric
        if not isinstance(P, PrimalMetric):
            raise ProblemError(f"metric must be or return a PrimalMetric, not {type(P).__name__}")
        return P

    def _steps(self, ops: Evaluator, P: PrimalMetric | None) -> tuple[list[float], float, float]:
        theta, beta, norms = self.theta, ops.problem.beta, ops.norms
        delta = ops.lipschitz_delta("Corollary") if P is None or P.K is None else P.K
        if not -1 <= theta <= 1:
            raise ProblemError(f"theta must lie in [-1, 1], not {theta}")
        if P is not None and self.sigma is None:
            raise ProblemError("a metric needs sigma, whose first entry s_0 says that U >= 1 / s_0")
        usual = steps.default(steps.largest_sigma(beta, delta, norms, theta))
        sigmas = steps.per_block(
            usual if self.sigma is None else self.sigma, len(norms) + 1, "sigma"
        )
        if self.check_steps:
            steps.check_sigmas(sigmas, beta, delta, norms, theta)
        shortest = min(sigmas) if P is None or P.norm is None else min(*sigmas, 1 / P.norm)
        if not norms and self.relaxation in (None, shortest):
            relaxation = shortest
        else:
            bound = steps.largest_relaxation(shortest, norms, theta)
            relaxation = steps.below(self.relaxation, bound, "relaxation", "1/M", self.check_steps)
        pace = relaxation / steps.default(steps.largest_relaxation(usual, norms, theta))
        return sigmas, relaxation, pace


def _half_forward(
    ops: Evaluator, P: PrimalMetric | None, C2x: Array | None, y: Array, dx: Array
) -> Array | None:
    """The functional C2 x - C2 y + S (y - x), or None where it is known to be zero."""
    if P is not None and P.K == 0:
        return None
    change = difference(C2x, ops.C2(y))
    if P is None or P.skew is None:
        return change
    return ops.checked("S", P.skew(dx)) + (0.0 if change is None else change)
