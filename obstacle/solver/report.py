"""From the answer to a `Solution`: contact, forces, errors and the summary."""

from __future__ import annotations

import platform
from typing import Any

import numba
import numpy as np

from obstacle import __version__
from obstacle.backend import MPI, PETSc, dolfinx
from obstacle.compiled import Flags, Reals
from obstacle.fem.errors import bound_violation, errors
from obstacle.fem.places import boundary_part
from obstacle.fem.sampling import Field
from obstacle.problem import to_dict
from obstacle.solution import Solution
from obstacle.solver.iteration import Outcome
from obstacle.solver.metric import Metric
from obstacle.solver.system import System


def report(system: System, metric: Metric, outcome: Outcome) -> Solution:
    problem, space, conditions, u = system.problem, system.space, system.conditions, outcome.u
    space.layout.update(u)
    forces = system.forces(u)
    _close_gaps(system, u)
    contact = conditions.bounds.touched(u)
    absorbed = space.total(forces + conditions.load)
    forces += outcome.pressure * space.integrals
    finest = outcome.levels[-1]
    summary: dict[str, Any] = {
        "format": 1,
        "status": outcome.status,
        "name": problem.name,
        "problem": to_dict(problem),
        "versions": _versions(),
        "unknowns": space.layout.unknowns,
        "ranks": space.comm.size,
        "method": problem.method,
        **{key: finest[key] for key in ("steps", "gradient_solves", "lifts")},
        "levels": outcome.levels,
        "residual": outcome.history[-1]["residual"],
        "energy": _energy(system, u),
        "contact_nodes": round(space.total(contact[: space.layout.owned])),
        "contact_measure": space.total(conditions.contact_weights * contact),
        "volume": space.total(space.integrals * u),
        **_balance(system, forces, contact, absorbed, -outcome.pressure),
        "communication": outcome.communication,
        "notes": [*space.domain.notes, *([outcome.note] if outcome.note else [])],
    }
    if system.exact is not None:
        summary["error"] = errors(
            space, u, Field("the exact solution", problem.exact), system.exact
        )
    if space.degree == 2:
        summary["bound_violation"] = _violation(system, u)
    given = conditions.given
    return Solution(
        u=space.function(u),
        contact=space.function(contact.astype(np.float64), "contact"),
        pressure=space.function(_pressure(system, metric, forces, contact), "pressure"),
        lower=None if given.lower is None else space.function(given.lower, "lower"),
        upper=None if given.upper is None else space.function(given.upper, "upper"),
        summary=summary,
        history=outcome.history,
    )


def _close_gaps(system: System, u: Reals) -> None:
    """Put the nodes that are within the solver's error of a bound onto it.

    Where contact carries no pressure, chance would otherwise decide which nodes count.
    """
    space, tolerance = system.space, system.problem.tolerance
    share = 1e-8 if isinstance(tolerance, str) else min(tolerance, 1e-8)
    reach = share / 2 * (space.largest(u) + space.largest(-u)) * system.operators.softness
    for bound in system.conditions.bounds.sides:
        np.copyto(u, bound, where=np.abs(u - bound) <= reach)


def _energy(system: System, u: Reals) -> float:
    """With convection, which has no energy, that of the other terms."""
    energy = system.quadratic.value(u)
    return energy if system.excess is None else energy + system.excess.value(u)


def _balance(
    system: System, forces: Reals, contact: Flags, absorbed: float, pressure: float
) -> dict[str, Any]:
    """The vertical forces on the membrane, and the share of them that does not cancel."""
    space, conditions = system.space, system.conditions
    reactions = {name: space.total(forces[nodes]) for name, nodes in conditions.supports.items()}
    totals = {
        "contact_force": space.total(forces[contact]),
        "load": space.total(conditions.load),
        "absorbed": absorbed,
    }
    inflation = pressure * space.total(space.integrals)
    net = totals["contact_force"] + totals["load"] + sum(reactions.values()) + inflation - absorbed
    scale = space.total(np.abs(forces) + np.abs(conditions.load)) + abs(inflation) + abs(absorbed)
    extra = {} if system.problem.volume is None else {"volume_pressure": pressure}
    return {
        **totals,
        "reactions": reactions,
        **extra,
        "balance": abs(net) / scale if scale else 0.0,
    }


def _pressure(system: System, metric: Metric, forces: Reals, contact: Flags) -> Reals:
    """The contact forces per unit measure.

    At degree 2 the nodal forces swing between vertices and edges, so they are averaged over the
    functions of the next level.
    """
    forces, weights = forces * contact, system.conditions.contact_weights
    if system.space.degree == 1:
        return np.divide(forces, weights, out=np.zeros_like(forces), where=weights > 0)
    transfer = metric.transfers[0]
    forces, weights = transfer.restrict(forces), transfer.restrict(weights)
    density = np.divide(forces, weights, out=np.zeros_like(forces), where=weights > 0)
    return transfer.prolong(density) * contact


def _violation(system: System, u: Reals) -> float:
    problem, space = system.problem, system.space
    parts = problem.on and [boundary_part(space.domain, p, "obstacle.on") for p in problem.on]
    sides = (
        Field("the lower bound", problem.lower, -np.inf),
        Field("the upper bound", problem.upper, np.inf),
    )
    return max(
        (bound_violation(space, u, side, parts) for side in sides if side.data is not None),
        default=0.0,
    )


def _versions() -> dict[str, str]:
    vendor, version = MPI.get_vendor()
    return {
        "fbhf-obstacle": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, version))}",
        "numpy": np.__version__,
        "numba": numba.__version__,
        "python": platform.python_version(),
    }
