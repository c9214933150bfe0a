"""The one place that loads MPI, PETSc and DOLFINx, in the order that they need."""

import ctypes
import importlib
import importlib.util
import signal
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def _own_signals() -> Iterator[None]:
    """PETSc takes over signals and aborts on them, which defeats `nohup` and the caller's handlers.

    They wait until their handlers are back. Python could restore those only in its main thread.
    """
    sigaction = ctypes.CDLL(None).sigaction
    saved = {number: ctypes.create_string_buffer(256) for number in range(1, 32)}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGHUP, signal.SIGPIPE, signal.SIGTERM))
    for number, action in saved.items():
        sigaction(number, None, action)
    try:
        yield
    finally:
        for number, action in saved.items():
            sigaction(number, action, None)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


with _own_signals():
    # The DOLFINx wheel has to load its MPI first. Conda, Spack and Docker builds need no such help.
    if importlib.util.find_spec("dolfinx_solver") is not None:
        importlib.import_module("dolfinx_solver")

    # isort: off
    from mpi4py import MPI
    from petsc4py import PETSc
    import basix
    import basix.ufl
    import dolfinx
    import ufl
    # isort: on

__all__ = ["MPI", "PETSc", "basix", "dolfinx", "ufl"]
