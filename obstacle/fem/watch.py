"""Noticing that a caller has changed data in place."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from obstacle.backend import MPI, ufl


class Watch:
    """Compares the arrays that `read` gives with copies of them."""

    def __init__(self, comm: MPI.Comm, read: Callable[[], list[Any]]) -> None:
        self._comm, self._read = comm, read
        self._seen: list[Any] | None = None

    @classmethod
    def of_inputs(cls, comm: MPI.Comm, sources: list[Any], ignored: Any = None) -> Watch:
        """Watches the Functions and Constants of forms or expressions."""
        analysis = ufl.algorithms.analysis
        functions = [
            function
            for source in sources
            for function in analysis.extract_coefficients(source)
            if function is not ignored
        ]
        constants = [c for source in sources for c in analysis.extract_constants(source)]
        return cls(comm, lambda: [f.x.array for f in functions] + [c.value for c in constants])

    def has_changed(self) -> bool:
        """Since `remember`, on any rank."""
        arrays, seen = self._read(), self._seen
        is_same = (
            seen is not None and len(seen) == len(arrays) and all(map(np.array_equal, arrays, seen))
        )
        return bool(self._comm.allreduce(not is_same, MPI.LOR))

    def remember(self) -> None:
        self._seen = [array.copy() for array in self._read()]
