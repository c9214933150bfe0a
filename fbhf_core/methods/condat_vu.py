"""The primal-dual method of Condat and Vu."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .. import steps
from ..errors import Array, ProblemError, positive
from ..evaluator import Evaluator
from ..state import State, States


@dataclass(frozen=True)
class CondatVu:
    """Theorem 3.2 of the paper with a block-triangular metric and K = 0, for problems without C2:

        y   = J_{tau A}(x - tau (C1 x + sum L_i* u_i - z))
        u_i <- J_{sigma_i B_i^-1}(u_i - sigma_i (D_i^-1 u_i + r_i - L_i (2 y - x)))
        x   <- y

    With beta_0, beta_i the constants of C1 and D_i^-1, it converges if sigma_i < 2 beta_i and
    1 / tau > 1 / (2 beta_0) + sum |L_i|^2 / (1 / sigma_i - 1 / (2 beta_i)).

    Args:
        tau: The primal step. By default it is chosen within the bound.
        sigma: The dual step, or one for each dual. Likewise.
        check_steps: False lets a step exceed its bound.
    """

    tau: float | None = None
    sigma: float | Sequence[float] | None = None
    _: KW_ONLY
    check_steps: bool = True

    def states(self, ops: Evaluator, z: Array) -> States:
        if ops.problem.C2 is not None:
            raise ProblemError(
                "Condat-Vu cannot take C2: it is forward-backward splitting in another metric, so "
                "every forward operator must be cocoercive. Use Corollary, FBHF or Tseng"
            )
        tau, sigmas, pace = self._steps(ops)
        while True:
            x, *u = ops.space.split(z)
            y = ops.backward(x, ops.force(u, ops.C1(x)), tau)
            ahead = 2 * y - x if u else y
            v = [
                ops.dual_backward(i, u[i], ops.L(i, ahead), ops.D_inverse(i, u[i]), sigma)
                for i, sigma in enumerate(sigmas)
            ]
            z = yield State(z, y, v, following=np.concatenate([y, *v]), pace=pace)

    def _steps(self, ops: Evaluator) -> tuple[float, list[float], float]:
        primal, *dual = (0.5 / beta for beta in ops.problem.betas)
        worst, coupling = max(dual, default=0.0), math.hypot(*ops.norms)
        # Equal steps 1 / t are allowed where (t - primal) (t - worst) > coupling^2.
        equal = steps.reciprocal((primal + worst) / 2 + math.hypot((primal - worst) / 2, coupling))
        sigma = self.sigma
        if sigma is None:
            room = 1 / positive(self.tau, "tau") - primal if self.tau is not None else 0.0
            sigma = steps.default(
                steps.reciprocal(worst + coupling**2 / room) if room > 0 else equal
            )
        sigmas = steps.per_block(sigma, len(dual), "sigma")
        load = primal
        for s, half, norm in zip(sigmas, dual, ops.norms, strict=True):
            # Where sigma is too long no tau has a bound, so a default cannot be derived either.
            check = self.check_steps or self.tau is None
            steps.below(s, steps.reciprocal(half), "sigma", "2 beta of D_inverse", check)
            load += norm**2 * steps.reciprocal(1 / s - half)
        formula = "1 / (1/(2 beta) + sum sigma |L|^2)"
        tau = steps.below(self.tau, steps.reciprocal(load), "tau", formula, self.check_steps)
        return tau, sigmas, min([tau, *sigmas]) / steps.default(equal)
