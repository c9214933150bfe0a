"""The primal-dual Corollary of Briceno-Arias and Davis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .. import steps
from ..errors import Array, ProblemError
from ..evaluator import Evaluator, difference
from ..state import State, States


@dataclass(frozen=True)
class Corollary:
    """The primal-dual method with scalar steps sigma = (s_0, ..., s_m) and lambda = `relaxation`:

        y   = J_{s_0 A}(x - s_0 (C1 x + C2 x + sum L_i* u_i - z))
        v_i = J_{s_i B_i^-1}(u_i - s_i (D_i^-1 u_i + r_i - L_i (y + theta (y - x))))
        x   <- x + lambda ((y - x) / s_0 + C2 x - C2 y + sum L_i* (u_i - v_i))
        u_i <- u_i + lambda ((v_i - u_i) / s_i - theta L_i (y - x))

    Let N^2 = sum |L_i|^2, and rho be the least eigenvalue of the symmetric matrix with diagonal
    1 / s_i and first column -(1 + theta) |L_i| / 2. It converges for theta in [-1, 1] if rho > 0,
    (delta + (1 - theta) N / 2)^2 < rho (rho - 1 / (2 beta)) and
    1 / lambda > 1 / min s_i + (1 + theta) N / 2. Without duals, lambda = s_0 is FBHF, and allowed.
    """

    sigma: float | Sequence[float] | None = None
    theta: float = 1.0
    relaxation: float | None = None
    _: KW_ONLY
    check_steps: bool = True

    def states(self, ops: Evaluator, z: Array) -> States:
        (s0, *sigmas), relaxation, pace = self._steps(ops)
        theta = self.theta
        while True:
            x, *u = ops.space.split(z)
            move = np.empty_like(z)
            dx, *du = ops.space.split(move)

            C2x = ops.C2(x)
            y = ops.backward(x, ops.force(u, ops.C1(x), C2x), s0)
            np.subtract(y, x, out=dx)
            v, gaps = [], []
            for i, s in enumerate(sigmas):
                ahead = theta * ops.L(i, dx) if theta else 0.0
                v.append(ops.dual_backward(i, u[i], ops.L(i, y) + ahead, ops.D_inverse(i, u[i]), s))
                gaps.append(u[i] - v[i])
                du[i][:] = -relaxation * (gaps[i] / s + ahead)
            if relaxation != s0:
                dx *= relaxation / s0
            ops.add_correction(dx, relaxation, difference(C2x, ops.C2(y)), gaps)

            z = yield State(z, y, v, move=move, pace=pace)

    def _steps(self, ops: Evaluator) -> tuple[list[float], float, float]:
        theta, beta, norms = self.theta, ops.problem.beta, ops.norms
        delta = ops.lipschitz_delta("Corollary")
        if not -1 <= theta <= 1:
            raise ProblemError(f"theta must lie in [-1, 1], not {theta}")
        usual = steps.default(steps.largest_sigma(beta, delta, norms, theta))
        sigmas = steps.per_block(
            usual if self.sigma is None else self.sigma, len(norms) + 1, "sigma"
        )
        if self.check_steps:
            steps.check_sigmas(sigmas, beta, delta, norms, theta)
        if not norms and self.relaxation in (None, sigmas[0]):
            relaxation = sigmas[0]
        else:
            bound = steps.largest_relaxation(sigmas, norms, theta)
            relaxation = steps.below(self.relaxation, bound, "relaxation", "1/M", self.check_steps)
        pace = relaxation / steps.default(steps.largest_relaxation(usual, norms, theta))
        return sigmas, relaxation, pace
