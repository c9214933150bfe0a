"""Changing the metric of an operator of class T, so that the metric may vary freely."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from itertools import count

from .. import steps
from ..errors import Array, ProblemError, positive
from ..evaluator import Evaluator
from ..state import State, States


@dataclass(frozen=True)
class ClassT:
    """The paper's Proposition 4.1: z <- z - mu U_k (z - S_k z), for `S(k, z)` and linear `U(k, d)`.

    Let U_k be self-adjoint and strongly monotone with |U_k| <= `norm`, and S_k of class T in the
    norm of U_k, as a resolvent or a projection in that norm is. For mu <= 1 / norm (the default)
    the step is of class T in the space's own norm and has the same fixed points, so the distance
    to every common fixed point of the S_k never grows. The answer is S_k z. The maps stand for the
    whole problem, which only names the space: `PrimalDual(space)`.

    Args:
        S: From the step count k and z to S_k z.
        U: From k and a vector d to U_k d.
        norm: An upper bound of all |U_k|.
        mu: The step.
        check_steps: False lets a step exceed its bound.
    """

    S: Callable[[int, Array], Array]
    U: Callable[[int, Array], Array]
    norm: float
    mu: float | None = None
    _: KW_ONLY
    check_steps: bool = True

    def states(self, ops: Evaluator, z: Array) -> States:
        if not ops.problem.is_empty:
            raise ProblemError(
                "ClassT would ignore the problem's operators; give PrimalDual(space)"
            )
        bound = 1 / positive(self.norm, "norm")
        mu = bound if self.mu is None else positive(self.mu, "mu")
        if self.check_steps and mu > bound:
            raise steps.beyond(f"mu = {mu:.9g} must be at most 1/|U| = {bound:.9g}.")
        for k in count():
            image = ops.checked("S", self.S(k, z))
            move = mu * ops.checked("U", self.U(k, image - z))
            z = yield State(z, image, (), move=move, pace=mu / bound)
