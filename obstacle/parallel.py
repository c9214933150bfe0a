"""Failing together: an error on one rank is raised on all, so that none is left waiting."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on the lowest failing one.

    The block itself must not communicate.
    """
    error: Exception | None = None
    try:
        yield
    except Exception as raised:
        error = raised
    first = min(comm.allgather(comm.size if error is None else comm.rank))
    if first == comm.size:
        return
    if first == comm.rank and error is not None:
        comm.bcast(_portable(error), root=first)
        raise error
    raise comm.bcast(None, root=first)


def _portable(error: Exception) -> Exception:
    """The error itself if it survives pickling, which one of the caller's own classes may not."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"on another rank: {error!r}")
    return error


def unlimited(comm: MPI.Comm) -> MPI.Comm:
    """`comm` for objects of any size. Its own methods fail at 2 GiB, before MPI-4."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm)


def on_root[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0 and give every rank its result, or its error."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = action()
    shared: T = comm.bcast(result, root=0)
    return shared
