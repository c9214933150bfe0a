"""The matrices of the equation, split the way FBHF takes them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from obstacle.backend import MPI, ufl
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.fem.sampling import Field, is_ufl
from obstacle.fem.space import Lagrange
from obstacle.multigrid.matrix import Matrix
from obstacle.problem.model import Data, Problem

_JUMP = 100.0


@dataclass(frozen=True)
class Operators:
    """The equation's matrix is stiffness + remainder + skew. All matrices share one pattern."""

    stiffness: Matrix  # diffusion and the positive part of the reaction
    absorption: Reals  # its exact row sums, which come from the reaction alone
    remainder: Matrix | None  # symmetric, of any sign: negative reaction and part of convection
    skew: Matrix | None  # the rest of convection
    mass: Matrix | None  # only for the paper's inner product
    diffusion: Any  # as a UFL coefficient
    least_diffusion: float
    softness: Reals  # at each node, the least diffusion over the local one


def assemble_operators(space: Lagrange, problem: Problem) -> Operators:
    u, v, dx = space.trial, space.test, space.dx
    diffusion = space.sample(Field("diffusion", problem.diffusion, positive=True))
    if isinstance(diffusion, np.ndarray):
        # A jump inside a cell is not resolved anyway, and single stiff quadrature points would
        # act as constraints that no smoother can relax.
        cut = diffusion.max(axis=1) > _JUMP * diffusion.min(axis=1)
        diffusion[cut] = np.average(diffusion[cut], axis=1, weights=space.shares, keepdims=True)
    reaction = space.sample(Field("reaction", problem.reaction))
    a = space.coefficient(diffusion)
    forms = {"stiffness": a * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx}
    absorption, remainder = np.zeros(space.layout.size), []
    if space.largest(reaction) > 0:
        positive = space.coefficient(np.maximum(reaction, 0.0))
        forms["stiffness"] += positive * u * v * dx
        absorption = space.functional(positive * v * dx)
    if space.largest(-reaction) > 0:
        remainder.append(space.coefficient(np.minimum(reaction, 0.0)) * u * v * dx)
    if (b := _velocity(space, problem.convection)) is not None:
        forward, backward = ufl.dot(b, ufl.grad(u)) * v, ufl.dot(b, ufl.grad(v)) * u
        forms["skew"] = 0.5 * (forward - backward) * dx
        remainder.append(0.5 * (forward + backward) * dx)
    if remainder:
        forms["remainder"] = sum(remainder[1:], remainder[0])
    if problem.method == "paper":
        forms["mass"] = u * v * dx
    matrices = space.matrices(forms)
    least = -space.largest(-diffusion)
    return Operators(
        stiffness=matrices["stiffness"],
        absorption=absorption,
        remainder=matrices.get("remainder"),
        skew=matrices.get("skew"),
        mass=matrices.get("mass"),
        diffusion=a,
        least_diffusion=least,
        softness=_softness(space, diffusion, least),
    )


def _softness(space: Lagrange, diffusion: float | Reals, least: float) -> Reals:
    if not isinstance(diffusion, np.ndarray):
        return np.ones(space.layout.size)
    local = np.full(space.layout.size, least)
    in_cells = diffusion.max(axis=1)
    for nodes in space.V.dofmap.list[: len(in_cells)].T:
        np.maximum.at(local, nodes, in_cells)
    space.layout.agree(local, MPI.MAX)
    return least / local


def _velocity(space: Lagrange, convection: Data) -> Any:
    """The convection as a UFL vector, or None where it is zero."""
    if convection is None:
        return None
    gdim = space.mesh.geometry.dim
    if is_ufl(convection):
        convection = [convection[k] for k in range(convection.ufl_shape[0])]
    elif callable(convection):
        convection = [_component(convection, k, gdim) for k in range(gdim)]
    if len(convection) != gdim:
        raise InputError(f"convection has {len(convection)} component(s), but the mesh has {gdim}")
    samples = [space.sample(Field(f"convection[{k}]", b)) for k, b in enumerate(convection)]
    if max(space.largest(np.abs(sample)) for sample in samples) == 0:
        return None
    return ufl.as_vector([space.coefficient(sample) for sample in samples])


def _component(function: Any, axis: int, gdim: int) -> Any:
    def component(x: Reals) -> Any:
        rows = function(x)
        if gdim == 1 and np.shape(rows[0]) == () and len(rows) == x.shape[1]:
            return rows
        if not gdim <= len(rows) <= 3:
            raise InputError(f"the function must return {gdim} components, not {len(rows)}")
        return rows[axis]

    return component
