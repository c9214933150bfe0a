"""The one loop that runs every method."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, TypedDict

import numpy as np

from .anderson import Anderson, Extrapolator
from .errors import Array, Diverged, NotConverged, ProblemError, positive, vector, whole
from .evaluator import Evaluator
from .methods.fbhf import FBHF
from .problem import PrimalDual
from .spaces import Space, all_finite
from .state import Method, Result, State, States, Status

# No convergent run's move outgrows both its first move and its starting point by this much.
_EXPLOSION = 1e20


class Options(TypedDict, total=False):
    """The keywords of `solve` that the applications pass on."""

    tolerance: float
    max_steps: int
    acceleration: Anderson | None
    residual: Callable[[State], float] | None
    callback: Callable[[State, int, float], bool | None] | None
    raise_on_failure: bool


def solve(
    problem: PrimalDual,
    start: Any,
    method: Method | None = None,
    *,
    duals: Sequence[Any] | None = None,
    tolerance: float = 1e-8,
    max_steps: int = 100_000,
    acceleration: Anderson | None = None,
    residual: Callable[[State], float] | None = None,
    callback: Callable[[State, int, float], bool | None] | None = None,
    raise_on_failure: bool = True,
) -> Result:
    """Run a method on a problem. Under MPI, every rank calls it.

    Args:
        problem: The inclusion.
        start: The first x.
        method: An instance such as `Corollary()`; by default `FBHF()`.
        duals: Where the duals start; by default at zero.
        tolerance: The run has converged when the residual is at most this.
        max_steps: The most steps to take.
        acceleration: `Anderson()`, or None for the plain iteration.
        residual: Takes the place of the relative move |T z - z| / |z|. It may return infinity for
            "not yet", and must return the same on all ranks.
        callback: Gets the state, the step from 1 on, and the residual. True stops the run.
        raise_on_failure: If false, a failed run's result is returned.

    Returns:
        The status, the answer, the duals and the counts.

    Raises:
        ProblemError: The problem does not suit the method, or an argument is wrong.
        StepSizeError: A step is beyond its theorem's bound.
        NotConverged: The run reached `max_steps`. NaN or blow-up raise its subclass `Diverged`.
    """
    tolerance = positive(tolerance, "tolerance", zero=True)
    max_steps = whole(max_steps, "max_steps", 1)
    if acceleration is not None and not isinstance(acceleration, Anderson):
        raise ProblemError("acceleration must be None or an instance such as Anderson()")
    if isinstance(method, type) or not hasattr(method or FBHF(), "states"):
        raise ProblemError(f"method must be an instance such as FBHF(), not {method!r}")
    ops, z = _prepare(problem, start, duals)
    measure = residual or RelativeMove(ops.space)
    anderson = acceleration and Extrapolator(acceleration, ops.space, z.size)
    states = (method or FBHF()).states(ops, z)
    del z  # it may be large, and the method lets go of it after one step

    history: list[float] = []
    status: Status = "not-converged"
    state = next(states)
    for step in range(1, max_steps + 1):
        value = float(measure(state))
        history.append(value)
        stop = callback is not None and callback(state, step, value)
        if value <= tolerance:
            status = "converged"
        elif stop:
            status = "stopped"
        elif math.isnan(value) and not (anderson and anderson.on_trial):
            status = "diverged"
        elif step < max_steps:
            state = states.send(anderson.next_point(state, value) if anderson else state.following)
            continue
        break

    result = Result(
        status=status,
        steps=len(history),
        answer=state.answer.copy(),
        duals=tuple(v.copy() for v in state.duals),
        point=state.point,
        residuals=np.array(history),
        evaluations=Counter(ops.counts),
        refusals=anderson.refusals if anderson else 0,
    )
    if raise_on_failure and status == "diverged":
        raise Diverged(f"step {result.steps}: {_cause(ops, states, state, measure)}", result)
    if raise_on_failure and status == "not-converged":
        raise NotConverged(
            f"not converged in {max_steps} steps: the residual is {result.residual:.3g} and the "
            f"tolerance {tolerance:.3g}. Raise max_steps, or check that a solution exists",
            result,
        )
    return result


class RelativeMove:
    """|T z - z| / |z| at every `period`-th step, or NaN once the run has blown up."""

    def __init__(self, space: Space, period: int = 1) -> None:
        self.space, self.first, self.reach = space, 0.0, 0.0
        self.period, self.calls = period, count()

    def __call__(self, state: State) -> float:
        if next(self.calls) % self.period:
            return math.inf
        move, size = self.space.norm(state.move), self.space.norm(state.point)
        if not self.first:
            self.first, self.reach = move, size
        # Without a solution the points drift off at a steady pace. An extrapolation along the
        # drift must not make that pace look small, so |z| counts only as far as steps can reach.
        self.reach += self.first
        if not move <= _EXPLOSION * self.reach or math.isinf(move):
            return math.nan
        # The first move stands in for |z| where the solution is zero.
        return move and move / (state.pace * max(min(size, self.reach), self.first))


def _prepare(
    problem: PrimalDual, start: Any, duals: Sequence[Any] | None
) -> tuple[Evaluator, Array]:
    if not isinstance(problem, PrimalDual):
        raise ProblemError(f"problem must be a PrimalDual, not {type(problem).__name__}")
    x = vector(start, "the start")
    blocks = [np.zeros(vector(dual.L.apply(x), "the value of L").size) for dual in problem.duals]
    if duals is not None:
        if len(duals) != len(blocks):
            raise ProblemError(f"the problem has {len(blocks)} duals, but {len(duals)} were given")
        blocks = [vector(u, f"dual {i}", blocks[i].size) for i, u in enumerate(duals)]
    ops = Evaluator(problem, [x.size, *(u.size for u in blocks)])
    z = np.concatenate([x, *blocks])
    if not all_finite(ops.H, z):
        raise ProblemError("the starting point holds NaN or infinity")
    return ops, z


def _cause(ops: Evaluator, states: States, state: State, measure: object) -> str:
    """Take the failed step again, this time looking at what each operator returns."""
    if not all_finite(ops.H, state.point):
        return "an earlier step overflowed or gave NaN, which its residual did not show"
    if ops.space.norm(state.point) < 1e100:
        ops.suspects = []
        states.send(state.point)
        if ops.suspects:
            return f"{ops.suspects[0]} gave NaN or infinity"
        if not isinstance(measure, RelativeMove):
            return "the residual is NaN, although the iterates are finite"
    return (
        "the iterates grow without bound. The step is too long, a constant (beta, Lipschitz, norm) "
        "is wrong, or an operator is not monotone; fbhf_core.checks can test the last two"
    )
