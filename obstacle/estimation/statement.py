"""The continuous problem, as the error bound and the estimate need it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.enclosure.data import can_enclose
from obstacle.fem.batches import Batch, Frame, Points, applied, dot
from obstacle.fem.boundary import Places
from obstacle.fem.convection import component_fields
from obstacle.fem.diffusion import entry_fields
from obstacle.fem.energy import Law
from obstacle.fem.places import label
from obstacle.fem.quasilinear import depends_on_u
from obstacle.fem.sampling import Field
from obstacle.fem.space import Lagrange
from obstacle.mesh.data import Group
from obstacle.problem.model import Problem


class NoGuaranteeError(Exception):
    """Its message gives the reason. It is raised on all ranks."""


@dataclass(frozen=True)
class Terms:
    """The residual is (load - reaction u, v) - (flux, grad v), linearised at u."""

    diffusion: Reals
    reaction: Reals
    load: Reals
    flux: Reals | None = None  # None for diffusion times the gradient


# It takes u and its gradient at the points. A statement without a caveat needs neither.
type TermSampler = Callable[[Batch, Frame, Reals | None, Reals | None], Terms]


@dataclass(frozen=True)
class Coefficients:
    diffusion: list[Field]  # one for a scalar, or a tensor row by row
    reaction: Field
    load: Field


@dataclass(frozen=True)
class Statement:
    """A Field whose data is None stands for the function that its nodal values define."""

    terms: Callable[..., TermSampler]  # from the points, and `has_load`; collective
    valued: list[tuple[Group, Field]]  # where two meet, the first wins
    natural: list[tuple[Group, Field, Field]]  # with the flux and the Robin coefficient
    lower: Field
    upper: Field
    caveat: str | None  # why it is not a linear equation of diffusion and reaction
    is_constant: bool = False  # whether quadrature is sure to be exact for its matrix
    pressure: float = 0.0  # that of a prescribed volume
    coefficients: Coefficients | None = None  # a form has only its `terms`

    def fields(self) -> list[Field]:
        """All the data that are known one by one."""
        fields = [self.lower, self.upper, *(field for _, field in self.valued)]
        fields += [field for _, *pair in self.natural for field in pair]
        if (given := self.coefficients) is not None:
            fields += [*given.diffusion, given.reaction, given.load]
        return fields

    def sampled(self) -> list[str]:
        """The names of the data that cannot be enclosed."""
        names = [f.name for f in self.fields() if f.data is not None and not can_enclose(f.data)]
        return list(dict.fromkeys(["the form"] * (self.coefficients is None) + names))


def state(
    space: Lagrange, problem: Problem, places: Places, law: Law | None, pressure: float
) -> Statement:
    entries = problem.boundary
    valued = [
        (part, Field(f"the value on {label(place)!r}", entries[k].value))
        for (k, place, _), part in zip(places.valued, places.valued_parts, strict=True)
    ]
    natural = [
        (
            part,
            Field(f"the flux on {label(place)!r}", _or_zero(entries[k].flux)),
            Field(f"robin on {label(place)!r}", _or_zero(entries[k].robin)),
        )
        for k, place, part in places.natural
    ]
    caveats = {
        "the equation has convection": problem.convection is not None,
        "the energy is nonlinear": law is not None,
        "the coefficients depend on u": depends_on_u(
            problem.diffusion, problem.reaction, problem.load
        ),
        "a volume is prescribed": problem.volume is not None,
    }
    coefficients = problem.diffusion, problem.reaction, *(robin.data for *_, robin in natural)
    return Statement(
        partial(_terms, space, problem, law),
        valued,
        natural,
        Field("the lower bound", problem.lower, -np.inf),
        Field("the upper bound", problem.upper, np.inf),
        next((caveat for caveat, holds in caveats.items() if holds), None),
        all(map(_is_constant, coefficients)),
        pressure,
        Coefficients(
            entry_fields(space, problem.diffusion),
            Field("reaction", problem.reaction),
            Field("load", problem.load),
        ),
    )


def _or_zero(data: object) -> object:
    return 0.0 if data is None else data


def _is_constant(data: object) -> bool:
    """In each cell."""
    if isinstance(data, dict | tuple):
        return all(map(_is_constant, data.values() if isinstance(data, dict) else data))
    return isinstance(data, float)


def _terms(
    space: Lagrange, problem: Problem, law: Law | None, points: Points, has_load: bool = True
) -> TermSampler:
    entries = [points.sampler(field) for field in entry_fields(space, problem.diffusion)]
    reaction = points.sampler(Field("reaction", problem.reaction))
    load = points.sampler(Field("load", problem.load if has_load else 0.0))
    flow = [points.sampler(field) for field in component_fields(space, problem.convection)]

    def sample(batch: Batch, frame: Frame, u: Reals | None, slope: Reals | None) -> Terms:
        diffusion, density = [entry(batch, u) for entry in entries], load(batch, u)
        tensor, flux = frame.pulled_back(diffusion), None
        if law is not None and slope is not None:
            tensor, flux = _linearised(law, frame, diffusion[0], density, slope)
        for k, speed in enumerate(flow if slope is not None else ()):
            density = density - speed(batch) * dot(frame.gradients[:, k], np.asarray(slope))
        return Terms(tensor, reaction(batch, u), density, flux)

    return sample


def _linearised(
    law: Law, frame: Frame, diffusion: Reals, load: Reals, slope: Reals
) -> tuple[Reals, Reals]:
    """The Hessian and the flux of an energy."""
    gradient = applied(frame.metric, slope)
    square = law.flat + dot(gradient, slope)
    flux = diffusion * square ** (law.p / 2 - 1) * gradient
    if law.p > 2:  # a flat cell has no stiffness, but the slopes that its load would make have
        size = frame.measure ** (1 / len(slope))
        push = size * np.abs(load) / (8 * np.where(diffusion > 0, diffusion, np.inf))
        square = square + push ** (2 / (law.p - 1))
    along = (law.p - 2) / square * gradient[:, None] * gradient
    return diffusion * square ** (law.p / 2 - 1) * (frame.metric + along), flux
