"""The process's place in an MPI job. Nothing here loads MPI in a serial run that has no need."""

from __future__ import annotations

import os
import signal
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from obstacle.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

# What each launcher tells its processes: the size of the job, and the rank.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "Open MPI's mpirun"),
    ("PMI_SIZE", "PMI_RANK", "an mpirun of the MPICH family"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "Slurm's srun"),
)


def limit_threads() -> None:
    """Keep BLAS and OpenMP to one thread a rank, unless the user chose. Call it before NumPy."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    if not any(name in os.environ for name in names):
        os.environ.update(dict.fromkeys(names, "1"))


def world() -> MPI.Comm:
    """Load MPI and FEniCS, and return the communicator of all ranks."""
    # PETSc takes these signals over and aborts on them, which would defeat `nohup`, `| head` and
    # a clean stop. They wait until Python has them back.
    taken = (signal.SIGHUP, signal.SIGPIPE, signal.SIGTERM)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, taken)
    try:
        from obstacle.backend import MPI
    except ModuleNotFoundError as error:
        raise InputError(
            f"{error.name} is not installed. DOLFINx comes with this package on Linux x86-64 only;"
            " elsewhere install fenics-dolfinx from conda or Spack (see docs/installation.md)."
        ) from error
    finally:
        for number in taken:
            if (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return MPI.COMM_WORLD


def join_job() -> None:
    """Start MPI if a launcher started several ranks, and refuse a launcher of another MPI.

    Such a launcher makes separate one-rank jobs, which would all write the same files. The
    wheel's MPICH does not get that far under PMIx, which Open MPI speaks: it aborts.
    """
    size, rank, launcher = _launcher()
    doomed = "PMIX_RANK" in os.environ and find_spec("dolfinx_solver") is not None
    if not doomed and (size == 1 or world().size > 1):
        return
    if rank > 0:
        raise SystemExit(0)  # a failure here could get rank 0 killed before it has spoken
    own = Path(sys.executable).with_name("mpirun")
    advice = str(own) if own.exists() else "the launcher of the MPI that DOLFINx was built with"
    raise InputError(
        f"{launcher} does not belong to the MPI that DOLFINx uses here, and would start separate"
        f" one-rank jobs. Use {advice}."
    )


def is_root() -> bool:
    """Whether this is the one process that talks to the user."""
    comm = _running_world()
    return (comm.rank if comm is not None and comm.size > 1 else _launcher()[1]) == 0


def abort(status: int) -> int:
    """End every rank with `status`: after a failure here the others would wait for ever."""
    comm = _running_world()
    if comm is not None and comm.size > 1:
        sys.stderr.flush()
        comm.Abort(status)
    return status


def _launcher() -> tuple[int, int, str]:
    for size, rank, name in _LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank]), name
    return 1, 0, "this launcher"


def _running_world() -> MPI.Comm | None:
    module = sys.modules.get("mpi4py.MPI")
    if module is None or not module.Is_initialized() or module.Is_finalized():
        return None
    return module.COMM_WORLD
