"""The matrices of the equation, split into their symmetric and skew parts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from obstacle.backend import MPI, ufl
from obstacle.compiled import Reals
from obstacle.fem.boundary import Places, boundary_mass
from obstacle.fem.convection import Convection
from obstacle.fem.diffusion import Diffusion
from obstacle.fem.energy import GradientEnergy, Law
from obstacle.fem.floating import FloatingParts
from obstacle.fem.operators import EnergyOperator, LinearOperator, Operator
from obstacle.fem.sampling import Field
from obstacle.fem.space import Lagrange
from obstacle.multigrid.hierarchy import CONTRAST
from obstacle.multigrid.matrix import SparseMatrix, pruned
from obstacle.problem.model import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class Matrices:
    """The linear equation's matrix is stiffness + remainder + skew, all on one pattern."""

    stiffness: SparseMatrix  # diffusion, and the positive parts of the reaction and of robin
    remainder: SparseMatrix | None = None  # symmetric: their negative parts, some of convection
    skew: SparseMatrix | None = None  # the rest of convection
    lower_order: SparseMatrix | None = None  # for an energy: the symmetric part without diffusion
    mass: SparseMatrix | None = None  # only for the paper's inner product
    # For a nonlinear equation, what makes its operator from the keywords of `Operator`.
    nonlinear: Callable[..., Operator] | None = None
    is_lipschitz: bool = True  # whether the matrices bound its derivative
    absorption: Reals | None = None  # the exact row sums of the whole: the reaction and robin
    has_negative_reaction: bool = False
    is_callers_form: bool = False  # if so, the reaction is only read off the row sums
    laplacian: tuple[SparseMatrix, float]  # the Gram matrix of gradients, and a factor to it
    least_diffusion: float
    # The least and greatest diffusion around each node; none if it varies too little to jump.
    diffusion_range: tuple[Reals, ...]
    is_anisotropic: bool = False
    is_near_laplacian: bool  # whether it is known to lie a modest factor above least_diffusion's
    test: Any  # the test function of the load
    notes: tuple[str, ...] = ()

    def operator(self, load: Reals, floating: FloatingParts | None) -> Operator:
        terms: dict[str, Any] = {"skew": self.skew, "absorption": self.absorption}
        terms |= {"load": load, "floating": floating}
        if self.nonlinear is not None:
            return self.nonlinear(**terms)
        return LinearOperator(matrix=self._symmetric, **terms)

    @cached_property
    def _symmetric(self) -> SparseMatrix:
        return self.stiffness + self.remainder if self.remainder else self.stiffness


def assemble_matrices(
    space: Lagrange, problem: Problem, places: Places, law: Law | None, inertia: float
) -> Matrices:
    """`law` is that of a nonlinear energy. A time step adds inertia times the capacity to the
    reaction."""
    u, v, dx = space.trial, space.test, space.dx
    diffusion = Diffusion.sampled(space, problem.diffusion)
    reaction = space.sample(Field("reaction", problem.reaction))
    if inertia:
        reaction = reaction + inertia * sampled_capacity(space, problem)
    flow = Convection.sampled(space, problem.convection)
    has_positive, has_negative = space.largest(reaction) > 0, space.largest(-reaction) > 0
    c = space.coefficient(reaction) if has_positive or has_negative else None
    tension = 1.0 if law is None else law.tension(law.slope)

    positive, rest = (robin_terms(space, problem, places, sign) for sign in (1.0, -1.0))
    robin = [_row_sums(space, terms) for terms in (positive, rest)]
    sums = {"stiffness": robin[0], "lower_order": robin[0] + robin[1]}
    if has_positive:
        part = space.coefficient(np.maximum(reaction, 0.0))
        positive.append(part * u * v * dx)
        sums["stiffness"] = robin[0] + space.functional(part * v * dx)
    if has_negative:
        rest.append(space.coefficient(np.minimum(reaction, 0.0)) * u * v * dx)
    # Every rank has the same matrices, though some may have no part of a Robin boundary.
    has_robin, is_tensor = bool(places.fields(problem, "robin")), len(diffusion.entries) > 1
    further = (c, flow, law, has_robin or is_tensor or problem.method == "paper" or None)
    quick = space.quick_stiffness(diffusion.least) if all(t is None for t in further) else None
    forms: dict[str, list[Any]] = {}
    if quick is None:
        a = diffusion.coefficient if tension == 1 else space.coefficient(tension * diffusion.least)
        forms["stiffness"] = [ufl.inner(a * ufl.grad(u), ufl.grad(v)) * dx, *positive]
    test = v
    notes: tuple[str, ...] = ()
    if flow is not None:
        forward, backward = flow.derivative(u) * v, flow.derivative(v) * u
        along = tension * diffusion.along(flow.components)
        if problem.stabilisation == "supg":
            tau = space.coefficient(flow.time_scale(along))
            test = v + tau * flow.derivative(v)
            curved = None if law is not None or space.degree == 1 else a
            forward += tau * flow.strong_form(u, curved, c) * flow.derivative(v)
            backward += tau * flow.strong_form(v, curved, c) * flow.derivative(u)
        else:
            notes = flow.notes(along)
        forms["skew"] = [0.5 * (forward - backward) * dx]
        rest.append(0.5 * (forward + backward) * dx)
    has_negative = has_negative or space.largest(-robin[1]) > 0
    if has_negative or flow is not None:
        forms["remainder"] = rest
    if law is not None and ("remainder" in forms or has_positive or has_robin):
        forms["lower_order"] = rest + positive
    if problem.method == "paper":
        forms["mass"] = [u * v * dx]
    matrices = space.matrices(forms, prune=law is None) if quick is None else {"stiffness": quick}

    if c is not None:
        sums["lower_order"] += space.functional(c * test * dx)
    absorption = sums["lower_order"] if c is not None or has_robin else None
    if flow is not None:
        sums["skew"] = matrices["skew"].row_sums()
        sums["lower_order"] = sums["lower_order"] - sums["skew"]
    if "remainder" in forms:
        sums["remainder"] = sums["lower_order"] - sums["stiffness"]
    matrices = {name: replace(matrix, sums=sums.get(name)) for name, matrix in matrices.items()}

    least, stiffness = -tension * space.largest(-diffusion.least), matrices["stiffness"]
    laplacian = stiffness, 1 / least
    if has_positive or has_robin or is_tensor or isinstance(diffusion.least, np.ndarray):
        laplacian = space.quick_stiffness(1.0) or pruned([space.laplacian])[0], 1.0
    nonlinear = None
    if law is not None:
        energy = cache(partial(GradientEnergy.on, space, diffusion.least, stiffness, law))
        nonlinear = partial(
            EnergyOperator, make_energy=energy, lower_order=matrices.get("lower_order")
        )
    diffusion_range = _range_at_nodes(space, tension * diffusion.greatest)
    is_anisotropic = diffusion.is_anisotropic
    return Matrices(
        **matrices,
        nonlinear=nonlinear,
        is_lipschitz=law is None or law.is_area,
        absorption=absorption,
        has_negative_reaction=has_negative,
        is_callers_form=False,
        laplacian=laplacian,
        least_diffusion=least,
        diffusion_range=diffusion_range,
        is_anisotropic=is_anisotropic,
        is_near_laplacian=not is_anisotropic
        and tension * space.largest(diffusion.greatest) <= CONTRAST * least,
        test=test,
        notes=notes,
    )


def sampled_capacity(space: Lagrange, problem: Problem) -> float | Reals:
    assert problem.time is not None
    return space.sample(Field("the capacity", problem.time.capacity, need="zero or positive"))


def robin_terms(space: Lagrange, problem: Problem, places: Places, sign: float) -> list[Any]:
    """This rank's terms of robin u v, where robin has this sign."""
    fields = places.fields(problem, "robin")
    return [term for field, part in fields for term in boundary_mass(space, field, part, sign)]


def _row_sums(space: Lagrange, terms: list[Any]) -> Reals:
    """Of `robin_terms`."""
    shares = np.zeros(len(space.x))
    for nodes, blocks in (term for term in terms if isinstance(term, tuple)):
        np.add.at(shares, nodes, blocks.sum(axis=2))
    sums = space.collected(shares)
    for form in (term for term in terms if not isinstance(term, tuple)):
        sums += space.functional(ufl.replace(form, {space.trial: space.constant(1.0)}))
    return sums


def _range_at_nodes(space: Lagrange, diffusion: float | Reals) -> tuple[Reals, ...]:
    if space.largest(diffusion) <= -CONTRAST * space.largest(-diffusion):
        return ()
    ends = []
    for sign in (-1.0, 1.0):
        in_cells = (sign * np.asarray(diffusion)).max(axis=1)
        local = np.full(space.layout.size, -np.inf)
        for nodes in space.V.dofmap.list[: len(in_cells)].T:
            np.maximum.at(local, nodes, in_cells)
        space.layout.agree(local, MPI.MAX)
        ends.append(sign * local)
    return tuple(ends)
