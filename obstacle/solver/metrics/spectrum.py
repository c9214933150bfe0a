"""Lanczos estimates of an operator's spectrum in an inner product."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from obstacle.compiled import Reals
from obstacle.fem.sobolev import H1


def extreme_eigenvalues(
    operator: Callable[[Reals], Reals], H: H1, steps: int = 20
) -> tuple[float, float]:
    """The least and greatest <A x, x> / |x|^2 over a Krylov space, for a symmetric A.

    The quotients are exact, so a negative one proves that A is not monotone.
    """
    layout = H.S.layout
    f = np.zeros(layout.size)
    f[: layout.owned] = np.random.default_rng(layout.comm.rank).uniform(-0.5, 1, layout.owned)
    basis, projected = np.empty((steps, layout.size)), np.zeros((steps, steps))
    count = 0
    while count < steps:
        x = H.riesz(f)
        size = H.norm(x)
        for _ in range(2):
            x -= H.products(basis[:count], x) @ basis[:count]
        if not (rest := H.norm(x)) > 1e-8 * size:
            break
        basis[count] = x / rest
        f = operator(basis[count])
        count += 1
        projected[count - 1, :count] = H.total(basis[:count] @ f)
    values = np.linalg.eigvalsh(projected[:count, :count]) if count else [0.0]
    return float(values[0]), float(values[-1])
