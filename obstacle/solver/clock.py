"""The seconds that each stage of a run takes, and what the run announces on its way."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from obstacle.backend import MPI
from obstacle.compiled import loading
from obstacle.mesh.memory import peak_memory_mb
from obstacle.solver.iteration import Row


class Clock:
    def __init__(self, announce: Callable[[Row], None] = lambda row: None) -> None:
        self.announce = announce
        self._seconds = dict.fromkeys(("mesh", "assemble", "solve", "measure"), 0.0)
        self.warnings: tuple[str, ...] = ()

    def warn(self, notes: Sequence[str]) -> None:
        """Announce what a user should know before waiting for a solve.

        Later meshes and time steps would repeat it with other figures, so only the first that has
        any notes is heard.
        """
        if not self.warnings:
            self.warnings = tuple(notes)
            for note in notes:
                self.announce({"warning": note})

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.announce({"stage": name})
        began = _now()
        yield
        self._seconds[name] = self._seconds.get(name, 0.0) + _now() - began

    def costs(self, comm: MPI.Comm) -> Row:
        """For the summary. A stage takes as long as on its slowest rank."""
        seconds = {name: comm.allreduce(value, MPI.MAX) for name, value in self._seconds.items()}
        return {
            "seconds": seconds | {"total": sum(seconds.values())},
            "peak_memory_mb": peak_memory_mb(comm),
        }


def _now() -> float:
    """Kernels load when they are first called, which is part of starting and of no stage."""
    return time.perf_counter() - loading.seconds
