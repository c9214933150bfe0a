"""From a `Problem`'s answer to its `Solution`: the balance of forces, and the errors."""

from __future__ import annotations

from typing import Any

import numpy as np

from obstacle.fem.boundary import boundary_functional
from obstacle.fem.convection import Convection
from obstacle.fem.error_norms import bound_violation, errors
from obstacle.fem.matrices import sampled_capacity
from obstacle.fem.places import boundary_part
from obstacle.fem.quasilinear import depends_on_u
from obstacle.fem.sampling import Field
from obstacle.fem.space import Lagrange
from obstacle.problem import Problem, to_dict
from obstacle.problem.variables import substituted, variables
from obstacle.solution import Solution
from obstacle.solver.assembly import Assembler, TimeStep
from obstacle.solver.measures import Measures

_VISIBLE = 1e-3  # of the relief: a greater violation between the nodes gets a note


def report(
    problem: Problem, assembler: Assembler, measures: Measures, step: TimeStep | None = None
) -> Solution:
    """For the problem, or the time step of it, that `assembler` has last seen."""
    space, u = measures.space, measures.arrays["u"]  # the pressure is part of the run's time
    solution = measures.solution(problem.name, to_dict(problem), energy(assembler, measures, step))
    summary = solution.summary
    problem = problem if step is None else substituted(problem, t=step.time)
    summary |= _totals(problem, assembler, measures, step)
    if problem.volume is not None:
        summary["volume_pressure"] = measures.outcome.finest.pressure
    summary["balance"] = _balance(measures, summary)
    if assembler.law is not None and not assembler.law.is_area:
        summary["regularisation"] = assembler.law.regularisation
    if problem.exact is not None:
        exact = Field("the exact solution", problem.exact)
        summary["error"] = errors(space, u, exact, space.nodal(exact))
    if space.degree == 2:
        summary["bound_violation"] = violation = _violation(problem, space, u)
        relief, rounding = space.relief(u), 1e-13 * space.largest(np.abs(u))
        if violation > max(_VISIBLE * relief, rounding) and relief > 0:
            summary["notes"].append(
                f"between its nodes u crosses a bound by up to {violation:.3g}, which is "
                f"{violation / relief:.1%} of its range. Refine the mesh, or use degree 1"
            )
    return solution


def energy(assembler: Assembler, measures: Measures, step: TimeStep | None) -> float:
    """That of the stationary equation, without a time step's own terms."""
    u, whole = measures.u, measures.inequality.problem.operator.energy(measures.u)
    if step is None:
        return whole
    return whole - measures.space.total(
        u * (assembler.capacity @ (step.inertia / 2 * u - step.history))
    )


def _totals(
    problem: Problem, assembler: Assembler, measures: Measures, step: TimeStep | None
) -> dict[str, float]:
    """All but the load are integrated from the data, and not taken from the matrices."""
    space, u = measures.space, measures.space.function(measures.u)
    heights = space.at_points(measures.u) if depends_on_u(problem.reaction, problem.load) else None
    load = space.total(measures.inequality.conditions.load)
    if depends_on_u(problem.load):
        density = space.sample(Field("load", problem.load, u=heights))
        load += space.integral(space.coefficient(density))

    reaction = space.sample(Field("reaction", problem.reaction, u=heights))
    terms = [space.coefficient(reaction) * u] if space.largest(np.abs(reaction)) else []
    if (flow := Convection.sampled(space, problem.convection)) is not None:
        terms.append(flow.derivative(u))
    absorbed = space.integral(sum(terms[1:], terms[0])) if terms else 0.0
    for robin, part in assembler.places.fields(problem, "robin"):
        absorbed += space.total(boundary_functional(space, robin, part) * measures.u)
    if step is None:
        return {"load": load, "absorbed": absorbed}
    rate = space.function(step.inertia * measures.u - step.history)
    stored = space.integral(space.coefficient(sampled_capacity(space, problem)) * rate)
    load -= space.total(assembler.capacity @ step.history)
    return {"load": load, "absorbed": absorbed + stored, "stored": stored}


def _balance(measures: Measures, summary: dict[str, Any]) -> float:
    """The share of the vertical forces on the membrane that does not cancel."""
    space, loads = measures.space, measures.inequality.conditions.load
    inflation = summary.get("volume_pressure", 0.0) * space.total(space.integrals)
    given = [summary["contact_force"], summary["load"], *summary["reactions"].values(), inflation]
    scale = space.total(np.abs(measures.forces) + np.abs(loads)) + abs(inflation)
    scale += abs(taken := summary["absorbed"])
    return abs(sum(given) - taken) / scale if scale else 0.0


def _violation(problem: Problem, space: Lagrange, u: Any) -> float:
    """A bound that uses the previous state exists only at the nodes."""
    parts = problem.on and [boundary_part(space.domain, p, "obstacle.on") for p in problem.on]
    sides = (
        Field("the lower bound", problem.lower, -np.inf),
        Field("the upper bound", problem.upper, np.inf),
    )
    known = [side for side in sides if side.data is not None and not variables(side.data)]
    return max((bound_violation(space, u, side, parts) for side in known), default=0.0)
