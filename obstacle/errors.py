"""The exceptions that callers may catch."""

from __future__ import annotations

from typing import Any


class InputError(ValueError):
    """The problem, a file or an option is wrong. The message names the cause."""


class NotConvergedError(RuntimeError):
    """The solve ended above its tolerance; `solution` is the partial `Solution`."""

    def __init__(self, message: str, solution: Any) -> None:
        super().__init__(message)
        self.solution = solution
