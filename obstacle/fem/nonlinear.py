"""A nonlinear equation that is known only by its UFL residual."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from obstacle.backend import ufl
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.fem.operators import Operator
from obstacle.fem.sampling import point_text
from obstacle.fem.space import Lagrange
from obstacle.multigrid.matrix import SparseMatrix

_NUDGE = 1e-12  # of the heights: how far from u an undefined derivative is taken


class NonlinearForm:
    """`residual` as a function of the coefficients of `u`, which each evaluation overwrites.

    `jacobian` is its derivative, and `energy` its potential if that is known.
    """

    def __init__(
        self, space: Lagrange, residual: Any, jacobian: Any, u: Any, energy: Any = None
    ) -> None:
        self.space, self._u, self._energy, self._bilinear = space, u, energy, jacobian
        self._residual, self._jacobian = space.compiled(residual), space.compiled(jacobian)

    def residual(self, u: Reals) -> Reals:
        """It is NaN where the form is undefined."""
        try:
            self._move_to(u, with_slopes=False)
        except InputError:
            return np.full_like(u, np.nan)
        return self.space.functional(self._residual)

    def jacobian(
        self, u: Reals, exact_sums: bool = False, looks_nearby: bool = True
    ) -> SparseMatrix:
        """Entries that are undefined at u, as for sqrt(u) at zero, are taken from a point nearby.

        Those that are undefined there too are zero, as all of them are without `looks_nearby`.
        """
        matrix = self._assembled(u)
        if self._is_finite(matrix):
            sums = self.space.functional(self._row_sums) if exact_sums else matrix.row_sums()
            return replace(matrix, sums=sums)
        # Uneven, so that the slopes are not zero either; by global number, for any partition.
        unevenness = 1 + np.sin(self.space.layout.numbers() ** 1.5) / 2
        nudge = _NUDGE * (self.space.largest(np.abs(u)) or 1.0) * unevenness
        for sign in (1, -1) if looks_nearby else ():
            with suppress(InputError):
                nearby = self._assembled(u + sign * nudge)
                for mine, its in (matrix.values, nearby.values), (matrix.diagonal, nearby.diagonal):
                    np.copyto(mine, its, where=~np.isfinite(mine))
            if self._is_finite(matrix):
                break
        self._move_to(u, with_slopes=False)
        for array in (matrix.values, matrix.diagonal):
            np.nan_to_num(array, copy=False, posinf=0.0, neginf=0.0)
        return replace(matrix, sums=matrix.row_sums())

    def energy(self, u: Reals) -> float:
        if self._energy is None:
            return np.nan
        self._move_to(u, with_slopes=False)
        return self.space.scalar(self._compiled_energy)

    def check_defined(self, u: Reals) -> None:
        self._move_to(u, with_slopes=False)
        if (place := self.space.first_place(~np.isfinite(self.residual(u)))) is not None:
            raise InputError(
                f"the form is NaN or infinite at the start, near {point_text(place)}. Check its "
                "data; if it is undefined for that u, start from another, or regularise it"
            )

    def _assembled(self, u: Reals) -> SparseMatrix:
        self._move_to(u, with_slopes=True)
        return self.space.matrices({"": [self._jacobian]}, prune=False)[""]

    def _is_finite(self, matrix: SparseMatrix) -> bool:
        return not self.space.layout.total(float(not np.isfinite(matrix.diagonal).all()))

    def _move_to(self, u: Reals, with_slopes: bool) -> None:
        self.space.layout.update(u)
        self._u.x.array[:] = u[: len(self.space.x)]

    @cached_property
    def _row_sums(self) -> Any:
        return self.space.compiled(applied_to_one(self.space, self._bilinear))

    @cached_property
    def _compiled_energy(self) -> Any:
        return self.space.compiled(self._energy)


@dataclass(frozen=True, eq=False, kw_only=True)
class FormOperator(Operator):
    """The form's residual + linear u - load. No part of it is known to be a gradient."""

    form: NonlinearForm
    linear: SparseMatrix | None = None
    symmetric: bool
    is_conservative: bool = False  # whether its forces are known to sum to those of the load

    @property
    def is_symmetric(self) -> bool:
        return self.symmetric

    def gradient(self, u: Reals) -> Reals:
        forces = self.form.residual(u)
        forces -= self.load
        return forces if self.linear is None else forces + self.linear @ u

    def jacobian(self, u: Reals) -> SparseMatrix:
        """Zero if a coefficient is undefined at u: an iterate is at fault then, not the data."""
        try:
            jacobian = self.form.jacobian(u, exact_sums=self.floating is not None)
        except InputError:
            jacobian = self.form.space.laplacian.scaled(0.0)
        return jacobian if self.linear is None else jacobian + self.linear

    def energy(self, u: Reals) -> float:
        linear = -self.load if self.linear is None else self.linear @ u / 2 - self.load
        return self.form.energy(u) + self.form.space.total(u * linear)


def derivative_of(form: Any, u: Any, direction: Any) -> Any:
    return ufl.algorithms.expand_derivatives(ufl.derivative(form, u, direction))


def with_constant(space: Lagrange, form: Any, function: Any, value: float) -> Any:
    """A linear form, with a constant for `function`. Its gradient is then zero without rounding."""
    result = ufl.algorithms.expand_derivatives(ufl.replace(form, {function: space.constant(value)}))
    return result if len(result.arguments()) == 1 else ufl.ZeroBaseForm((space.test,))


def applied_to_one(space: Lagrange, bilinear: Any) -> Any:
    """The form of the matrix's row sums."""
    return with_constant(space, bilinear, bilinear.arguments()[1], 1.0)
