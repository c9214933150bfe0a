"""The equation as an operator from vectors to functionals: its value, derivative and energy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from obstacle.compiled import Indices, Reals, kernel, row_product
from obstacle.fem.energy import GradientEnergy
from obstacle.fem.floating import FloatingParts
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.multigrid.transfer import Transfer


@dataclass(frozen=True, eq=False, kw_only=True)
class Operator:
    """u -> gradient(u) + skew u, where `gradient` is that of an energy with the load in it."""

    load: Reals
    skew: SparseMatrix | None = None
    absorption: Reals | None = None  # what a height of one adds to the value; None for nothing
    floating: FloatingParts | None = None

    @property
    def is_symmetric(self) -> bool:
        """Whether its derivative is."""
        return self.skew is None

    def __call__(self, u: Reals) -> Reals:
        """At a solution, the forces of the supports and the constraints."""
        forces = self.gradient(u)
        if self.skew is not None:
            forces += self.skew @ u
        return forces

    def gradient(self, u: Reals) -> Reals:
        forces = self._gradient(u)
        if self.floating is not None and self.skew is None:
            # Only a faint reaction may resist a constant, and rounding would then decide its size.
            absorbed = 0.0 if self.absorption is None else self.floating.sums(self.absorption * u)
            self.floating.set_sums(forces, absorbed - self._net_loads, self._shares)
        return forces

    def jacobian(self, u: Reals) -> SparseMatrix:
        """The derivative at u. Its pattern is the same for every u."""
        raise NotImplementedError

    def energy(self, u: Reals) -> float:
        """With convection, which has no energy, that of the equation's symmetric part."""
        raise NotImplementedError

    def measured_from(self, datum: float) -> Self:
        """The operator of u - datum."""
        if self.absorption is None or not datum:
            return self
        return replace(self, load=self.load - datum * self.absorption)

    def _gradient(self, u: Reals) -> Reals:
        raise NotImplementedError

    @cached_property
    def _shares(self) -> Reals:
        assert self.floating is not None
        return self.floating.shares(self.absorption)

    @cached_property
    def _net_loads(self) -> Reals:
        assert self.floating is not None
        return self.floating.net_loads(self.load, self.absorption)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearOperator(Operator):
    """(matrix + skew) u - load. The matrix has its row sums.

    It is symmetric, except on a coarse level of convection, where nothing needs the split.
    """

    matrix: SparseMatrix

    @cached_property
    def derivative(self) -> SparseMatrix:
        return add_skew(self.matrix, self)

    def jacobian(self, u: Reals) -> SparseMatrix:
        return self.derivative

    def energy(self, u: Reals) -> float:
        return float(self.matrix.layout.total(u @ (self._gradient(u) - self.load))) / 2

    def _gradient(self, u: Reals) -> Reals:
        self.matrix.layout.update_neighbours(u)
        gradient = np.empty_like(u)
        _residual(*self.matrix.csr, self.matrix.row_sums(), self.load, u, gradient)
        return gradient


@dataclass(frozen=True, eq=False, kw_only=True)
class EnergyOperator(Operator):
    """The gradient of a `GradientEnergy` + (lower_order + skew) u - load."""

    make_energy: Callable[[], GradientEnergy]  # called at first use
    lower_order: SparseMatrix | None = None  # symmetric

    @property
    def gradient_energy(self) -> GradientEnergy:
        return self.make_energy()

    def derivative(self, u: Reals, fluxes: Reals, blur: float = 0.0) -> SparseMatrix:
        """See `GradientEnergy.hessian`."""
        hessian = self.gradient_energy.hessian(u, fluxes, blur)
        return add_skew(hessian if self.lower_order is None else hessian + self.lower_order, self)

    def jacobian(self, u: Reals) -> SparseMatrix:
        fluxes = self.gradient_energy.no_fluxes()
        self.gradient_energy.update_fluxes(fluxes, u, u)
        return self.derivative(u, fluxes)

    def energy(self, u: Reals) -> float:
        linear = -self.load if self.lower_order is None else self.lower_order @ u / 2 - self.load
        return self.gradient_energy.value(u) + float(
            self.gradient_energy.pattern.layout.total(u @ linear)
        )

    def coarsened(self, transfer: Transfer) -> EnergyOperator:
        energy = self.gradient_energy.coarsened(transfer)
        return EnergyOperator(
            make_energy=lambda: energy,
            load=transfer.restrict(self.load),
            lower_order=self.lower_order and transfer.project(self.lower_order),
            skew=self.skew and transfer.project(self.skew),
            absorption=None if self.absorption is None else transfer.restrict(self.absorption),
        )

    def sinks_along(self, direction: Reals) -> bool:
        """Whether a minimal surface's energy falls for ever along `direction`, from any start."""
        total = self.gradient_energy.pattern.layout.total
        resisted = self.absorption is not None and total(np.abs(self.absorption) @ direction**2) > 0
        if resisted or self.skew is not None:
            return False
        growth = self.gradient_energy.total_variation(direction)
        return 0 < growth <= (1 + 1e-12) * float(total(self.load @ direction))

    def _gradient(self, u: Reals) -> Reals:
        gradient = self.gradient_energy.gradient(u)
        gradient -= self.load
        if self.lower_order is not None:
            gradient += self.lower_order @ u
        return gradient


def add_skew(symmetric: SparseMatrix, operator: Operator) -> SparseMatrix:
    """With row sums that are free of the rounding in the two parts' own."""
    if operator.skew is None:
        return symmetric
    sums = np.zeros_like(operator.load) if operator.absorption is None else operator.absorption
    return replace(symmetric + operator.skew, sums=sums)


@kernel
def _residual(
    starts: Indices, columns: Indices, values: Reals, sums: Reals, load: Reals, u: Reals, out: Reals
) -> None:
    owned = starts.size - 1
    for i in range(owned):
        out[i] = row_product(starts, columns, values, i, u, u[i]) + sums[i] * u[i] - load[i]
    out[owned:] = 0.0
