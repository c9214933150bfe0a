"""The process's place in an MPI job. Nothing here loads MPI in a serial run that has no need."""

from __future__ import annotations

import gc
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from obstacle import mpich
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


@contextmanager
def loading() -> Iterator[None]:
    """What the block imports stays for good, so the garbage collector need never search it."""
    known, was_enabled = len(sys.modules), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > known:
            gc.freeze()
        if was_enabled:
            gc.enable()


def world() -> MPI.Comm:
    """Load MPI and FEniCS, and return the communicator of all ranks."""
    try:
        with loading():
            from obstacle.backend import MPI
    except ModuleNotFoundError as error:
        raise InputError(
            f"{error.name} is not installed. DOLFINx comes with this package on Linux x86-64 only;"
            " elsewhere install fenics-dolfinx from conda or Spack (see docs/installation.md)."
        ) from error
    return MPI.COMM_WORLD


def leave_interactive_job() -> None:
    """Forget the job of `srun -n 4 --pty bash`, whose other tasks would never join this one."""
    inherited = os.environ.get("SLURM_TASK_PID") != str(os.getpid())
    launched = {"MPI_LOCALNRANKS", "OMPI_COMM_WORLD_SIZE"} & os.environ.keys()  # by an mpirun
    # A step that srun starts from that shell has the same variables, but no terminal.
    if "SLURM_PTY_PORT" in os.environ and inherited and not launched and _has_terminal():
        for name in list(os.environ):
            if name.startswith(("PMI_", "PMIX_", "SLURM_STEP_NUM_TASKS")):
                del os.environ[name]


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def join_job() -> None:
    """Start MPI if a launcher started several ranks, and refuse a launcher of another MPI.

    Such a launcher makes separate one-rank jobs, which would all write the same files. The
    wheel's MPICH does not get that far under PMIx, which Open MPI speaks: it aborts. Under
    its own launcher, `mpich.prepare` has already removed the variables of any other.
    """
    size, rank, launcher = _launcher()
    doomed = "PMIX_RANK" in os.environ and mpich.is_from_wheel()
    if not doomed and (size == 1 or world().size > 1):
        return
    # A command that is not srun's own task may come from a shell that is, and then runs alone.
    is_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    if "srun" in launcher and rank == 0 and not (doomed or is_task):
        print(f"obstacle: note: running on 1 rank, not on srun's {size}", file=sys.stderr)
        return
    if rank > 0:
        raise SystemExit(0)  # a failure here could get rank 0 killed before it has spoken
    own = Path(sys.executable).with_name("mpirun")
    advice = str(own) if own.exists() else "the launcher of the MPI that DOLFINx was built with"
    raise InputError(
        f"{launcher} does not belong to the MPI that DOLFINx uses here, and would start separate"
        f" one-rank jobs. Use {advice}."
    )


def is_launched() -> bool:
    """Whether mpirun or srun started this process, and so passes on what it prints."""
    return any(size in os.environ for size, _, _ in _LAUNCHERS)


def is_root() -> bool:
    """Whether this is the one process that talks to the user."""
    comm = _running_world()
    return (comm.rank if comm is not None and comm.size > 1 else _launcher()[1]) == 0


def abort(status: int) -> int:
    """End every rank with `status`: after a failure here the others would wait for ever."""
    comm = _running_world()
    if comm is not None and comm.size > 1:
        sys.stderr.flush()
        try:
            time.sleep(0.5)  # an abort discards the output that the launcher has yet to pass on
        finally:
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
