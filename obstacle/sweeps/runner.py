"""Sharing the runs among groups of ranks, and solving them."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

from obstacle import solver
from obstacle.backend import MPI
from obstacle.errors import InputError
from obstacle.output.states import recording
from obstacle.parallel import on_root, together
from obstacle.problem import Problem
from obstacle.problem.values import about, whole
from obstacle.sweeps import overview, plan, store, table
from obstacle.sweeps.plan import Run
from obstacle.sweeps.variants import Variants


class Sweep:
    """Entering takes over the folder and finds the finished runs; `finish` solves the rest."""

    def __init__(
        self,
        problem: Problem | str | os.PathLike[str],
        vary: Mapping[str, object] | Iterable[tuple[str, object]],
        overrides: Mapping[str, object],
        folder: Path,
        comm: MPI.Comm,
        ranks_per_run: int | None,
    ) -> None:
        self.folder, self._comm = comm.bcast(folder.expanduser()), comm
        with together(comm):
            self._most_groups = comm.size // _group_size(ranks_per_run, comm.size)
            pairs = vary.items() if isinstance(vary, Mapping) else vary
            axes = plan.checked_axes(pairs, overrides)
        self.axes = comm.bcast(axes)  # a set of values has another order on each rank
        self._variants = Variants(problem, overrides)
        with together(comm):
            self.runs = plan.planned(self.axes, self._variants)
        self._mesh_times = {run: _mesh_time(run) for run in self.runs}
        self._cleanup = ExitStack()
        self._next_overview = 0.0

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            states = on_root(self._comm, lambda: self._open(cleanup))
            self._cleanup = cleanup.pop_all()
        for run, state in zip(self.runs, states, strict=True):
            run.fingerprint, run.folder, run.summary, run.reason = state
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def finish(
        self,
        watch: Callable[[], AbstractContextManager[Any]] = nullcontext,
        announce: Callable[[Run, int], None] = lambda run, count: None,
        interrupted: Callable[[], bool] = lambda: False,
    ) -> list[table.Row]:
        """Solve what is left, and return the rows. Once `interrupted`, some may be missing.

        Each run is solved inside `watch()`, which may give a function for the solver's progress.
        The first rank of its group then announces it, with the number of runs that have ended.
        """
        comm = self._comm
        waiting = [run for run in plan.solving_order(self.axes, self.runs) if not run.ended]
        groups = max(1, min(self._most_groups, len(waiting)))
        index = comm.rank * groups // comm.size
        group = comm if groups == 1 else comm.Split(index, comm.rank)
        assembler, ended = solver.Assembler(), {}
        try:
            for run, own in _share(waiting, index, groups):
                if group.allreduce(interrupted(), MPI.LOR):
                    break
                if groups > 1 and not on_root(group, partial(store.claim, self.folder, run, own)):
                    continue
                with watch() as progress:
                    self._solve(run, group, assembler, progress, interrupted)
                if not run.converged:
                    assembler = solver.Assembler()  # a failed run is no place to start from
                if group.rank == 0 and run.ended:
                    ended[run.number] = run.summary, run.reason
                    count = store.tally(self.folder) or len(ended)
                    announce(run, len(self.runs) - len(waiting) + count)
                if comm.rank == 0:
                    self._keep_up()
        finally:
            del assembler
            if group is not comm:
                group.Free()
        _wait(comm)
        for theirs in comm.allgather(ended):
            for number, outcome in theirs.items():
                self.runs[number - 1].summary, self.runs[number - 1].reason = outcome
        return on_root(comm, lambda: self._write(plot=True))

    def _open(self, cleanup: ExitStack) -> list[tuple[Any, ...]]:
        for run in self.runs:
            if run.problem is not None:
                try:
                    run.fingerprint = self._variants.fingerprint(run.problem)
                except InputError as error:
                    run.problem, run.reason = None, str(error)
        if all(run.problem is None for run in self.runs):
            raise InputError(self.runs[0].reason)
        overview.check_replaceable(self.folder)
        cleanup.enter_context(store.occupied(self.folder))
        store.resume(self.folder, self.runs, self._variants)
        overview.drop_drafts(self.folder)
        return [(run.fingerprint, run.folder, run.summary, run.reason) for run in self.runs]

    def _solve(
        self,
        run: Run,
        group: MPI.Comm,
        assembler: solver.Assembler,
        progress: Any,
        interrupted: Callable[[], bool],
    ) -> None:
        try:
            with together(group):
                if run.problem is None:
                    raise InputError("the problem could not be read on every rank")
                if _mesh_time(run) != self._mesh_times[run]:
                    raise InputError(f"{run.problem.mesh} changed while the sweep was running")
            with recording(group, self.folder / run.folder) as recorder:
                solution = solver.run(
                    *(run.problem, group),
                    progress=progress,
                    interrupted=interrupted,
                    assembler=assembler,
                    recorder=recorder,
                )
                if solution.status != "interrupted":
                    solution.summary["sweep"] = store.stamp(run)
                    solution.write(self.folder / run.folder)
                    run.summary = solution.summary
        except InputError as error:
            run.reason = str(error)
        except Exception as error:
            if group.size > 1:  # only bad input is known to be raised on every rank
                raise
            run.reason = f"{type(error).__name__}: {error}".removesuffix(": ")

    def _keep_up(self) -> None:
        """Update the table as runs end, in at most a twentieth of the time."""
        started = time.monotonic()
        if started >= self._next_overview:
            store.look_for_results(self.folder, self.runs)
            with suppress(InputError):  # the last writing reports it, on every rank
                self._write(plot=False)
            self._next_overview = started + 20 * (time.monotonic() - started)

    def _write(self, *, plot: bool) -> list[table.Row]:
        rows = table.rows(self.axes, self.runs)
        overview.write(self.folder, self.axes, rows, plot=plot)
        return rows


def _group_size(ranks_per_run: int | None, ranks: int) -> int:
    with about("ranks per run"):
        size = 1 if ranks_per_run is None else whole(ranks_per_run, 1, 10**9)
        if ranks % size:
            raise InputError(f"{ranks} rank(s) cannot be split into groups of {size}")
    return size


def _share(runs: list[Run], index: int, groups: int) -> Iterator[tuple[Run, bool]]:
    """A group's own stretch of neighbours, and then the other groups' from their far ends."""
    start, end = (len(runs) * k // groups for k in (index, index + 1))
    yield from ((run, True) for run in runs[start:end])
    yield from ((run, False) for run in reversed(runs[end:] + runs[:start]))


def _mesh_time(run: Run) -> int | None:
    if run.problem is not None and isinstance(run.problem.mesh, Path):
        with suppress(OSError):
            return run.problem.mesh.stat().st_mtime_ns
    return None


def _wait(comm: MPI.Comm) -> None:
    """A barrier that sleeps, leaving the cores and the memory to the groups that still work."""
    arrival = comm.Ibarrier()
    while not arrival.Test():
        time.sleep(0.01)
