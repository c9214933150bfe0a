"""What can go wrong, and the checks on numbers that every module shares."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_FLOAT = np.dtype(np.float64)


class ProblemError(ValueError):
    """The problem, the starting point or an option is not valid."""


class StepSizeError(ProblemError):
    """A step lies beyond the bound of the method's theorem."""


class NotConverged(RuntimeError):
    """The run ended without reaching the tolerance; `result` is the `Result` that it got to."""

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message, result)
        self.result = result

    def __str__(self) -> str:
        return str(self.args[0])


class Diverged(NotConverged):
    """The iterates grew without bound, or an operator returned NaN or infinity."""


def positive(value: Any, name: str, *, zero: bool = False, infinite: bool = False) -> float:
    """`value` as a float, which must be positive and finite unless the flags allow more."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ProblemError(f"{name} must be a number, not {value!r}") from None
    if not (number > 0 or (zero and number == 0)) or (math.isinf(number) and not infinite):
        kind = "non-negative" if zero else "positive"
        raise ProblemError(f"{name} must be a {kind} finite number, not {value!r}")
    return number


def whole(value: Any, name: str, least: int) -> int:
    """`value` as an int of at least `least`."""
    number = positive(value, name, zero=True)
    if number != int(number) or number < least:
        raise ProblemError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(number)


def real(value: Any, name: str) -> Array:
    """`value` as a float64 array, without a copy where it is one already."""
    if np.iscomplexobj(value):
        raise ProblemError(f"{name} is complex; split it into real and imaginary parts")
    try:
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{name} is not an array of numbers: {error}") from None


def finite(value: Any, name: str) -> Array:
    """Like `real`, for data that every process holds in full and that must be finite."""
    array = real(value, name)
    if not np.isfinite(array).all():
        raise ProblemError(f"{name} holds NaN or infinity")
    return array


def vector(value: Any, name: str, size: int | None = None) -> Array:
    """`value` as a one-dimensional float64 array, of `size` entries if that is given."""
    if value is None:
        raise ProblemError(f"{name} is None, not an array")
    ready = type(value) is np.ndarray and value.dtype is _FLOAT  # the case at every step
    array = value if ready else real(value, name)
    if array.ndim != 1 or (size is not None and array.size != size):
        wanted = "one dimension" if size is None else f"shape ({size},)"
        raise ProblemError(f"{name} has shape {array.shape}, but must have {wanted}")
    return array
