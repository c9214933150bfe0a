"""The step conditions of the theorems. All bounds are strict.

beta is the cocoercivity constant (infinite without a cocoercive part), delta the Lipschitz constant
of C2, and `norms` the norms of the duals' linear maps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .errors import Array, ProblemError, StepSizeError, positive

# Default steps take this share of their bound.
SHARE = 0.95


def largest_step(beta: float = math.inf, lipschitz: float = 0.0) -> float:
    """FBHF's bound chi = 4 beta / (1 + sqrt(1 + 16 beta^2 L^2)), with its limits 2 beta, 1 / L.

    Args:
        beta: The cocoercivity constant of B1; infinite if there is none.
        lipschitz: L, the Lipschitz constant of B2.

    Returns:
        The bound, which a step has to stay under.
    """
    return reciprocal(0.25 / beta + math.hypot(0.25 / beta, lipschitz))


def largest_sigma(
    beta: float = math.inf, delta: float = 0.0, norms: Sequence[float] = (), theta: float = 1.0
) -> float:
    """The Corollary's bound on sigma_0 = ... = sigma_m.

    Args:
        beta: The least cocoercivity constant.
        delta: The Lipschitz constant of C2.
        norms: The norm of each L_i.
        theta: The Corollary's extrapolation, in [-1, 1].

    Returns:
        The bound, which sigma has to stay under.
    """
    coupling = math.hypot(*norms)
    rho = 1 / largest_step(beta, delta + (1 - theta) / 2 * coupling)
    return reciprocal(rho + (1 + theta) / 2 * coupling)


def largest_relaxation(
    sigma: float | Sequence[float], norms: Sequence[float] = (), theta: float = 1.0
) -> float:
    """The Corollary's bound 1 / M on lambda.

    Args:
        sigma: The step, or the steps.
        norms: The norm of each L_i.
        theta: The Corollary's extrapolation, in [-1, 1].

    Returns:
        The bound, which lambda has to stay under.
    """
    return 1 / (1 / float(np.min(sigma)) + (1 + theta) / 2 * math.hypot(*norms))


def check_sigmas(
    sigmas: Sequence[float], beta: float, delta: float, norms: Sequence[float], theta: float
) -> None:
    """Enforce the Corollary's condition on steps that need not be equal."""
    omega = np.diag(1 / np.array(sigmas))
    omega[1:, 0] = -(1 + theta) / 2 * np.array(norms)
    check_metric(
        spectrum(omega)[0],
        delta + (1 - theta) / 2 * math.hypot(*norms),
        beta,
        f"sigma = {list(sigmas)}",
        f" Equal steps must be below {largest_sigma(beta, delta, norms, theta):.9g}.",
    )


def check_metric(rho: float, K: float, beta: float, subject: str, advice: str = "") -> None:
    """Enforce K^2 < rho (rho - 1 / (2 beta)) with rho > 0."""
    least = 1 / largest_step(beta, K)
    if not rho > least:
        raise beyond(
            f"{subject} breaks the condition K^2 < rho (rho - 1/(2 beta)): with K = {K:.6g} and "
            f"beta = {beta:.6g}, rho must exceed {least:.9g}, but is {rho:.9g}.{advice}"
        )


def below(value: Any, bound: float, name: str, formula: str, check: bool = True) -> float:
    """The default for `value` if it is None; else `value`, checked against `bound`."""
    if value is None:
        return default(bound)
    number = positive(value, name)
    if check and not number < bound:
        raise beyond(f"{name} = {number:.9g} must be below {formula} = {bound:.9g}.")
    return number


def beyond(message: str) -> StepSizeError:
    return StepSizeError(f"{message} Pass check_steps=False to go beyond the theorem.")


def default(bound: float) -> float:
    return SHARE * bound if math.isfinite(bound) else 1.0


def per_block(value: Any, count: int, name: str) -> list[float]:
    """One positive number for each of `count` blocks, from one number or a sequence."""
    values = [value] * count if np.ndim(value) == 0 else list(value)
    if len(values) != count:
        raise ProblemError(f"{name} needs one number or {count}, not {len(values)}")
    return [positive(entry, name) for entry in values]


def spectrum(lower_triangle: Array) -> Array:
    """The eigenvalues of a symmetric matrix, in ascending order."""
    return np.linalg.eigvalsh(lower_triangle)


def reciprocal(number: float) -> float:
    return 1 / number if number else math.inf
