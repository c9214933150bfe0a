"""The methods of the paper side by side, on one problem and at one true accuracy."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from obstacle.backend import MPI
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.problem.model import Problem
from obstacle.solver.iteration import Iteration
from obstacle.solver.monitor import Plan, Row
from obstacle.solver.residual import h1_norm
from obstacle.solver.run import prepare
from obstacle.solver.system import Reuse, System, assemble, domain_of

_NAMES = {
    "fbhf": "FBHF (Corollary)",
    "condat-vu": "Condat-Vu",
    "tseng": "Tseng",
    "three-operator": "FBHF (Theorem)",
    "projected": "FBHF (Theorem) + projection",
}
_AIDS = {True: "boundary weight, one cycle, Anderson, nesting", False: "none"}


@dataclass
class Entry:
    """One method's row of the table, and its error after each step."""

    row: Row
    aided: bool
    errors: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)


def compare(
    problem: Problem, comm: MPI.Comm, accuracy: float, interrupted: Callable[[], bool]
) -> Iterator[Entry]:
    """Run each method, with all aids and then with none, until its H1 error is `accuracy`."""
    reuse = Reuse()
    domain = domain_of(problem, comm, reuse)
    tight = replace(problem, method="fbhf", tolerance=accuracy / 100, max_steps=10_000)
    system = assemble(tight, domain, reuse)
    metric, constants = prepare(system, Reuse())
    plan = Plan("fbhf", True, lambda _: None, interrupted)
    reference = Iteration(system, metric, constants, plan).run(system.conditions.values)
    if reference.status == "not-converged":
        raise InputError(
            f"the reference solve did not reach {tight.tolerance:g}, so errors cannot be measured;"
            " raise --accuracy"
        )
    size = h1_norm(system, reference.u) or 1.0

    def error(u: Reals) -> float:
        return h1_norm(system, u - reference.u) / size

    for aided in (True, False):
        variant = replace(problem, method="fbhf" if aided else "paper", tolerance=accuracy)
        contest = assemble(variant, domain, reuse)
        for method in _NAMES:
            if comm.allreduce(interrupted()):
                return
            yield _enter(contest, replace(plan, method=method, aided=aided), error)


def _enter(system: System, plan: Plan, error: Callable[[Reals], float]) -> Entry:
    printed = plan.method == "fbhf" and not plan.aided
    name = "printed iteration" if printed else _NAMES[plan.method]
    entry = Entry({"method": name, "aids": _AIDS[plan.aided]}, plan.aided)
    began = time.perf_counter()

    def judge(u: Reals) -> float:
        nonlocal began
        now = time.perf_counter()
        entry.seconds.append(now - began)
        entry.errors.append(error(u))
        began += time.perf_counter() - now  # measuring is no part of a method's time
        return entry.errors[-1]

    try:
        metric, constants = prepare(system, Reuse())
        iteration = Iteration(system, metric, constants, replace(plan, judge=judge))
        outcome = iteration.run(system.conditions.values)
    except InputError as refusal:
        entry.row |= {"status": "refused", "reason": str(refusal)}
        return entry
    counts = outcome.levels[-1]
    entry.row |= {
        "status": outcome.status,
        "steps": counts["steps"],
        "gradient_evaluations": counts["gradient_evaluations"],
        "pde_solves": counts["gradient_solves"] + counts["linear_solves"],
        "seconds": entry.seconds[-1],
        "error": entry.errors[-1],
        "reason": outcome.note,
    }
    return entry
