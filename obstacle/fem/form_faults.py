"""Naming what is wrong with a caller's linear form, from its matrix."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from obstacle.backend import ufl
from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.fem.sampling import point_text
from obstacle.fem.space import Lagrange
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.matrix import SparseMatrix


def check_finite(space: Lagrange, values: Reals, name: str = "the form") -> None:
    if (place := space.first_place(~np.isfinite(values))) is not None:
        raise InputError(f"{name} is NaN or infinite near {point_text(place)}")


class MatrixFaults:
    """Of the `bilinear` form's `matrix`, in whose rows the absolute values have these sums."""

    def __init__(
        self, space: Lagrange, bilinear: Any, matrix: SparseMatrix, row_magnitudes: Reals
    ) -> None:
        owned = space.layout.owned
        self._space, self._bilinear = space, bilinear
        self._is_negative = matrix.diagonal[:owned] < 0
        self._is_empty = row_magnitudes[:owned] == 0

    def check(self, load: Reals, start: Reals, bounds: Bounds, dirichlet: Flags) -> None:
        """Refuse the wrong sign, and a node that nothing holds.

        Between two finite bounds there is always a solution, so only the diffusion counts there.
        """
        owned = self._space.layout.owned
        inside, load, start = ~dirichlet[:owned], load[:owned], start[:owned]
        lower = -np.inf if bounds.lower is None else bounds.lower[:owned]
        upper = np.inf if bounds.upper is None else bounds.upper[:owned]
        is_open = inside & ~(np.isfinite(lower) & np.isfinite(upper))
        if self._is_most(self._is_negative, inside):
            diffusion = self._diffusion_diagonal
            is_only_reaction = self._is_negative & (diffusion == 0)
            if self._is_most((diffusion < 0) | (is_only_reaction & is_open), inside):
                raise InputError(
                    "the form's matrix has a negative diagonal. The sign matters in an inequality: "
                    "write F with +inner(grad(u), grad(v)) * dx, so that a lower bound's force is "
                    "positive"
                )
        if not self._space.total(self._is_empty & is_open):
            return
        # The equation of such a node lacks u. It is met if the node already rests on a bound.
        rests = ((start == lower) & (load <= 0)) | ((start == upper) & (load >= 0))
        if (place := self._space.first_place(self._is_empty & is_open & ~rests)) is not None:
            raise InputError(
                f"the form has no diffusion and no positive reaction at {point_text(place)}, so it "
                "does not hold u there. Add a term, or a boundary condition"
            )

    def _is_most(self, marked: Flags, nodes: Flags) -> bool:
        return self._space.total(marked & nodes) > self._space.total(~marked & nodes)

    @cached_property
    def _diffusion_diagonal(self) -> Reals:
        """Of the terms in which both the test and the trial function are differentiated."""
        space, arguments = self._space, self._bilinear.arguments()
        only_gradients = {ufl.grad(argument): ufl.grad(argument) for argument in arguments}
        only_gradients |= dict.fromkeys(arguments, ufl.zero())
        diffusion = ufl.replace(self._bilinear, only_gradients)
        if len(diffusion.arguments()) != 2:
            return np.zeros(space.layout.owned)
        return space.matrices({"": [diffusion]}, prune=False)[""].diagonal[: space.layout.owned]
