"""What MPICH 5, from the wheel or from conda, has to find in its environment when it starts.

Its default network layer, UCX, breaks a receive from MPI_ANY_SOURCE whose message has already
arrived from another host: the buffer is filled, but the request never completes. PETSc posts such
receives whenever it sets up an exchange, so a run across hosts hangs sooner or later. The other
layer, OFI, has no such fault. On one host neither is used, since messages go by shared memory.

OFI in turn prefers its deprecated provider `sockets` to `tcp`, and with that one MPI_Init often
hangs. So it is ruled out, which leaves OFI free to choose a faster network where there is one.

Nothing here loads MPI.
"""

from __future__ import annotations

import os
import re
import sys
from importlib.util import find_spec

NETWORK_LAYER = "MPIR_CVAR_CH4_NETMOD"
_NETWORK_LAYER_ALIASES = NETWORK_LAYER, "MPIR_PARAM_CH4_NETMOD", "MPICH_CH4_NETMOD"
_PROVIDER_ALIASES = "FI_PROVIDER", "MPIR_CVAR_OFI_USE_PROVIDER"
# With the first of these MPICH would speak PMIx, which the wheel cannot, and abort.
_OTHER_LAUNCHERS = "PMIX_NAMESPACE", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"


def prepare() -> None:
    """Change the environment only where MPI would otherwise abort or hang."""
    if _has_started():
        return
    # The launcher may itself run in a shell or a job step that another launcher started.
    if _has_matching_launcher() and is_from_wheel():
        for name in _OTHER_LAUNCHERS:
            os.environ.pop(name, None)
    if not _spans_hosts() or not _has_both_layers():
        return
    if not _chosen_layer():
        os.environ[NETWORK_LAYER] = "ofi"
    if _chosen_layer() == "ofi" and not any(map(os.environ.get, _PROVIDER_ALIASES)):
        os.environ["FI_PROVIDER"] = "^sockets"


def is_from_wheel() -> bool:
    return find_spec("dolfinx_solver") is not None


def would_hang() -> bool:
    """Whether the faulty layer joins the hosts, without anyone having chosen it.

    After `prepare`, that is so only if MPI had started before.
    """
    return _spans_hosts() and not _chosen_layer() and _has_both_layers()


def _chosen_layer() -> str:
    """Empty if no variable names one."""
    return next(filter(None, map(os.environ.get, _NETWORK_LAYER_ALIASES)), "").lower()


def _has_both_layers() -> bool:
    """Whether this environment has an MPICH 5 of its own, with UCX before OFI. A site's is not."""
    if is_from_wheel():
        return True
    import subprocess  # slow to import, and needed only across hosts

    program = os.path.join(sys.prefix, "bin", "mpichversion")
    try:
        report = subprocess.run([program], capture_output=True, text=True).stdout
    except OSError:
        return False
    return bool(re.search(r"Version:\s+5\..*Device:\s+ch4:ucx[ ,]ofi", report, re.DOTALL))


def _has_matching_launcher() -> bool:
    """Whether MPICH's mpirun or `srun --mpi=pmi2` started this process."""
    is_slurm_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    return "MPI_LOCALNRANKS" in os.environ or (is_slurm_task and "PMI_FD" in os.environ)


def _spans_hosts() -> bool:
    """Every rank has to come to the same answer. If the launcher does not tell, it is yes."""
    size = os.environ.get("PMI_SIZE")
    if not {"PMI_FD", "PMI_PORT"} & os.environ.keys() or size == "1":
        return False
    if "MPI_LOCALNRANKS" in os.environ:  # MPICH's mpirun
        return os.environ["MPI_LOCALNRANKS"] != size
    return os.environ.get("SLURM_STEP_NUM_NODES") != "1"


def _has_started() -> bool:
    """Importing mpi4py's or petsc4py's compiled module starts MPI, unless they are told not to."""
    if (module := sys.modules.get("mpi4py.MPI")) is not None:
        return bool(module.Is_initialized())
    return "petsc4py.PETSc" in sys.modules
