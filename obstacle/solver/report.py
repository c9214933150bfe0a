"""From the answer to a `Solution`: contact, forces, errors and the summary."""

from __future__ import annotations

import platform
from typing import Any

import numba
import numpy as np

from obstacle import __version__
from obstacle.backend import MPI, PETSc, dolfinx
from obstacle.compiled import Flags, Reals
from obstacle.fem import contact as contacts
from obstacle.fem.error_norms import bound_violation, errors
from obstacle.fem.matrices import absorbed
from obstacle.fem.places import boundary_part
from obstacle.fem.sampling import Field
from obstacle.fem.space import Lagrange
from obstacle.multigrid.transfer import Transfer
from obstacle.problem import Problem, to_dict
from obstacle.solution import Solution
from obstacle.solver.answer import Answer
from obstacle.solver.inequality import Outcome, VariationalInequality

_VISIBLE = 1e-3  # of the relief: a greater violation between the nodes gets a note


def report(problem: Problem, inequality: VariationalInequality, outcome: Outcome) -> Solution:
    space, conditions = inequality.space, inequality.conditions
    answer, finest = outcome.answer(), outcome.finest
    u, function, contact = answer.u, space.function(answer.u), answer.on_lower | answer.on_upper
    forces = answer.forces
    if problem.volume is not None:
        forces = forces - finest.pressure * space.integrals
    pressure, measure = _pressure(inequality, forces, contact)
    notes = [*space.domain.notes, *conditions.notes, *inequality.matrices.notes]
    summary: dict[str, Any] = {
        "format": 1,
        "status": finest.status,
        "name": problem.name,
        "problem": to_dict(problem),
        "versions": _versions(),
        "unknowns": space.layout.unknowns,
        "ranks": space.comm.size,
        "method": problem.method,
        **{key: finest.counts[key] for key in ("steps", "gradient_solves", "lifts")},
        "levels": outcome.levels,
        "residual": finest.history[-1]["residual"],
        "energy": inequality.problem.operator.energy(u),
        "contact_nodes": round(space.total(contact[: space.layout.owned])),
        "contact_measure": measure,
        "volume": space.total(space.integrals * u),
        **_contact_forces(space, forces, answer),
        "load": space.total(conditions.load),
        "absorbed": absorbed(space, problem, function),
        "reactions": {
            name: space.total(forces[nodes]) for name, nodes in conditions.supports.items()
        },
        **({} if problem.volume is None else {"volume_pressure": finest.pressure}),
    }
    summary["balance"] = _balance(inequality, summary, forces)
    summary["communication"] = finest.communication
    summary["notes"] = [*notes, *([finest.note] if finest.note else [])]
    if problem.exact is not None:
        exact = Field("the exact solution", problem.exact)
        summary["error"] = errors(space, u, exact, space.nodal(exact))
    if space.degree == 2:
        summary["bound_violation"] = violation = _violation(problem, space, u)
        if violation > _VISIBLE * (relief := space.largest(u) + space.largest(-u)) > 0:
            summary["notes"].append(
                f"between its nodes u crosses a bound by up to {violation:.3g}, which is "
                f"{violation / relief:.1%} of its range. Refine the mesh, or use degree 1"
            )
    given = conditions.bounds
    return Solution(
        u=function,
        contact=space.function(contact.astype(np.float64), "contact"),
        pressure=space.function(pressure, "pressure"),
        lower=None if given.lower is None else space.function(given.lower, "lower"),
        upper=None if given.upper is None else space.function(given.upper, "upper"),
        summary=summary,
        history=finest.history,
    )


def _contact_forces(space: Lagrange, forces: Reals, answer: Answer) -> dict[str, Any]:
    """Where the two bounds meet, a force is that of the one that can exert it."""
    from_above = answer.on_upper & ~(answer.on_lower & (forces > 0))
    lower, upper = (
        space.total(forces[answer.on_lower & ~from_above]),
        space.total(forces[from_above]),
    )
    return {"contact_force": lower + upper, "contact_forces": {"lower": lower, "upper": upper}}


def _balance(inequality: VariationalInequality, summary: dict[str, Any], forces: Reals) -> float:
    """The share of the vertical forces on the membrane that does not cancel."""
    space, taken = inequality.space, summary["absorbed"]
    inflation = summary.get("volume_pressure", 0.0) * space.total(space.integrals)
    given = (
        summary["contact_force"] + summary["load"] + sum(summary["reactions"].values()) + inflation
    )
    scale = (
        space.total(np.abs(forces) + np.abs(inequality.conditions.load))
        + abs(inflation)
        + abs(taken)
    )
    return abs(given - taken) / scale if scale else 0.0


def _pressure(
    inequality: VariationalInequality, forces: Reals, contact: Flags
) -> tuple[Reals, float]:
    """The contact forces per unit measure, and the measure of the contact set."""
    space, conditions, stiffness = (
        inequality.space,
        inequality.conditions,
        inequality.matrices.stiffness,
    )
    forces, weights = forces * contact, contacts.contact_weights(space, conditions)
    if space.degree == 1:
        return contacts.density(forces, weights), space.total(weights * contact)
    to_linear, embedding = (
        inequality.hierarchy.metric.multigrid.transfers[0],
        space.prolongations[0],
    )
    if not inequality.hierarchy.meshes:
        to_linear = Transfer(stiffness, embedding, embedding.coarse_ranges)
    region = contacts.with_enclosed_vertices(contact, stiffness, to_linear) & ~conditions.dirichlet
    pressure = contacts.quadratic_pressure(space, conditions, forces, to_linear)
    return pressure * region, space.total(weights * region)


def _violation(problem: Problem, space: Lagrange, u: Reals) -> float:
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
