"""A whole solve: mesh, assembly, iteration and report, each on its clock."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from obstacle.backend import MPI, PETSc, dolfinx
from obstacle.compiled import Reals
from obstacle.errors import InputError, NotConvergedError
from obstacle.mesh.domain import Domain
from obstacle.mesh.ghosts import with_ghost_cells
from obstacle.mesh.memory import recycling
from obstacle.output.probe import Probe
from obstacle.output.states import Recorder
from obstacle.problem.model import Problem
from obstacle.problem.values import about
from obstacle.solution import Solution
from obstacle.solver.assembly import Assembler
from obstacle.solver.clock import Clock
from obstacle.solver.earlier import with_files_read
from obstacle.solver.evolution import Evolution
from obstacle.solver.iteration import Row
from obstacle.solver.stationary import solve_on


def solve(problem: Problem, comm: MPI.Comm | None = None) -> Solution:
    """Solve a problem. Every rank calls it.

    Args:
        problem: From `load`, or made in Python.
        comm: The ranks that solve it: by default those of its own mesh, or all.

    Returns:
        The converged answer. With an accuracy target, it is on the refined mesh.

    Raises:
        InputError: The problem is wrong, or its data allow no solution.
        NotConvergedError: The tolerance or the target was not reached. Its `solution` is the
            partial result.
    """
    solution = run(problem, comm)
    if solution.u.function_space.mesh is not problem.mesh:
        solution = replace(solution, **with_ghost_cells(solution.fields))
    return require_converged(solution, problem.tolerance)


def require_converged(solution: Solution, tolerance: float | str) -> Solution:
    if not solution.converged and "meshes" in solution.summary:
        raise NotConvergedError("; ".join(solution.summary["notes"][::-1]), solution)
    if not solution.converged:
        notes = "".join(f"; {note}" for note in solution.summary["notes"])
        raise NotConvergedError(
            f"not converged after {solution.steps} steps: the residual is {solution.residual:.3g} "
            f"and the tolerance {tolerance}{notes}",
            solution,
        )
    return solution


@recycling()
def run(
    problem: Problem,
    comm: MPI.Comm | None = None,
    *,
    progress: Callable[[Row], None] | None = None,
    interrupted: Callable[[], bool] | None = None,
    assembler: Assembler | None = None,
    recorder: Recorder | None = None,
) -> Solution:
    """Solve, and return the result whatever its status.

    `progress` gets the start of each stage, each row of the history, and any "warning" that is
    known before the solve. `interrupted` may answer differently on each rank. `recorder` takes the
    states of a problem with time.
    """
    comm, assembler = communicator(problem, comm), assembler or Assembler()
    clock, interrupted = Clock(progress or (lambda _: None)), interrupted or (lambda: False)
    with clock.stage("mesh"):
        domain = assembler.domain(problem, comm)
    with clock.stage("assemble"):
        problem, notes = with_files_read(problem, comm)
        probes = _probes(problem, domain)
    if problem.time is not None:
        with clock.stage("assemble"):
            space = assembler.space(problem, domain)
        evolution = Evolution(
            problem, assembler, space, recorder or Recorder(comm), probes(space.V)
        )
        solution = evolution.run(clock, interrupted)
    elif problem.accuracy is not None and problem.accuracy.target is not None:
        from obstacle.solver.adaptive import Adaptation

        solution = Adaptation(problem, clock, interrupted).run(domain)
    else:
        solution = solve_on(domain, problem, assembler, clock, interrupted).solution(problem, clock)
    if problem.probes is not None:
        solution.summary["probes"] = probes(solution.u.function_space)(solution.u.x.array)
    solution.summary["notes"] += notes
    solution.summary.update(clock.costs(comm))
    return solution


def _probes(problem: Problem, domain: Domain) -> Callable[[Any], Callable[[Reals], list[float]]]:
    """For a space, the function that samples its arrays. A wrong point is refused at once."""
    if not problem.probes:
        return lambda V: lambda u: []
    gdim, first = domain.mesh.geometry.dim, Probe(domain.mesh)
    with about("output", "probes"):
        for point in (point for point in problem.probes if len(point) not in (gdim, 3)):
            raise InputError(f"{list(point)} needs {gdim} coordinate(s), as the mesh has")
        points = [(*point, 0.0, 0.0)[:3] for point in problem.probes]
        first.sampler(domain.linear, points, None)

    def sampler(V: Any) -> Callable[[Reals], list[float]]:
        # Cutting a warped hexahedron into tetrahedra moves its faces a little.
        sample = (first if V.mesh is domain.mesh else Probe(V.mesh, 0.2)).sampler(V, points, None)
        return lambda u: sample(u).tolist()

    return sampler


def require_real() -> None:
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64 or dolfinx.default_scalar_type != scalar:
        raise InputError(
            "obstacle problems are real, and need DOLFINx with PETSc in real double precision. "
            "This one is not; in DOLFINx's Docker image, run: source dolfinx-real-mode"
        )


def communicator(problem: Problem, comm: MPI.Comm | None) -> MPI.Comm:
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, not {type(problem).__name__}; obstacle.load reads one from a file"
        )
    require_real()
    if not isinstance(problem.mesh, dolfinx.mesh.Mesh):
        return MPI.COMM_WORLD if comm is None else comm
    own = problem.mesh.comm
    if comm is not None and MPI.Comm.Compare(comm, own) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("comm must have the ranks of the problem's own mesh; leave it out")
    return own
