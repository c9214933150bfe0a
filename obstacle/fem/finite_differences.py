"""The Jacobian of an assembled residual by finite differences, a group of columns at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from obstacle.compiled import Reals
from obstacle.mesh.layout import Numbers
from obstacle.multigrid.matrix import SparseMatrix

_STEP = 1e-7  # of the heights: about the square root of the precision
_NOISE = 1e-7  # of the magnitudes in a row: the most that rounding adds to such a quotient
_MISMATCH = 1e-4  # of the magnitudes in a row, far more than a difference quotient errs by


class FiniteDifferences:
    """Checks a matrix that should be the Jacobian of `residual`, and replaces it if it is not."""

    def __init__(self, residual: Callable[[Reals], Reals]) -> None:
        self._residual = residual
        self._colours: Numbers | None = None
        self.found_mismatch = False  # at the last check

    def checked(self, jacobian: SparseMatrix, u: Reals) -> SparseMatrix:
        """`jacobian` has an entry for each pair of nodes that the residual couples."""
        layout, magnitudes = jacobian.layout, absolute_row_sums(jacobian)
        at_u, stiffest = self._residual(u), layout.greatest(magnitudes.max(initial=0.0))
        deflection = layout.greatest(np.abs(at_u).max(initial=0.0)) / stiffest if stiffest else 0.0
        step = _STEP * (max(layout.greatest(np.abs(u).max(initial=0.0)), deflection) or 1.0)

        def derivative(direction: Reals) -> Reals:
            return (self._residual(u + step * direction) - at_u) / step

        direction = np.random.default_rng(layout.comm.rank).random(layout.size)
        differs = np.abs(derivative(direction) - jacobian @ direction) > _MISMATCH * magnitudes
        self.found_mismatch = bool(layout.total(float(differs.any())))
        return self._by_columns(jacobian, derivative) if self.found_mismatch else jacobian

    def _by_columns(
        self, jacobian: SparseMatrix, derivative: Callable[[Reals], Reals]
    ) -> SparseMatrix:
        """What the quotients cannot tell from the given entries and row sums stays as it is.

        Their rounding would otherwise tie a very stiff region to its place. An entry also stays if
        the step leaves the residual's domain.
        """
        if self._colours is None:
            self._colours = colour_columns(jacobian)
        colours, rows = self._colours, jacobian.rows()
        values, diagonal = jacobian.values.copy(), jacobian.diagonal.copy()
        last_colour = round(jacobian.layout.greatest(float(colours.max(initial=-1))))
        for colour in range(last_colour + 1):
            is_moved = colours == colour
            change = derivative(is_moved.astype(float))
            is_finite = np.isfinite(change)
            entries = is_moved[jacobian.columns] & is_finite[rows]
            values[entries] = change[rows[entries]]
            np.copyto(diagonal, change, where=is_moved & is_finite)
        quotients = replace(jacobian, values=values, diagonal=diagonal, sums=None)

        noise = _NOISE * absolute_row_sums(quotients)
        sums, given_sums = quotients.row_sums(), jacobian.row_sums()
        sums = np.where(np.abs(sums - given_sums) <= noise, given_sums, sums)
        values = np.where(np.abs(values - jacobian.values) <= noise[rows], jacobian.values, values)
        diagonal = sums - np.bincount(rows, values, minlength=sums.size)
        return replace(jacobian, values=values, diagonal=diagonal, sums=sums)


def absolute_row_sums(matrix: SparseMatrix) -> Reals:
    values, diagonal = np.abs(matrix.values), np.abs(matrix.diagonal)
    return replace(matrix, values=values, diagonal=diagonal, sums=None).row_sums()


def colour_columns(matrix: SparseMatrix) -> Numbers:
    """A colour for each node, such that no row has entries in two columns of one colour.

    Each colour takes the nodes of highest random priority within two steps, again and again until
    every node without a colour is that near to one of them (Luby's method).
    """
    layout, rows = matrix.layout, matrix.rows()

    def greatest_within_two_steps(x: Reals) -> Reals:
        for _ in range(2):
            around = x.copy()
            np.maximum.at(around, rows, x[matrix.columns])
            layout.update(x := around)
        return x

    # Random, but different at any two nodes: the global number breaks ties.
    random = np.random.default_rng(layout.comm.rank).integers(1, 10**5, layout.size)
    priorities = (random * layout.unknowns + layout.numbers()).astype(float)
    layout.update(priorities)
    colours, colour = np.full(layout.size, -1), 0
    while layout.total(float((is_candidate := colours < 0).any())):
        while layout.total(float(is_candidate.any())):
            highest = greatest_within_two_steps(priorities * is_candidate)
            is_chosen = is_candidate & (priorities == highest)
            colours[is_chosen] = colour
            is_candidate &= greatest_within_two_steps(is_chosen.astype(float)) == 0
        colour += 1
    return colours
