"""A problem's operators as the methods call them: counted, and with their values checked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .errors import Array, ProblemError, positive, vector
from .norms import operator_norm
from .problem import PrimalDual
from .spaces import ProductSpace, Space, all_finite, check_size


class Evaluator:
    """The pieces from which the methods are put together, for one run.

    An operator may return the same buffer at every call, so a value that must outlive the next
    call is copied, and none is written into.
    """

    def __init__(self, problem: PrimalDual, sizes: Sequence[int]) -> None:
        self.problem, self.sizes = problem, sizes
        self.H = problem.space
        self.space = ProductSpace([self.H, *(dual.space for dual in problem.duals)], sizes)
        self.counts: Counter[str] = Counter()
        # Looking for NaN costs a pass and a reduction, so the driver asks only after a failure.
        self.suspects: list[str] | None = None
        self._force = np.empty(sizes[0])
        shifts = [problem.shift, *(dual.shift for dual in problem.duals)]
        for i, (space, size, shift) in enumerate(
            zip(self.space.spaces, sizes, shifts, strict=True)
        ):
            name = f"dual {i - 1}" if i else "the start"
            check_size(space, size, name)
            if shift is not None and shift.ndim:
                vector(shift, f"the shift of {name}" if i else "the shift", size)

    @cached_property
    def norms(self) -> list[float]:
        """The norm of each dual's L."""
        return [
            operator_norm(dual.L, self.H, dual.space, size=self.sizes[0])
            if dual.L.norm is None
            else positive(dual.L.norm, "the norm of L", zero=True)
            for dual in self.problem.duals
        ]

    def checked(self, name: str, value: Any, block: int = 0) -> Array:
        """Count one evaluation of the operator `name`, whose value lies in the given block."""
        self.counts[name] += 1
        array = vector(value, f"the value of {name}", self.sizes[block])
        if self.suspects is not None:
            self.inspect(name, array, self.space.spaces[block])
        return array

    def inspect(self, name: str, array: Array | None, space: Space) -> None:
        """While a failure is being traced, note `name` if its value is not finite."""
        if self.suspects is not None and array is not None and not all_finite(space, array):
            self.suspects.append(name)

    def C1(self, x: Array) -> Array | None:
        C1 = self.problem.C1
        return None if C1 is None else self.checked("C1", C1.apply(x))

    def C2(self, x: Array) -> Array | None:
        """C2 x, in an array that the caller owns."""
        C2 = self.problem.C2
        return None if C2 is None else self.checked("C2", C2.apply(x)).copy()

    def L(self, i: int, x: Array) -> Array:
        """L_i x, in an array that the caller owns."""
        return self.checked("L", self.problem.duals[i].L.apply(x), i + 1).copy()

    def D_inverse(self, i: int, u: Array) -> Array | None:
        D = self.problem.duals[i].D_inverse
        return None if D is None else self.checked("D_inverse", D.apply(u), i + 1).copy()

    def force(self, duals: Sequence[Array], *values: Array | None) -> Array:
        """The functional sum(values) + sum L_i* u_i - shift, valid until the next call."""
        terms = [value for value in values if value is not None]
        shift, force = self.problem.shift, self._force
        if len(terms) == 1 and not duals and shift is None:
            return terms[0]
        force[:] = terms[0] if terms else 0.0
        for term in terms[1:]:
            force += term
        if shift is not None:
            self.inspect("the shift", shift, self.H)
            force -= shift
        for dual, u in zip(self.problem.duals, duals, strict=True):
            self.counts["L_adjoint"] += 1
            dual.L.add_transpose(dual.space.gram(u), force)
            self.inspect("the transpose of L", force, self.H)
        return force

    def backward(self, x: Array, force: Array, step: float) -> Array:
        return self.checked("A", self.problem.A.backward(x, force, step))

    def dual_backward(
        self, i: int, u: Array, image: Array, damping: Array | None, step: float
    ) -> Array:
        """The resolvent of step B_i^-1 at u + step (image - r_i - damping)."""
        dual = self.problem.duals[i]
        G = dual.space
        if dual.shift is not None:
            self.inspect("the shift of a Dual", dual.shift, G)
            image = image - dual.shift
        if dual.B_inverse is not None:
            force = -G.gram(image) if damping is None else damping - G.gram(image)
            return self.checked("B", dual.B_inverse.backward(u, force, step), i + 1).copy()
        v = u + step * (image if damping is None else image - G.riesz(damping))
        if dual.B is not None:  # Moreau's identity
            primal = dual.B.backward(v / step, np.zeros_like(v), 1 / step)
            v -= step * self.checked("B", primal, i + 1)
        return v

    def add_correction(
        self, out: Array, scale: float, change: Array | None, gaps: Sequence[Array]
    ) -> None:
        """Add scale (riesz(change) + sum L_i* gaps_i) to `out`; `change` is used up."""
        if change is not None:
            change *= scale
            out += self.checked("riesz", self.H.riesz(change))
        for dual, gap in zip(self.problem.duals, gaps, strict=True):
            self.counts["L_adjoint"] += 1
            dual.L.add_adjoint(scale * gap, out, self.H, dual.space)
            self.inspect("the adjoint of L", out, self.H)

    def lipschitz_delta(self, method: str) -> float:
        """The Lipschitz constant of C2, for a method that cannot do without it."""
        if self.problem.delta == np.inf:
            raise ProblemError(
                f"{method} needs the Lipschitz constant of C2: give Lipschitz(function, constant), "
                "or use FBHF(step=LineSearch())"
            )
        return self.problem.delta


def difference(own: Array | None, other: Array | None) -> Array | None:
    """own - other, written into `own`; None for an absent operator."""
    if own is not None and other is not None:
        own -= other
    return own
