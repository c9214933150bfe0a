"""The matrices of the equation, split into their symmetric and skew parts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from obstacle.backend import MPI, ufl
from obstacle.compiled import Reals
from obstacle.fem.area import Area
from obstacle.fem.convection import Convection
from obstacle.fem.floating import FloatingParts
from obstacle.fem.operators import LinearOperator, MinimalSurface, Operator
from obstacle.fem.sampling import Field
from obstacle.fem.space import Lagrange
from obstacle.multigrid.hierarchy import CONTRAST
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.problem.model import Problem


@dataclass(frozen=True, eq=False)
class Matrices:
    """The linear equation's matrix is stiffness + remainder + skew, all on one pattern."""

    stiffness: SparseMatrix  # diffusion and the positive part of the reaction
    remainder: SparseMatrix | None  # symmetric, of any sign: negative reaction, part of convection
    skew: SparseMatrix | None  # the rest of convection
    lower_order: SparseMatrix | None  # for a minimal surface: the symmetric part without diffusion
    mass: SparseMatrix | None  # only for the paper's inner product
    area: Callable[[], Area] | None  # which takes the place of diffusion in a minimal surface
    absorption: Reals | None  # the exact row sums of the whole, which come from the reaction alone
    has_negative_reaction: bool
    laplacian: tuple[SparseMatrix, float]  # the Gram matrix of gradients, and a factor to it
    least_diffusion: float
    # The least and greatest diffusion around each node; none if it varies too little to jump.
    diffusion_range: tuple[Reals, ...]
    test: Any  # the test function of the load
    notes: tuple[str, ...]

    def operator(self, load: Reals, floating: FloatingParts | None) -> Operator:
        terms: dict[str, Any] = {"skew": self.skew, "absorption": self.absorption}
        terms |= {"load": load, "floating": floating}
        if self.area is not None:
            return MinimalSurface(make_area=self.area, lower_order=self.lower_order, **terms)
        rest = self.remainder
        return LinearOperator(matrix=self.stiffness + rest if rest else self.stiffness, **terms)


def assemble_matrices(space: Lagrange, problem: Problem) -> Matrices:
    u, v, dx = space.trial, space.test, space.dx
    is_area = problem.energy == "minimal-surface"
    diffusion, reaction = (
        _diffusion(space, problem),
        space.sample(Field("reaction", problem.reaction)),
    )
    a, flow = space.coefficient(diffusion), Convection.sampled(space, problem.convection)
    has_positive, has_negative = space.largest(reaction) > 0, space.largest(-reaction) > 0
    c = space.coefficient(reaction) if has_positive or has_negative else None

    gradients = ufl.inner(ufl.grad(u), ufl.grad(v))
    forms, positive, rest = {"stiffness": a * gradients * dx}, [], []
    if has_positive:
        positive.append(space.coefficient(np.maximum(reaction, 0.0)))
        forms["stiffness"] += positive[0] * u * v * dx
    if has_negative:
        rest.append(space.coefficient(np.minimum(reaction, 0.0)) * u * v * dx)
    test, notes = v, flow.notes(diffusion) if flow and problem.stabilisation == "none" else ()
    if flow is not None:
        forward, backward = flow.derivative(u) * v, flow.derivative(v) * u
        if problem.stabilisation == "supg":
            tau = space.coefficient(flow.time_scale(diffusion))
            test = v + tau * flow.derivative(v)
            curved = None if is_area or space.degree == 1 else a
            forward += tau * flow.strong_form(u, curved, c) * flow.derivative(v)
            backward += tau * flow.strong_form(v, curved, c) * flow.derivative(u)
        forms["skew"] = 0.5 * (forward - backward) * dx
        rest.append(0.5 * (forward + backward) * dx)
    if rest:
        forms["remainder"] = sum(rest[1:], rest[0])
    if is_area and (lower_order := rest + [part * u * v * dx for part in positive]):
        forms["lower_order"] = sum(lower_order[1:], lower_order[0])
    if problem.method == "paper":
        forms["mass"] = u * v * dx
    matrices = space.matrices(forms, prune=not is_area)

    zero = np.zeros(space.layout.size)
    absorption = None if c is None else space.functional(c * test * dx)
    sums = {"stiffness": space.functional(positive[0] * v * dx) if positive else zero}
    sums["lower_order"] = zero if absorption is None else absorption
    if flow is not None:
        sums["skew"] = matrices["skew"].row_sums()
        sums["lower_order"] = sums["lower_order"] - sums["skew"]
    if rest:
        sums["remainder"] = sums["lower_order"] - sums["stiffness"]
    matrices = {name: replace(matrix, sums=sums.get(name)) for name, matrix in matrices.items()}

    least, stiffness = -space.largest(-diffusion), matrices["stiffness"]
    laplacian = stiffness, 1 / least
    if positive or isinstance(diffusion, np.ndarray):
        plain = space.matrices({"": space.constant(1.0) * gradients * dx})[""]
        laplacian = replace(plain, sums=zero), 1.0
    return Matrices(
        stiffness=stiffness,
        remainder=matrices.get("remainder"),
        skew=matrices.get("skew"),
        lower_order=matrices.get("lower_order"),
        mass=matrices.get("mass"),
        area=cache(partial(Area.on, space, diffusion, stiffness)) if is_area else None,
        absorption=absorption,
        has_negative_reaction=has_negative,
        laplacian=laplacian,
        least_diffusion=least,
        diffusion_range=_range_at_nodes(space, diffusion, least),
        test=test,
        notes=notes,
    )


def absorbed(space: Lagrange, problem: Problem, u: Any) -> float:
    """The integral of reaction u + convection . grad u, from the data and not from the matrices."""
    reaction = space.sample(Field("reaction", problem.reaction))
    terms = [space.coefficient(reaction) * u] if space.largest(np.abs(reaction)) else []
    if (flow := Convection.sampled(space, problem.convection)) is not None:
        terms.append(flow.derivative(u))
    return space.integral(sum(terms[1:], terms[0])) if terms else 0.0


def _diffusion(space: Lagrange, problem: Problem) -> float | Reals:
    diffusion = space.sample(Field("diffusion", problem.diffusion, positive=True))
    if isinstance(diffusion, np.ndarray):
        # A jump inside a cell is not resolved anyway, and single stiff quadrature points would
        # act as constraints that no smoother can relax.
        cut = diffusion.max(axis=1) > CONTRAST * diffusion.min(axis=1)
        weights = space.point_weights
        diffusion[cut] = np.average(diffusion[cut], axis=1, weights=weights, keepdims=True)
    return diffusion


def _range_at_nodes(space: Lagrange, diffusion: float | Reals, least: float) -> tuple[Reals, ...]:
    if space.largest(diffusion) <= CONTRAST * least:
        return ()
    ends = []
    for sign in (-1.0, 1.0):
        in_cells, local = (
            (sign * np.asarray(diffusion)).max(axis=1),
            np.full(space.layout.size, -np.inf),
        )
        for nodes in space.V.dofmap.list[: len(in_cells)].T:
            np.maximum.at(local, nodes, in_cells)
        space.layout.agree(local, MPI.MAX)
        ends.append(sign * local)
    return tuple(ends)
