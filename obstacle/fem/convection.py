"""The flow of an equation: its velocity, its cell Peclet numbers, and streamline upwinding."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from obstacle.backend import ufl
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.fem.sampling import Field, is_ufl
from obstacle.fem.space import Lagrange
from obstacle.mesh.geometry import cell_count, chunks
from obstacle.problem.model import Data


@dataclass(frozen=True)
class Convection:
    space: Lagrange
    components: list[float | Reals]  # samples, one for each axis

    @classmethod
    def sampled(cls, space: Lagrange, data: Data) -> Convection | None:
        """None where the velocity is absent or zero."""
        if data is None:
            return None
        samples = [space.sample(field) for field in component_fields(space, data)]
        is_zero = max(space.largest(np.abs(sample)) for sample in samples) == 0
        return None if is_zero else cls(space, samples)

    def derivative(self, u: Any) -> Any:
        """convection . grad u, in UFL."""
        return ufl.dot(self._velocity, ufl.grad(u))

    def strong_form(self, u: Any, diffusion: Any, reaction: Any) -> Any:
        """The equation's left side inside a cell, without the terms whose coefficient is None."""
        terms = self.derivative(u)
        if diffusion is not None:
            terms -= self.curvature(u, diffusion)
        return terms if reaction is None else terms + reaction * u

    @staticmethod
    def curvature(u: Any, diffusion: Any) -> Any:
        """div(diffusion grad u) without the diffusion's gradient, which samples do not have."""
        if diffusion.ufl_shape:
            return ufl.inner(diffusion, ufl.grad(ufl.grad(u)))
        return diffusion * ufl.div(ufl.grad(u))

    def time_scale(self, diffusion: float | Reals) -> Reals:
        """SUPG's h (coth Pe - 1/Pe) / (2 |b|), which is exact at the nodes in one dimension."""
        peclet = self._sweeps() / (2 * diffusion)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.where(peclet < 1e-3, peclet / 3, 1 / np.tanh(peclet) - 1 / peclet)
            tau = np.where(peclet > 0, peclet * diffusion * share / self._square, 0.0)
        return np.broadcast_to(tau, (len(tau), len(self.space.points)))

    def notes(self, diffusion: float | Reals) -> tuple[str, ...]:
        """A warning if the mesh is too coarse for the flow, in more than a few marginal cells."""
        sweeps, space = self._sweeps(), self.space
        peclet = sweeps.mean(axis=1) / (2 * np.atleast_2d(diffusion).mean(axis=1))
        worst = space.largest(peclet)
        if worst <= 2 and space.total(peclet > 1) <= 0.01 * space.layout.total(peclet.size):
            return ()
        return (
            f"the cell Peclet number reaches {worst:.3g}, and above 1 the solution can oscillate "
            'near its layers. Set equation.stabilisation = "supg", or refine the mesh',
        )

    @cached_property
    def _velocity(self) -> Any:
        return ufl.as_vector([self.space.coefficient(sample) for sample in self.components])

    @property
    def _square(self) -> Any:
        return sum(np.square(b) for b in self.components)

    def _sweeps(self) -> Reals:
        """|b| h (cell, point), where h is the cell's extent along the flow, over the degree."""
        mesh, count = self.space.mesh, cell_count(self.space.mesh)
        x, cells = mesh.geometry.x, mesh.geometry.dofmaps[0]
        points = max(np.atleast_2d(b).shape[1] for b in self.components)
        velocity = [np.broadcast_to(b, (count, points)) for b in self.components]
        sweeps = np.empty((count, points))
        for part in chunks(count, points):
            heights = [
                sum(b[part] * x[nodes, k, None] for k, b in enumerate(velocity))
                for nodes in cells[part].T
            ]
            sweeps[part] = np.ptp(heights, axis=0)
        return sweeps / self.space.degree


def component_fields(space: Lagrange, data: Data) -> list[Field]:
    """Of a velocity, or none."""
    if data is None:
        return []
    gdim = space.mesh.geometry.dim
    if is_ufl(data):
        data = [data[k] for k in range(data.ufl_shape[0])]
    elif callable(data):
        data = [_component(data, k, gdim) for k in range(gdim)]
    if len(data) != gdim:
        raise InputError(f"convection has {len(data)} component(s), but the mesh has {gdim}")
    return [Field(f"convection[{k}]", b) for k, b in enumerate(data)]


def _component(function: Any, axis: int, gdim: int) -> Any:
    def component(x: Reals) -> Any:
        rows = function(x)
        if gdim == 1 and np.shape(rows[0]) == () and len(rows) == x.shape[1]:
            return rows
        if not gdim <= len(rows) <= 3:
            raise InputError(f"the function must return {gdim} components, not {len(rows)}")
        return rows[axis]

    return component
