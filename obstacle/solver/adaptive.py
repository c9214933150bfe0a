"""Solving, bounding the error and refining where it lies, until a target is met."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.estimation.marking import mark, share_to_mark
from obstacle.estimation.statement import state
from obstacle.fem.sampling import is_ufl
from obstacle.mesh.build import for_adaptation
from obstacle.mesh.domain import Domain
from obstacle.mesh.geometry import cell_count
from obstacle.mesh.local_refinement import into_simplices, refine_cells
from obstacle.mesh.memory import most_unknowns
from obstacle.problem.model import Problem
from obstacle.problem.variables import leaves
from obstacle.solution import Solution
from obstacle.solver.assembly import Assembler
from obstacle.solver.clock import Clock
from obstacle.solver.inequality import Guess
from obstacle.solver.iteration import Row
from obstacle.solver.shape_error import with_shape_error
from obstacle.solver.stationary import Stationary, solve_on

_MEMORY = 6.0  # over that of a plain solve: the bound, and the mesh before, come on top
_MOST_MESHES = 100
_SMALLEST = 1e-10  # of the coordinates: a smaller cell would be lost in their rounding
_STALLED = 20  # meshes without a gain of a twentieth


class Adaptation:
    def __init__(self, problem: Problem, clock: Clock, interrupted: Callable[[], bool]) -> None:
        assert problem.accuracy is not None and problem.accuracy.target is not None
        if any(map(is_ufl, leaves(problem))):
            raise InputError(
                "accuracy.target makes new meshes, on which UFL data and Functions do not exist; "
                "give the data as formulas or as functions of points"
            )
        self._problem, self._clock, self._interrupted = problem, clock, interrupted
        self._target, self._limit = problem.accuracy.target, problem.accuracy.max_unknowns
        self._meshes: list[Row] = []
        self._best: Stationary | None = None
        self._share = 0.0  # of the squared error, in the cells that were last refined

    def run(self, domain: Domain) -> Solution:
        """The result on the mesh with the least error. It is converged if that meets the target."""
        with self._clock.stage("mesh"):
            domain = for_adaptation(domain, self._problem)
            if domain.mesh.topology.cell_name() in ("quadrilateral", "hexahedron"):
                domain = into_simplices(domain)
        try:
            status, obstacle = self._loop(domain)
        except MemoryError:
            if self._best is None or domain.mesh.comm.size > 1:  # the others would wait for ever
                raise
            status, obstacle = "not-converged", "memory ran out"
        assert self._best is not None
        solution = self._best.solution(self._problem, self._clock)
        solution.summary |= {"status": status, "meshes": self._meshes}
        if obstacle:
            reached = f"; the result is that of the best mesh, with {_relative(self._best):.3g}"
            note = f"the target of {self._target:g} is not met, because {obstacle}"
            solution.summary["notes"].append(note + reached * (self._best.assessment is not None))
        return solution

    def _loop(self, domain: Domain) -> tuple[str, str | None]:
        """The status, and what kept the run from its target."""
        table: Reals | None = None
        is_last, comm = None, domain.mesh.comm
        while True:
            latest = self._solve(domain, table)
            status = latest.measures.outcome.finest.status
            if self._best is None or (
                status == "converged" and _relative(latest) < _relative(self._best)
            ):
                self._best = latest
            if status == "converged" and _relative(latest) <= self._target:
                return status, None
            if status == "interrupted" or comm.allreduce(self._interrupted()):
                return "interrupted", "the run was interrupted"
            if status != "converged":
                return status, f"the solve on mesh {len(self._meshes)} did not converge"
            if obstacle := is_last or self._stalled(domain, latest):
                return "not-converged", obstacle
            with self._clock.stage("mesh"):
                refined, is_last = self._refine(latest)
            if refined is None:
                return "not-converged", is_last
            (domain, table), latest = refined, None  # type: ignore[assignment]

    def _solve(self, domain: Domain, table: Reals | None) -> Stationary:
        assembler, guess = Assembler(), None
        if table is not None:
            with self._clock.stage("assemble"):
                space = assembler.space(self._problem, domain)
                guess = Guess(np.zeros(space.layout.size), is_near=False)
                guess.u[space.V.dofmap.list] = table
                space.layout.update(guess.u)
        latest = solve_on(domain, self._problem, assembler, self._clock, self._interrupted, guess)
        with self._clock.stage("bound"):
            latest = self._with_shape_error(latest)
        space, entry = latest.measures.space, latest.assessment and latest.assessment.entry
        row = {
            "unknowns": space.layout.unknowns,
            "steps": latest.measures.outcome.finest.counts["steps"],
        }
        row |= {"bound": entry and entry["relative"], "absolute": entry and entry["absolute"]}
        self._meshes.append(row)
        self._clock.announce(
            {"mesh": len(self._meshes), "guaranteed": entry and entry["guaranteed"]} | row
        )
        return latest

    def _with_shape_error(self, answer: Stationary) -> Stationary:
        """The bound is for the mesh's polygon, but the target is for the shape that was drawn."""
        space, assembler = answer.measures.space, answer.assembler
        if space.domain.outline is None or answer.assessment is None:
            return answer
        statement = state(space, self._problem, assembler.places, assembler.law, 0.0)
        assessment = with_shape_error(answer.assessment, space, answer.measures.u, statement)
        return replace(answer, assessment=assessment)

    def _refine(self, latest: Stationary) -> tuple[tuple[Domain, Reals] | None, str | None]:
        """The next mesh with u on it, and the limit that it has run into. Near one, fewer cells."""
        assert latest.assessment is not None
        space, cell = latest.measures.space, latest.measures.space.mesh.topology.cell_name()
        room = most_unknowns(space.comm, cell)[0] / _MEMORY
        obstacle = f"a finer mesh would exceed max_unknowns = {self._limit:,}"
        if room < self._limit:
            obstacle = f"memory holds only about {room:.2g} unknowns"
        table = latest.measures.u[space.V.dofmap.list[: cell_count(space.mesh)]]
        last = self._share and (self._share, self._meshes[-2]["bound"] / _relative(latest))
        share = self._share = share_to_mark(
            _relative(latest) / self._target, space.degree, last or None
        )
        now = space.layout.unknowns
        for attempt in range(3 if 1.05 * now < (limit := min(room, self._limit)) else 0):
            marked = mark(space.layout, latest.assessment.squares, share)
            refined = refine_cells(space.domain, marked, table, space.degree)
            if (unknowns := _unknowns(refined[0].mesh, space.degree)) <= limit:
                return refined, obstacle if attempt else None
            share *= 0.9 * (limit - now) / (unknowns - now)
        return None, obstacle

    def _stalled(self, domain: Domain, latest: Stationary) -> str | None:
        bounds, mesh = [row["bound"] for row in self._meshes], domain.mesh
        sizes = mesh.h(mesh.topology.dim, np.arange(cell_count(mesh), dtype=np.int32))
        is_tiny = sizes.min(initial=np.inf) < _SMALLEST * np.abs(mesh.geometry.x).max(initial=0.0)
        is_stuck = len(bounds) > _STALLED and min(bounds) > 0.95 * min(bounds[:-_STALLED])
        # A guaranteed bound shows that there is a solution. It may stand still for many meshes,
        # while they close in on a narrow feature.
        is_stuck &= not (latest.assessment and latest.assessment.entry["guaranteed"])
        if mesh.comm.allreduce(is_tiny) or is_stuck or len(bounds) >= _MOST_MESHES:
            return (
                "refining no longer helps. A feature may be too narrow for any mesh. A point "
                "load, or boundary values with a jump, leave a problem without a solution of "
                "finite energy"
            )
        return None


def _relative(answer: Stationary) -> float:
    return np.inf if answer.assessment is None else float(answer.assessment.entry["relative"])


def _unknowns(mesh: Any, degree: int) -> int:
    if degree > 1:
        mesh.topology.create_entities(1)
    return sum(mesh.topology.index_map(dim).size_global for dim in range(degree))
