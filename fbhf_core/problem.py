"""The problem that every method solves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .errors import ProblemError, real
from .norms import map_norm
from .operators import Cocoercive, Lipschitz, adjoint, as_linear_map, as_resolvent
from .spaces import Space, check_size


class Dual:
    """A term L* (B [] D)(L x - shift) of the inclusion, where [] is the parallel sum.

    Give `B` or `B_inverse`, as a `Resolvent` or a proximal map: for a term g(L x - shift), that of
    g or of its conjugate in G's inner product. With neither, the term is the constraint L x =
    shift. `D_inverse` is cocoercive, and zero if left out. `space` is the space G that L maps into;
    the dual variable is a vector of it. `B` with `D_inverse` needs an exact `space.riesz`.

    Args:
        L: A matrix or a `LinearMap`.
        B: A maximally monotone operator on G.
        B_inverse: Its inverse, in place of `B`.
        space: G; Euclidean by default.
        shift: A vector of G.
        D_inverse: The inverse of D.

    Raises:
        ProblemError: An argument is of the wrong kind, or out of range.
    """

    def __init__(
        self,
        L: Any,
        B: Any = None,
        *,
        B_inverse: Any = None,
        space: Space | None = None,
        shift: Any = None,
        D_inverse: Cocoercive | None = None,
    ) -> None:
        if B is not None and B_inverse is not None:
            raise ProblemError("give a Dual either B or B_inverse, not both")
        self.L = as_linear_map(L)
        self.space = _space(space)
        self.B = None if B is None else as_resolvent(B, self.space, "B")
        self.B_inverse = (
            None if B_inverse is None else as_resolvent(B_inverse, self.space, "B_inverse")
        )
        self.shift = None if shift is None else real(shift, "the shift of a Dual")
        self.D_inverse = _cocoercive(D_inverse, "D_inverse")


class PrimalDual:
    """Find x with  shift in A x + C1 x + C2 x + (the terms of `duals`).

    A is maximally monotone: a `Resolvent`, a function `prox(x, tau)` or an object with such a
    method, taken in the inner product of `space`. C1 is `Cocoercive`. C2 is monotone: `Lipschitz`,
    a matrix, or a plain function if it is only continuous. `shift` is a functional. Any part may be
    left out; without duals this is the three-operator inclusion 0 in A x + B1 x + B2 x.

    Args:
        space: The Hilbert space of x; Euclidean by default.
        A: The part that is taken by its resolvent.
        C1: The part that is evaluated once a step.
        C2: The part that gets the half-forward correction.
        duals: A `Dual` for each composite term.
        shift: The left side.

    Raises:
        ProblemError: An argument is of the wrong kind, or out of range.
    """

    def __init__(
        self,
        space: Space | None = None,
        A: Any = None,
        C1: Cocoercive | None = None,
        C2: Any = None,
        duals: Sequence[Dual] | Dual = (),
        shift: Any = None,
    ) -> None:
        self.space = _space(space)
        self.A = as_resolvent(A, self.space, "A")
        self.C1 = _cocoercive(C1, "C1")
        self.C2 = C2 if C2 is None or isinstance(C2, Lipschitz) else _monotone(C2, self.space)
        self.duals = (duals,) if isinstance(duals, Dual) else tuple(duals)
        if not all(isinstance(dual, Dual) for dual in self.duals):
            raise ProblemError("duals must be a sequence of Dual records")
        self.shift = None if shift is None else real(shift, "the shift")
        self.is_empty = not self.duals and all(part is None for part in (A, C1, C2, shift))

    @property
    def betas(self) -> list[float]:
        """The cocoercivity constants of C1 and each D_inverse; infinite for an absent one."""
        parts = [self.C1, *(dual.D_inverse for dual in self.duals)]
        return [math.inf if part is None else part.beta for part in parts]

    @property
    def beta(self) -> float:
        """The cocoercivity constant of the whole."""
        return min(self.betas)

    @property
    def delta(self) -> float:
        """The Lipschitz constant of C2."""
        return 0.0 if self.C2 is None else self.C2.constant


def _space(space: Any) -> Space:
    if space is not None and not isinstance(space, Space):
        raise ProblemError(f"space must be a Space, not {type(space).__name__}; name operators: A=")
    return space or Space()


def _cocoercive(operator: Any, name: str) -> Cocoercive | None:
    if operator is not None and not isinstance(operator, Cocoercive):
        raise ProblemError(f"{name} needs its constant: give Cocoercive(function, beta)")
    return operator


def _monotone(operator: Any, H: Space) -> Lipschitz:
    if hasattr(operator, "shape") or isinstance(operator, list | tuple):
        matrix = as_linear_map(operator)
        rows, columns = getattr(matrix, "shape", (0, 0))
        if rows != columns:
            raise ProblemError(f"C2 must be square, but has shape {(rows, columns)}")
        check_size(H, columns, "a row of C2")
        norm = map_norm(
            lambda x: H.riesz(matrix.apply(x)),
            lambda x: adjoint(matrix, x, columns, H, Space()),
            columns,
            H,
        )
        return Lipschitz(matrix, norm)
    if isinstance(operator, Cocoercive):
        return Lipschitz(operator.apply, 1 / operator.beta)
    return Lipschitz(operator, math.inf)
