"""Each peer's candidate settings, and the choice of the fastest at the loosest tolerance."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from benchmarks.peers.levels import Array, Level
from benchmarks.peers.solvers import (
    DIRECT,
    MULTIGRID,
    Options,
    Solver,
    newton,
    newton_with_volume,
    poisson,
    tao,
)
from obstacle import Problem

ACCURACY = 1e-8

# Left out, being no faster on ball and spiral: two sweeps, Richardson or no Krylov method,
# a linear tolerance of 1e-4, P1 in place of Q1 interpolation, and tighter coarse solves.
_GEOMETRIC = {
    "MG, SOR, 1e-3": MULTIGRID,
    "MG, SOR, 1e-2": MULTIGRID | {"ksp_rtol": 1e-2},
    "MG, SOR, Eisenstat-Walker": MULTIGRID | {"snes_ksp_ew": True},
    "MG, ICC, 1e-3": MULTIGRID | {"mg_levels_pc_type": "icc"},
}
_GAMG = {"ksp_type": "cg", "ksp_rtol": 1e-3, "pc_type": "gamg"}


@dataclass(frozen=True)
class Tuned:
    """A solver with the loosest residual tolerance at which it is accurate enough."""

    name: str
    solver: Solver
    tolerance: float

    def __call__(self) -> Array:
        return self.solver(lambda _, norm: norm <= self.tolerance)


def sequenced(levels: Sequence[Level]) -> dict[str, Solver]:
    """Peer A."""
    return {name: partial(newton, levels, options, 0.1) for name, options in _GEOMETRIC.items()}


def cold(levels: Sequence[Level]) -> dict[str, Solver]:
    """Peer B."""
    return {"MUMPS Cholesky": partial(newton, levels[-1:], DIRECT, 0.0)}


def minimisers(levels: Sequence[Level]) -> dict[str, Solver]:
    """Peer C. GPCG is left out because it stalls short of the accuracy."""
    candidates: dict[str, Solver] = {}
    for method, prefix in (("bnls", "tao_bnk_"), ("bntr", "tao_bnk_"), ("tron", "")):
        for name in ("gamg", "icc"):
            options = {
                "tao_type": method,
                "tao_gatol": 0,
                "tao_grtol": 0,
                f"{prefix}pc_type": name,
                f"{prefix}ksp_rtol": 1e-3,
            }
            candidates[f"{method}, {name.upper()}"] = partial(tao, levels, options)
    return candidates


def linear(levels: Sequence[Level]) -> dict[str, Solver]:
    """The limit."""
    cycles = {"V-cycles": {}, "ICC V-cycles": {"mg_levels_pc_type": "icc"}}
    return {f"CG, {name}": poisson(levels, MULTIGRID | more) for name, more in cycles.items()}


def applicable(problem: Problem, levels: Sequence[Level]) -> dict[str, Solver]:
    """vinewtonrsls with grid sequencing and every linear solver that suits the problem."""
    choices: dict[str, Options] = {**_GEOMETRIC, "GAMG": _GAMG}
    if len(levels[-1].grid.shape) == 2:
        choices["MUMPS"] = DIRECT
    if problem.convection is not None:
        swaps = {"cg": "gmres", "icc": "ilu", "cholesky": "lu"}
        choices = {
            name.replace("ICC", "ILU"): {key: swaps.get(v, v) for key, v in options.items()}
            for name, options in choices.items()
        }
        # Where the grid's order follows a strong flow, ILU alone is nearly a direct solve. More
        # fill is no faster. It comes first, because the others can fail on such a flow.
        strong = {
            f"{krylov}, ILU": {"ksp_type": krylov, "ksp_rtol": 1e-2, "pc_type": "ilu"}
            for krylov in ("bcgs", "gmres")
        }
        choices = strong | choices if problem.diffusion < 0.01 else choices | strong
    if problem.energy != "dirichlet":
        # The line searches cp, secant and bisection are slower.
        choices |= {
            f"{name}, backtracking": {**choices[name], "snes_linesearch_type": "bt"}
            for name in _GEOMETRIC
        }
    if problem.volume is None:
        return {name: partial(newton, levels, options, 0.1) for name, options in choices.items()}
    return {
        f"secant, {name}": partial(newton_with_volume, levels, options, 1e-2, problem.volume)
        for name, options in choices.items()
    }


def reference(candidates: Mapping[str, Solver], level: Level) -> Array:
    """The discrete solution: iterate until a whole step moves by a hundredth of the accuracy."""
    last: list[Array] = []
    change = math.inf

    def settled(x: Array, norm: float) -> bool:
        nonlocal change
        change = 0.0 if norm == 0 else level.distance(last.pop(), x) if last else math.inf
        last.append(x.copy())
        return change <= ACCURACY / 100

    solution = next(iter(candidates.values()))(settled)
    if not change <= ACCURACY / 100:
        raise RuntimeError(f"the reference solve still moved by {change:.1e} in its last step")
    return solution


def fastest(
    candidates: Mapping[str, Solver], level: Level, answer: Array, accuracy: float = ACCURACY
) -> Tuned:
    """Run each candidate up to its first accurate iterate, and keep the quickest."""
    best, limit = None, math.inf
    for name, solver in candidates.items():
        seconds, norm = _trial(solver, level, answer, limit, accuracy)
        if seconds < limit:
            best, limit = Tuned(name, solver, norm * (1 + 1e-6)), seconds
    if best is None:
        raise RuntimeError(f"none of these came within {accuracy}: {'; '.join(candidates)}")
    return best


def _trial(
    solver: Solver, level: Level, answer: Array, limit: float, accuracy: float
) -> tuple[float, float]:
    """The seconds to an accurate iterate, without those spent checking, and its residual norm."""
    start = time.process_time()
    outcome = math.inf, math.inf

    def accurate(x: Array, norm: float) -> bool:
        nonlocal start, outcome
        seconds = time.process_time() - start
        if level.distance(x, answer) <= accuracy:
            outcome = seconds, norm
        start = time.process_time() - seconds
        return outcome[0] < math.inf or seconds > limit

    solver(accurate)
    return outcome
