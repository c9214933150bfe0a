"""A metric for the primal variable of the Corollary, known by its resolvent."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from ..errors import Array, ProblemError, positive


@dataclass(frozen=True, eq=False)
class PrimalMetric:
    """P = U + S in place of 1 / s_0, with U self-adjoint and at least 1 / s_0, and S skew.

    Unlike a `Metric`, it comes with its constants, so no spectrum is computed and P may be large.

    Args:
        resolvent: `resolvent(x, force)` returns the y with gram(P (x - y)) - force in A y.
        skew: S, from a vector to a functional, as C2 is given. Zero if left out.
        K: The Lipschitz constant of C2 - S; that of C2 if there is no `skew`. Zero says that S is
            C2's linear part. The two then cancel in the correction, and `skew` is not needed.
        symmetric: U, from a vector to a vector. 1 / s_0 if left out.
        norm: An upper bound of |U|, needed with `symmetric`.

    Raises:
        ProblemError: A function comes without its constant, or a constant is negative.
    """

    resolvent: Callable[[Array, Array], Array]
    _: KW_ONLY
    skew: Callable[[Array], Array] | None = None
    K: float | None = None
    symmetric: Callable[[Array], Array] | None = None
    norm: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.resolvent):
            raise ProblemError(
                f"resolvent must be a function of (x, force), not {self.resolvent!r}"
            )
        if self.skew is not None and self.K is None:
            raise ProblemError(
                "a metric with a skew part needs K, the Lipschitz constant of C2 - S"
            )
        if self.symmetric is not None and self.norm is None:
            raise ProblemError("a metric with a symmetric part U needs norm, a bound of |U|")
        if self.K is not None:
            positive(self.K, "K", zero=True)
        if self.norm is not None:
            positive(self.norm, "norm")
