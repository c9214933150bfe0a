"""Forward-backward-half forward splitting, and the two methods that it unifies."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from itertools import count
from typing import Any, ClassVar

from .. import steps
from ..errors import Array, ProblemError
from ..evaluator import Evaluator
from ..operators import as_projection
from ..state import State, States
from .line_search import Backtracking, LineSearch
from .three_operators import ThreeOperators


@dataclass(frozen=True)
class FBHF:
    """Theorem 2.3 of the paper. For 0 in A z + B1 z + B2 z with z in a closed convex set X:

        x = J_{step A}(z - step (B1 z + B2 z))
        z <- P_X(x + step (B2 z - B2 x))

    B1 is C1 and B2 is C2. With duals, z = (x, u), the D_i^-1 join B1, and the skew map
    (sum L_i* u_i, -L_i x) joins B2, whose constant is then L = delta + sqrt(sum |L_i|^2).

    `step` is a number below chi = 4 beta / (1 + sqrt(1 + 16 beta^2 L^2)), a function of the step
    count k = 0, 1, ... that stays away from 0 and chi, or a `LineSearch`. The default is 0.95 chi,
    or a line search if C2 has no constant. `project` is P_X on the primal variable: a function of
    x, or a set such as `prox.Box`. X must hold a solution, and for a line search lie in dom A.

    Args:
        step: The step, or how to find it. By default 0.95 of its bound.
        project: P_X, if the points are to stay in a set.
        check_steps: False lets a step exceed its bound.
    """

    step: float | Callable[[int], float] | LineSearch | None = None
    project: Any = None
    _: KW_ONLY
    check_steps: bool = True

    # Whether the cocoercive part is evaluated once, or treated as part of B2.
    _once: ClassVar[bool] = True

    def states(self, ops: Evaluator, z: Array) -> States:
        B, rule, P_X = ThreeOperators(ops, self._once), self._rule(ops), self._projection(ops)
        z = P_X(z.copy())  # the theorem starts inside X, where B2 is defined
        for k in count():
            Bz = B.forward(z)
            for step in rule.trials(k):
                x = B.backward(Bz, step)
                correction = B.half_forward(Bz, x, step)
                if rule.accepts(z, x, correction):
                    break
            following = P_X(x + correction)

            y, *v = ops.space.split(x)
            pace = rule.pace(step)
            z = yield State(z, y, v, following=following, pace=pace, step=step, project=P_X)

    def _bound(self, beta: float, lipschitz: float) -> tuple[float, str]:
        return steps.largest_step(beta, lipschitz), "4 beta / (1 + sqrt(1 + 16 beta^2 L^2))"

    def _rule(self, ops: Evaluator) -> _Given | Backtracking:
        step, beta = self.step, ops.problem.beta
        if step is None and math.isinf(ops.problem.delta):
            step = LineSearch()
        if isinstance(step, LineSearch):
            return Backtracking(step, ops.space, *step.settle(beta, self._once, self.check_steps))
        unknown = math.isinf(ops.problem.delta) and not self.check_steps
        delta = 0.0 if unknown else ops.lipschitz_delta("a step without line search")
        return _Given(step, *self._bound(beta, delta + math.hypot(*ops.norms)), self.check_steps)

    def _projection(self, ops: Evaluator) -> Callable[[Array], Array]:
        """P_X, which works in place."""
        if self.project is None:
            return lambda z: z
        onto = as_projection(self.project, ops.H)

        def project(z: Array) -> Array:
            x = ops.space.split(z)[0]
            x[:] = ops.checked("project", onto(x))
            return z

        return project


class Tseng(FBHF):
    """Tseng's forward-backward-forward splitting: Theorem 2.3 of the paper with B1 = 0.

    C1 is treated as part of B2, so it is evaluated twice a step, and at every trial of a line
    search. The bound on the step is 1 / (1 / beta + L).

    Args:
        step: The step, or how to find it. By default 0.95 of its bound.
        project: P_X, if the points are to stay in a set.
        check_steps: False lets a step exceed its bound.
    """

    _once = False

    def _bound(self, beta: float, lipschitz: float) -> tuple[float, str]:
        return steps.reciprocal(1 / beta + lipschitz), "1 / (1/beta + L)"


class ForwardBackward(FBHF):
    """z <- P_X J_{step A}(z - step C1 z) with step < 2 beta: the paper's Theorem 2.3, B2 = 0.

    Args:
        step: A number, or a function of the step count. By default 0.95 of its bound.
        project: P_X, if the points are to stay in a set.
        check_steps: False lets a step exceed its bound.
    """

    def states(self, ops: Evaluator, z: Array) -> States:
        if ops.problem.C2 is not None or ops.problem.duals:
            raise ProblemError(
                "forward-backward splitting takes neither C2 nor duals, which are not cocoercive. "
                "Use FBHF"
            )
        return super().states(ops, z)

    def _bound(self, beta: float, lipschitz: float) -> tuple[float, str]:
        return 2 * beta, "2 beta"


@dataclass(frozen=True)
class _Given:
    """The rule of a step that the caller chose, or left to the default."""

    step: float | Callable[[int], float] | None
    bound: float
    formula: str
    check: bool

    def trials(self, k: int) -> list[float]:
        value = self.step(k) if callable(self.step) else self.step
        return [steps.below(value, self.bound, "step", self.formula, self.check)]

    def accepts(self, z: Array, x: Array, correction: Array) -> bool:
        return True

    def pace(self, step: float) -> float:
        return step / steps.default(self.bound)
