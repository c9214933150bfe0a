"""Solving one problem for every combination of some values. Importing this loads no FEniCS."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py import MPI

    from obstacle.problem import Problem

__all__ = ["sweep"]


def sweep(
    problem: Problem | str | os.PathLike[str],
    vary: Mapping[str, Iterable[object]],
    folder: str | os.PathLike[str],
    *,
    overrides: Mapping[str, object] | None = None,
    comm: MPI.Comm | None = None,
    ranks_per_run: int | None = None,
) -> list[dict[str, Any]]:
    """Solve for every combination of some values. Every rank calls it.

    Args:
        problem: A Problem, a problem file or an example's name.
        vary: The values of each dotted key, as in {"parameters.c": [1, 2, 5]}.
        folder: For the results. Runs that it already holds are not solved again.
        overrides: Values that all runs share, by dotted key.
        comm: The ranks that share the runs; by default all.
        ranks_per_run: How many solve one run together; by default one.

    Returns:
        The rows of sweep.csv. A run that fails raises nothing: its row has `status` and `reason`.

    Raises:
        InputError: A key is wrong, or the folder holds another sweep.
    """
    from obstacle.backend import MPI
    from obstacle.sweeps.runner import Sweep

    own_comm = getattr(getattr(problem, "mesh", None), "comm", None)
    if own_comm is not None:  # a DOLFINx mesh is already shared out among its ranks
        comm, ranks_per_run = own_comm, own_comm.size
    comm = MPI.COMM_WORLD if comm is None else comm
    with Sweep(problem, vary, overrides or {}, Path(folder), comm, ranks_per_run) as runs:
        return runs.finish()
