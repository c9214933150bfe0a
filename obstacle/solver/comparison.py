"""The methods of the paper side by side, on one problem and at one true accuracy."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from obstacle.backend import MPI
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.output.comparison import Entry
from obstacle.problem.model import Problem
from obstacle.solver.assembly import Assembler
from obstacle.solver.earlier import with_files_read
from obstacle.solver.inequality import DiscreteInequality
from obstacle.solver.iteration import Observer
from obstacle.solver.norms import H1Norm
from obstacle.solver.schemes import AIDED, PLAIN, Scheme

_NAMES = {
    "fbhf": "FBHF (Corollary)",
    "condat-vu": "Condat-Vu",
    "tseng": "Tseng",
    "three-operator": "FBHF (Theorem)",
    "projected": "FBHF (Theorem) + projection",
}
_AIDS = {True: "boundary weight, one cycle, Anderson, nesting", False: "none"}


def compare(
    problem: Problem, comm: MPI.Comm, accuracy: float, interrupted: Callable[[], bool]
) -> Iterator[Entry]:
    """Run each method, with all aids and then with none, until its H1 error is `accuracy`."""
    if problem.time is not None:
        raise InputError("methods are compared on stationary problems; add --set time=none")
    problem = with_files_read(problem, comm)[0]
    assembler, observer = Assembler(), Observer(interrupted=interrupted)
    # Only the paper's method assembles the mass matrix, which all the plain ones need.
    shared = assembler.inequality(replace(problem, method="paper"), assembler.domain(problem, comm))
    space, matrices = shared.space, shared.matrices
    reference = shared.solve(AIDED["fbhf"], accuracy / 100, 10_000, observer)
    if reference.finest.status == "not-converged":
        raise InputError(
            f"the reference solve did not reach {accuracy / 100:g}, so errors cannot be measured;"
            " raise --accuracy"
        )
    norm = H1Norm(*matrices.laplacian, space.weights, space.length)
    solved = reference.answer().u
    size = norm.size(solved)[0] or 1.0

    def error(u: Reals) -> float:
        return float(norm(u - solved)[0] / size)

    for aided, schemes in ((True, AIDED), (False, PLAIN)):
        for method, name in _NAMES.items():
            if comm.allreduce(interrupted()):
                return
            title = "printed iteration" if method == "fbhf" and not aided else name
            entry = Entry({"method": title, "aids": _AIDS[aided]}, aided)
            fresh = DiscreteInequality(space)  # no method inherits a hierarchy or an answer
            fresh.update(
                matrices, shared.conditions, problem.volume, problem.boundary_mode != "strong"
            )
            _enter(entry, fresh, schemes[method], (accuracy, problem.max_steps, observer), error)
            yield entry


def _enter(
    entry: Entry,
    inequality: DiscreteInequality,
    scheme: Scheme,
    limits: tuple[float, int, Observer],
    error: Callable[[Reals], float],
) -> None:
    began = time.perf_counter()

    def judge(u: Reals) -> float:
        nonlocal began
        now = time.perf_counter()
        entry.seconds.append(now - began)
        entry.errors.append(error(u))
        began += time.perf_counter() - now  # measuring is no part of a method's time
        return entry.errors[-1]

    try:
        result = inequality.solve(scheme, *limits, judge).finest
    except InputError as refusal:
        entry.row |= {"status": "refused", "reason": str(refusal)}
        return
    counts = result.counts
    entry.row |= {
        "status": result.status,
        "steps": counts["steps"],
        "gradient_evaluations": counts["gradient_evaluations"],
        "pde_solves": counts["gradient_solves"] + counts["linear_solves"],
        "seconds": entry.seconds[-1],
        "error": entry.errors[-1],
        "reason": result.note,
    }
