"""The gradients of the energies, as functionals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from obstacle.backend import dolfinx, ufl
from obstacle.compiled import Indices, Reals, kernel, row_product
from obstacle.fem.forms import compile_form
from obstacle.fem.operators import Operators
from obstacle.fem.space import Lagrange
from obstacle.multigrid.matrix import Matrix


@dataclass(frozen=True)
class Quadratic:
    """u' K u / 2 - load' u, with K taken in differences and `row_sums`.

    Differences keep rounding in proportion to the slope of u. Otherwise it follows u itself, and
    in a region a million times stiffer than the rest it swamps the residual.
    """

    matrix: Matrix
    row_sums: Reals
    load: Reals

    def gradient(self, u: Reals) -> Reals:
        self.matrix.layout.update_neighbours(u)
        gradient = np.empty_like(u)
        _gradient(*self.matrix.csr, self.row_sums, self.load, u, gradient)
        return gradient

    def value(self, u: Reals) -> float:
        return float(self.matrix.layout.total(u @ (self.gradient(u) - self.load))) / 2


class AreaExcess:
    """The minimal-surface energy less the Dirichlet energy, which `Quadratic` has."""

    def __init__(self, space: Lagrange, operators: Operators) -> None:
        self._space, self._u = space, dolfinx.fem.Function(space.V)
        slope, a, dx = ufl.grad(self._u), operators.diffusion, space.dx
        square = ufl.inner(slope, slope)
        stretch = ufl.sqrt(1 + square)
        forms = (
            a * (1 / stretch - 1) * ufl.inner(slope, ufl.grad(space.test)) * dx,
            a * (stretch - square / 2) * dx,
        )
        self._gradient, self._value = (compile_form(space.comm, form) for form in forms)

    def gradient(self, u: Reals) -> Reals:
        self._set(u)
        return self._space.assemble(self._gradient)

    def value(self, u: Reals) -> float:
        self._set(u)
        return float(self._space.layout.total(dolfinx.fem.assemble_scalar(self._value)))

    def _set(self, u: Reals) -> None:
        self._space.layout.update(u)
        self._u.x.array[:] = u[: self._u.x.array.size]


@kernel
def _gradient(
    starts: Indices,
    columns: Indices,
    values: Reals,
    row_sums: Reals,
    load: Reals,
    u: Reals,
    gradient: Reals,
) -> None:
    owned = starts.size - 1
    for i in range(owned):
        differences = row_product(starts, columns, values, i, u, u[i])
        gradient[i] = differences + row_sums[i] * u[i] - load[i]
    gradient[owned:] = 0.0
