"""The exceptions that callers may catch."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from obstacle.solution import Solution


class InputError(ValueError):
    """The problem, a file or an option is wrong. The message names the cause."""


class NotConvergedError(RuntimeError):
    """The solve ended above its tolerance; `solution` holds the partial result."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution
