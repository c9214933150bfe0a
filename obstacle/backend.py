"""The one place that loads MPI, PETSc and DOLFINx, in the order that they need."""

import ctypes
import importlib
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from obstacle import mpich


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
    if mpich.is_from_wheel():
        importlib.import_module("dolfinx_solver")

    # isort: off
    from mpi4py import MPI
    from petsc4py import PETSc
    import basix
    import basix.ufl
    import dolfinx
    import ufl
    # isort: on

__all__ = ["MPI", "PETSc", "basix", "dolfinx", "receiving_by_name", "ufl"]

_HAS_FAULTY_NETWORK = mpich.would_hang()
_IBARRIER = 1  # of the enumeration PetscBuildTwoSidedType

if _HAS_FAULTY_NETWORK and MPI.COMM_WORLD.rank == 0:
    warnings.warn(
        "MPI was started before obstacle was imported, with a network layer on which PETSc and "
        "MUMPS can hang between hosts. Import obstacle before DOLFINx and mpi4py, or set "
        f"{mpich.NETWORK_LAYER}=ofi and FI_PROVIDER=tcp for mpirun.",
        RuntimeWarning,
        stacklevel=1,
    )


@contextmanager
def receiving_by_name(comm: MPI.Comm) -> Iterator[None]:
    """On a faulty network, have PETSc probe for a message and then receive it from its sender."""
    if not _HAS_FAULTY_NETWORK:
        yield
        return
    # petsc4py does not wrap these, and PETSc reads the option -build_twosided only once.
    petsc, handle, before = ctypes.CDLL(PETSc.__file__), ctypes.c_int(comm.py2f()), ctypes.c_int()
    petsc.PetscCommBuildTwoSidedGetType(handle, ctypes.byref(before))
    petsc.PetscCommBuildTwoSidedSetType(handle, _IBARRIER)
    try:
        yield
    finally:
        petsc.PetscCommBuildTwoSidedSetType(handle, before)
