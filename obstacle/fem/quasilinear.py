"""A problem whose diffusion, reaction or load depends on u, as a nonlinear form."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from obstacle.backend import dolfinx, ufl
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.fem.boundary import Places
from obstacle.fem.convection import Convection
from obstacle.fem.diffusion import Diffusion, as_coefficient, entry_fields
from obstacle.fem.energy import Law
from obstacle.fem.matrices import Matrices, robin_terms, sampled_capacity
from obstacle.fem.nonlinear import NonlinearForm, derivative_of
from obstacle.fem.sampling import Field
from obstacle.fem.space import Lagrange
from obstacle.fem.splitting import split_nonlinear
from obstacle.multigrid.bounds import Bounds
from obstacle.problem.model import Problem
from obstacle.problem.variables import variables


def depends_on_u(*data: Any) -> bool:
    return "u" in variables(data)


class _Coefficient:
    """In UFL, its value and its slope in u at the quadrature points, about the point `anchor`.

    So UFL can differentiate a formula that it never sees.
    """

    def __init__(self, space: Lagrange, field: Field, u: Any, anchor: Any) -> None:
        self._space, self.field, self.varies = space, field, depends_on_u(field.data)
        if not self.varies:
            self.expression = space.coefficient(space.sample(field))
            return
        empty = np.zeros((0, len(space.points)))
        self._value, self._slope = space.coefficient(empty), space.coefficient(empty)
        self.expression = self._value + self._slope * (u - anchor)

    def move_to(self, u: Reals, values: float | Reals, step: Reals | None) -> None:
        """`values` are those at u. With a `step`, the slope is a difference quotient over it."""
        self._space.fill(self._value, values)
        if step is not None:
            try:
                slope = (self._space.sample(replace(self.field, u=u + step)) - values) / step
            except InputError:
                slope = np.zeros_like(u)
            self._space.fill(self._slope, slope)


class _QuasilinearForm(NonlinearForm):
    notes: tuple[str, ...] = ()

    def __init__(
        self, space: Lagrange, problem: Problem, law: Law | None, inertia: float, start: Reals
    ) -> None:
        u, self._anchor = (dolfinx.fem.Function(space.V) for _ in range(2))
        self._diffusion = problem.diffusion if depends_on_u(problem.diffusion) else None
        heights = None if self._diffusion is None else space.at_points(start)
        diffusion = Diffusion.sampled(space, problem.diffusion, heights)
        a, self._entries = diffusion.coefficient, []
        if self._diffusion is not None:
            fields = entry_fields(space, problem.diffusion)
            self._entries = [_Coefficient(space, field, u, self._anchor) for field in fields]
            a = as_coefficient([entry.expression for entry in self._entries])
        load = problem.load if depends_on_u(problem.load) else 0.0  # any other is in `Conditions`
        fields = [Field("reaction", problem.reaction), Field("load", load)]
        self._sources = [_Coefficient(space, field, u, self._anchor) for field in fields]
        c, f = (source.expression for source in self._sources)
        if inertia:
            c += space.coefficient(inertia * sampled_capacity(space, problem))

        flux = a * ufl.grad(u)
        density = ufl.dot(flux, ufl.grad(u)) / 2
        if law is not None:
            p, square = space.constant(law.p), space.constant(law.regularisation**2)
            square += ufl.dot(ufl.grad(u), ufl.grad(u))
            flux, density = square ** (p / 2 - 1) * flux, a * square ** (p / 2) / p
        v, rest, self.test = space.test, c * u - f, space.test
        residual = ufl.dot(flux, ufl.grad(v))
        if (flow := Convection.sampled(space, problem.convection)) is not None:
            rest += flow.derivative(u)
            along = np.maximum(diffusion.along(flow.components), 1e-100)
            if problem.stabilisation == "supg":  # with the diffusion at the start
                self.test = v + space.coefficient(flow.time_scale(along)) * flow.derivative(v)
                if law is None and space.degree > 1:
                    residual -= flow.curvature(u, a) * (self.test - v)
            elif self._diffusion is None:
                self.notes = flow.notes(along)
        residual = (residual + rest * self.test) * space.dx
        energy = (density + c * u * u / 2 - f * u) * space.dx
        super().__init__(space, residual, derivative_of(residual, u, space.trial), u, energy)

    def _move_to(self, u: Reals, with_slopes: bool) -> None:
        super()._move_to(u, with_slopes)
        space, heights, step = self.space, self.space.at_points(u), None
        self._anchor.x.array[:] = self._u.x.array
        if with_slopes:  # towards the middle of u's range, where the formulas are defined
            high, low = space.largest(u), -space.largest(-u)
            size = max(1e-7 * (high - low), 1e-9 * max(abs(high), abs(low))) or 1e-7
            step = np.where(heights > (low + high) / 2, -size, size)
        if self._diffusion is not None:
            samples = Diffusion.sampled(space, self._diffusion, heights).entries
            for entry, values in zip(self._entries, samples, strict=True):
                if entry.varies:
                    entry.move_to(heights, values, step)
        for source in self._sources:
            if source.varies:
                source.move_to(heights, space.sample(replace(source.field, u=heights)), step)


def _is_zero(data: Any) -> bool:
    return isinstance(data, float) and data == 0


def quasilinear_matrices(
    space: Lagrange,
    problem: Problem,
    places: Places,
    law: Law | None,
    inertia: float,
    start: Reals,
    bounds: Bounds,
) -> Matrices:
    """As `assemble_matrices`, for a `start` within the `bounds`."""
    form = _QuasilinearForm(space, problem, law, inertia, start)
    robin = None
    if places.fields(problem, "robin"):
        terms = [term for sign in (1, -1) for term in robin_terms(space, problem, places, sign)]
        robin = space.matrices({"": terms}, prune=False)[""]
        robin = replace(robin, sums=robin.row_sums())
    is_symmetric = problem.convection is None and not depends_on_u(problem.diffusion)
    matrices = split_nonlinear(form, start, bounds, robin, is_symmetric)
    has_sources = not _is_zero(problem.reaction) or depends_on_u(problem.load) or inertia or robin
    is_conservative = problem.convection is None and not has_sources
    assert matrices.nonlinear is not None
    make = partial(matrices.nonlinear, is_conservative=is_conservative)
    return replace(matrices, nonlinear=make, test=form.test, notes=form.notes)
