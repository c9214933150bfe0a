"""The constants in the step conditions, and the check that the operator is monotone."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.fem.sobolev import H1
from obstacle.multigrid.matrix import Matrix
from obstacle.solver.metric import Metric
from obstacle.solver.system import System

_MARGIN = 1.05  # estimates come from below: from a coarser level, in few Lanczos steps
_LANCZOS_STEPS = 20
_ENOUGH_UNKNOWNS = 5000  # the extreme modes of lower-order terms are smooth


@dataclass(frozen=True)
class Constants:
    """In the norm of S, with the Galerkin matrices of the operators that S leaves out."""

    beta: float  # cocoercivity of C1
    delta: float  # Lipschitz constant of C2
    symmetric: list[Matrix] | None  # the linear part of C1 on each level; None where that is S
    skew: list[Matrix] | None


def estimate_constants(system: System, metric: Metric) -> Constants:
    operators = system.operators
    remainder = None if operators.remainder is None else _inside(operators.remainder, metric)
    strength = 0.0
    if remainder is not None:
        owned = remainder.layout.owned
        sizes = np.bincount(remainder.rows(), np.abs(remainder.values), owned)
        sizes = sizes + np.abs(remainder.diagonal[:owned])
        strength = system.space.largest(sizes / operators.stiffness.diagonal[:owned])
    symmetric = skew = None
    if strength > 1e-13 or system.loose or metric.paper:
        whole = operators.stiffness if remainder is None else operators.stiffness + remainder
        symmetric = metric.levels_of(metric.weighted(whole))

    beta, delta = 1.0, 0.0
    if remainder is not None and symmetric is not None and strength > 1e-13:
        level = _level_for(system, metric, strength)
        H = metric.H(level, 1e-3)
        least, most = extreme_eigenvalues(symmetric[level].__matmul__, H)
        if system.excess is not None:
            # A steep surface has next to no stiffness, so the other terms must be monotone alone.
            rest = metric.levels_of(remainder.shifted(operators.absorption))[level]
            least = min(least, extreme_eigenvalues(rest.__matmul__, H)[0] + 1e-3)
        if least < -1e-7:
            raise InputError(_not_monotone(system, metric, least))
        beta = 1 / max(1.0, _MARGIN * most)
    if operators.skew is not None:
        skew = metric.levels_of(operators.skew)
        level = _level_for(system, metric, 0.0)
        N, H = skew[level], metric.H(level, 1e-2)
        square = extreme_eigenvalues(lambda x: -(N @ H.riesz(N @ x)), H, _LANCZOS_STEPS // 2)[1]
        delta = _MARGIN * math.sqrt(max(square, 0.0))
    return Constants(beta, delta, symmetric, skew)


def extreme_eigenvalues(
    operator: Callable[[Reals], Reals], H: H1, steps: int = _LANCZOS_STEPS
) -> tuple[float, float]:
    """The least and greatest <A x, x> / |x|^2 over a Krylov space, for a symmetric A.

    The quotients are exact, so a negative one proves that A is not monotone.
    """
    layout = H.S.layout
    f = np.zeros(layout.size)
    f[: layout.owned] = np.random.default_rng(layout.comm.rank).uniform(-0.5, 1, layout.owned)
    basis, projected = np.empty((steps, layout.size)), np.zeros((steps, steps))
    count = 0
    while count < steps:
        x = H.riesz(f)
        size = H.norm(x)
        for _ in range(2):
            x -= H.products(basis[:count], x) @ basis[:count]
        if not (rest := H.norm(x)) > 1e-8 * size:
            break
        basis[count] = x / rest
        f = operator(basis[count])
        count += 1
        projected[count - 1, :count] = H.total(basis[:count] @ f)
    values = np.linalg.eigvalsh(projected[:count, :count]) if count else [0.0]
    return float(values[0]), float(values[-1])


def _inside(matrix: Matrix, metric: Metric) -> Matrix:
    """Without the entries between Dirichlet nodes, where convection's inflow term lies.

    They only add a constant to the multiplier.
    """
    between = metric.dirichlet[matrix.rows()] & metric.dirichlet[matrix.columns]
    diagonal = np.where(metric.dirichlet, 0.0, matrix.diagonal)
    return replace(matrix, values=np.where(between, 0.0, matrix.values), diagonal=diagonal)


def _level_for(system: System, metric: Metric, strength: float) -> int:
    """A small level that still resolves a term of this `strength` beside the fine stiffness."""
    sizes = [level.layout.unknowns for level in metric.multigrid.levels]
    power = 2 / system.space.mesh.topology.dim
    return sum(
        size >= _ENOUGH_UNKNOWNS and strength * (sizes[0] / size) ** power < 0.05
        for size in sizes[1:]
    )


def _not_monotone(system: System, metric: Metric, least: float) -> str:
    causes = (
        ["a negative reaction"]
        if system.operators.skew is None
        else [
            "a reaction under half the divergence of the convection",
            "inflow through a boundary that has no prescribed value",
        ]
    )
    advice = " The paper's method needs that on all of H1; try 'fbhf'." if metric.paper else ""
    if system.excess is not None:
        advice += " With the minimal-surface energy, diffusion cannot make up for it."
    return (
        f"the operator is not monotone (its symmetric part has the relative eigenvalue "
        f"{least:.3g}), so a solution may be missing or not unique. The cause is "
        f"{', or '.join(causes)}.{advice}"
    )
