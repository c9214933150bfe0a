"""Forward-backward-half forward splitting, and the two methods that it unifies."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from itertools import count
from typing import Any, ClassVar

import numpy as np

from .. import steps
from ..errors import Array, ProblemError
from ..evaluator import Evaluator, difference
from ..operators import as_projection
from ..state import State, States
from .line_search import LineSearch


@dataclass(frozen=True)
class FBHF:
    """For 0 in A z + B1 z + B2 z with z in a closed convex set X:

        x = J_{step A}(z - step (B1 z + B2 z))
        z <- P_X(x + step (B2 z - B2 x))

    B1 is C1 and B2 is C2. With duals, z = (x, u), the D_i^-1 join B1, and the skew map
    (sum L_i* u_i, -L_i x) joins B2, whose constant is then L = delta + sqrt(sum |L_i|^2).

    `step` is a number below chi = 4 beta / (1 + sqrt(1 + 16 beta^2 L^2)), a function of the step
    count k = 0, 1, ... that stays away from 0 and chi, or a `LineSearch`. The default is 0.95 chi,
    or a line search if C2 has no constant. `project` is P_X on the primal variable: a function of
    x, or a set such as `prox.Box`. X must hold a solution, and for a line search lie in dom A.
    """

    step: float | Callable[[int], float] | LineSearch | None = None
    project: Any = None
    _: KW_ONLY
    check_steps: bool = True

    # Whether the cocoercive part is evaluated once, or treated as part of B2.
    _once: ClassVar[bool] = True

    def states(self, ops: Evaluator, z: Array) -> States:
        rule, theta, usual = self._rule(ops)
        project = self._projection(ops)
        if project is not None:
            z = project(z.copy())  # the theorem starts inside X, where B2 is defined
        for k in count():
            x, *u = ops.space.split(z)
            B2x = self._B2(ops, x)
            force = ops.force(u, ops.C1(x) if self._once else None, B2x)
            images = [ops.L(i, x) for i in range(len(u))]
            dampings = [ops.D_inverse(i, u[i]) for i in range(len(u))]

            for step in rule(k):
                y = ops.backward(x, force, step)
                v = [
                    ops.dual_backward(i, u[i], images[i], dampings[i], step) for i in range(len(u))
                ]
                following = np.concatenate([y, *v])

                correction = np.zeros(z.size)  # step (B2 z - B2 x), as a vector
                dx, *du = ops.space.split(correction)
                change = difference(self._B2(ops, y), B2x)
                ops.add_correction(dx, -step, change, [v[i] - u[i] for i in range(len(u))])
                for i, dual in enumerate(ops.problem.duals):
                    du[i] += step * (ops.L(i, y) - images[i])
                    if not self._once and dual.D_inverse is not None:
                        damped = difference(ops.D_inverse(i, v[i]), dampings[i])
                        du[i] -= step * dual.space.riesz(np.asarray(damped))
                if theta is None:
                    break
                excess = ops.space.norm(correction) - theta * ops.space.norm(following - z)
                if excess <= 0:
                    break
            else:
                if math.isfinite(excess):  # otherwise the driver names the source of the NaN
                    raise ProblemError("the line search found no step: C2 is not continuous")

            following += correction
            if project is not None:
                following = project(following)
            pace = step / usual if theta is None else 1.0
            z = yield State(z, y, v, following=following, pace=pace, step=step, project=project)

    def _B2(self, ops: Evaluator, x: Array) -> Array | None:
        """The primal operators that are evaluated twice, in an array of our own."""
        C2x, C1x = ops.C2(x), None if self._once else ops.C1(x)
        if C1x is None:
            return C2x
        return C1x.copy() if C2x is None else np.add(C2x, C1x, out=C2x)

    def _bound(self, beta: float, lipschitz: float) -> tuple[float, str]:
        return steps.largest_step(beta, lipschitz), "4 beta / (1 + sqrt(1 + 16 beta^2 L^2))"

    def _rule(self, ops: Evaluator) -> tuple[Callable[[int], Iterable[float]], float | None, float]:
        """The steps to try at step k, the line search's theta if any, and the default step."""
        step, beta = self.step, ops.problem.beta
        if step is None and math.isinf(ops.problem.delta):
            step = LineSearch()
        if isinstance(step, LineSearch):
            search = step
            first, theta = search.settle(beta, self._once, self.check_steps)
            return lambda k: search.trials(first), theta, first
        unknown = math.isinf(ops.problem.delta) and not self.check_steps
        delta = 0.0 if unknown else ops.lipschitz_delta("a step without line search")
        bound, formula = self._bound(beta, delta + math.hypot(*ops.norms))

        def fixed(k: int) -> list[float]:
            value = step(k) if callable(step) else step
            return [steps.below(value, bound, "step", formula, self.check_steps)]

        return fixed, None, steps.default(bound)

    def _projection(self, ops: Evaluator) -> Callable[[Array], Array] | None:
        if self.project is None:
            return None
        onto = as_projection(self.project, ops.H)

        def project(z: Array) -> Array:
            x = ops.space.split(z)[0]
            x[:] = ops.checked("project", onto(x))
            return z

        return project


class Tseng(FBHF):
    """Tseng's forward-backward-forward splitting: FBHF with B1 treated as part of B2.

    C1 is evaluated twice a step, and at every trial of a line search. The bound on the step is
    1 / (1 / beta + L).
    """

    _once = False

    def _bound(self, beta: float, lipschitz: float) -> tuple[float, str]:
        return steps.reciprocal(1 / beta + lipschitz), "1 / (1/beta + L)"


class ForwardBackward(FBHF):
    """z <- P_X J_{step A}(z - step C1 z) with step < 2 beta: FBHF where there is no B2."""

    def states(self, ops: Evaluator, z: Array) -> States:
        if ops.problem.C2 is not None or ops.problem.duals:
            raise ProblemError(
                "forward-backward splitting takes neither C2 nor duals, which are not cocoercive. "
                "Use FBHF"
            )
        return super().states(ops, z)

    def _bound(self, beta: float, lipschitz: float) -> tuple[float, str]:
        return 2 * beta, "2 beta"
