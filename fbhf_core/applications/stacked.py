"""Reporting the primal and dual parts of a point that a method treats as one vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..errors import Array
from ..evaluator import Evaluator
from ..state import Method, States


@dataclass(frozen=True)
class Stacked:
    """`method`, with each state's answer split into the true answer and the duals."""

    method: Method
    split: Callable[[Array], Sequence[Array]]

    def states(self, ops: Evaluator, z: Array) -> States:
        inner = self.method.states(ops, z)
        state = next(inner)
        while True:
            parts = self.split(state.answer)
            state.answer, state.duals = parts[0], tuple(parts[1:])
            state = inner.send((yield state))
