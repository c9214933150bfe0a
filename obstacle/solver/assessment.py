"""The error bound of an answer, or an estimate in its place, as part of its `Solution`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.bound import guaranteed_bound
from obstacle.estimation.estimate import estimate
from obstacle.estimation.hidden import with_hidden_features
from obstacle.estimation.solved import Solved
from obstacle.estimation.statement import NoGuaranteeError, Statement
from obstacle.mesh.geometry import cell_function
from obstacle.solution import Solution
from obstacle.solver.measures import Measures


@dataclass(frozen=True)
class Assessment:
    entry: dict[str, Any]  # the summary's `error_bound`
    squares: Reals  # of each owned cell; over all ranks, they add up to the bound's
    notes: list[str]

    def added_to(self, solution: Solution) -> Solution:
        solution.summary["error_bound"] = self.entry
        solution.summary["notes"] += self.notes
        mesh = solution.u.function_space.mesh
        return replace(solution, error=cell_function(mesh, np.sqrt(self.squares), "error"))


def can_assess(measures: Measures) -> bool:
    """Not if the user is waiting for the run to stop, or there is nothing to be near to."""
    result = measures.outcome.finest
    is_sound = measures.space.largest(np.nan_to_num(np.abs(measures.u), nan=np.inf)) < 1e100
    return is_sound and result.status != "interrupted" and not result.has_no_solution


def assess(measures: Measures, statement: Statement) -> Assessment:
    inequality, space = measures.inequality, measures.space
    solved = Solved(
        *(space, measures.u, inequality.conditions, inequality.matrices.stiffness),
        *(inequality.hierarchy.metric.multigrid, inequality.problem.operator.floating),
    )
    try:
        error, reason = guaranteed_bound(solved, statement), None
    except NoGuaranteeError as obstacle:
        error, reason = None, str(obstacle)
    error = error or with_hidden_features(estimate(solved, statement), solved, statement)
    norm = max(error.norm, _least_norm(solved))
    entry: dict[str, Any] = {
        "absolute": error.absolute,
        "relative": error.absolute / norm if norm else math.inf if error.absolute else 0.0,
        "guaranteed": reason is None,
    }
    notes = [space.domain.polygon_note] if space.domain.polygon_note else []
    if reason is not None:
        entry["reason"] = reason
    elif sampled := statement.sampled():
        entry["sampled"] = True
        notes.append(
            "the guarantee assumes that nothing hides between the samples of "
            f"{', '.join(sampled)}. A Python function or UFL can only be sampled; a formula or a "
            "table needs no such assumption"
        )
    squares = error.squares * (error.absolute**2 / (space.total(error.squares) or 1.0))
    return Assessment(entry, squares, notes)


def _least_norm(solved: Solved) -> float:
    """A membrane that is flat but for rounding has no norm to speak of. It is judged against the
    rounding of its height or, if it is exactly flat, of the forces on it."""
    space, diagonal = solved.space, solved.stiffness.diagonal
    size = space.largest(np.abs(solved.u)) * math.sqrt(space.total(diagonal))
    if not space.relief(solved.u):
        size += space.total(np.abs(solved.conditions.load)) / math.sqrt(space.largest(diagonal))
    return 1e-10 * size
