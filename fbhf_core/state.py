"""What a method hands to the driver at each step, and what the driver returns at the end."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

from .errors import Array
from .evaluator import Evaluator

Status = Literal["converged", "stopped", "not-converged", "diverged"]


class State:
    """One application of a method's map T to the flat point z = (x, u_1, ..., u_m).

    `answer` and `duals` are the resolvents' outputs: the answer lies in the domain of A, which the
    point need not. Treat all arrays as read-only.
    """

    __slots__ = ("_following", "_move", "answer", "duals", "pace", "point", "project", "step")

    def __init__(
        self,
        point: Array,
        answer: Array,
        duals: Sequence[Array],
        *,
        move: Array | None = None,
        following: Array | None = None,
        pace: float = 1.0,
        step: float | None = None,
        project: Callable[[Array], Array] | None = None,
    ) -> None:
        self.point, self.answer, self.duals = point, answer, tuple(duals)
        # A method supplies whichever of the two it has; the other costs a pass only if asked for.
        self._move, self._following = move, following
        # The step in use over the default one, so that a tiny step does not pass for convergence.
        self.pace = min(pace, 1.0)
        # Set by a method whose step, and so whose map T, may change from one state to the next.
        self.step = step
        # Brings an extrapolated point back to where the operators are defined.
        self.project = project

    @property
    def move(self) -> Array:
        """T z - z."""
        if self._move is None:
            self._move = self.following - self.point
        return self._move

    @property
    def following(self) -> Array:
        """T z, the plain iteration's next point."""
        if self._following is None:
            self._following = self.point + self.move
        return self._following


States = Generator[State, Array, None]


class Method(Protocol):
    """An endless generator of states, which is sent the point to step from next."""

    def states(self, ops: Evaluator, z: Array) -> States: ...


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run.

    `point` is the flat point that the last step started from, `residuals` has one entry a step,
    and `evaluations` counts the calls of "A", "C1", "C2", "B", "D_inverse", "L", "L_adjoint" and
    "riesz". `refusals` is the number of extrapolations that the safeguard turned down.
    """

    status: Status
    steps: int
    answer: Array
    duals: tuple[Array, ...]
    point: Array = field(repr=False)
    residuals: Array = field(repr=False)
    evaluations: Counter[str]
    refusals: int = 0

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def residual(self) -> float:
        """The last residual."""
        return float(self.residuals[-1])
