"""A whole solve: mesh, assembly, iteration and report, each on its clock."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from obstacle.backend import MPI, PETSc, dolfinx
from obstacle.errors import InputError, NotConvergedError
from obstacle.mesh.ghosts import with_ghost_cells
from obstacle.mesh.memory import peak_memory_mb, recycling
from obstacle.problem.model import Problem
from obstacle.solution import Solution
from obstacle.solver.assembly import Assembler
from obstacle.solver.earlier import with_files_read
from obstacle.solver.iteration import Observer, Row
from obstacle.solver.report import report
from obstacle.solver.schemes import scheme_named


def solve(problem: Problem, comm: MPI.Comm | None = None) -> Solution:
    """Solve `problem` on the ranks of `comm`: by default those of its own mesh, or all.

    Raises `InputError` for a problem that is wrong or has no solution, and `NotConvergedError`,
    with the partial result as its `solution`, if the tolerance is not reached.
    """
    solution = run(problem, comm)
    if solution.u.function_space.mesh is not problem.mesh:
        solution = replace(solution, **with_ghost_cells(solution.fields))
    if not solution.converged:
        notes = "".join(f"; {note}" for note in solution.summary["notes"])
        raise NotConvergedError(
            f"not converged after {solution.steps} steps: the residual is {solution.residual:.3g} "
            f"and the tolerance {problem.tolerance}{notes}",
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
) -> Solution:
    """Solve, and return the result whatever its status.

    `progress` gets the start of each stage and each row of the history. `interrupted` may answer
    differently on each rank.
    """
    comm = communicator(problem, comm)
    assembler, tell = assembler or Assembler(), progress or (lambda _: None)
    seconds: dict[str, float] = {}

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        tell({"stage": name})
        began = time.perf_counter()
        yield
        seconds[name] = comm.allreduce(time.perf_counter() - began, MPI.MAX)

    with stage("mesh"):
        domain = assembler.domain(problem, comm)
    with stage("assemble"):
        problem, notes = with_files_read(problem, comm)
        inequality = assembler.inequality(problem, domain)
    with stage("solve"):
        tolerance = None if isinstance(problem.tolerance, str) else problem.tolerance
        observer = Observer(tell, interrupted or (lambda: False))
        outcome = inequality.solve(
            scheme_named(problem.method), tolerance, problem.max_steps, observer
        )
    with stage("measure"):
        solution = report(problem, inequality, outcome)
    solution.summary["notes"] += notes
    solution.summary["seconds"] = seconds | {"total": sum(seconds.values())}
    solution.summary["peak_memory_mb"] = peak_memory_mb(comm)
    return solution


def communicator(problem: Problem, comm: MPI.Comm | None) -> MPI.Comm:
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, not {type(problem).__name__}; obstacle.load reads one from a file"
        )
    if (
        scalar := np.dtype(PETSc.ScalarType)
    ) != np.float64 or dolfinx.default_scalar_type != scalar:
        raise InputError(
            "obstacle problems are real, and need DOLFINx with PETSc in real double precision. "
            "This one is not; in DOLFINx's Docker image, run: source dolfinx-real-mode"
        )
    if not isinstance(problem.mesh, dolfinx.mesh.Mesh):
        return MPI.COMM_WORLD if comm is None else comm
    own = problem.mesh.comm
    if comm is not None and MPI.Comm.Compare(comm, own) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("comm must have the ranks of the problem's own mesh; leave it out")
    return own
