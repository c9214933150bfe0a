"""Fixtures for the whole suite."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

# Before NumPy loads: idle BLAS threads spin, and starve the ranks of the MPI tests.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# MPICH's ranks likewise spin while they wait, unless this lets them sleep.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")

CHECKOUT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def environment():
    """The environment for child processes: this checkout, its tests, and this Python's tools."""
    # Starting MPI in this process leaves variables that would attach a child to its job. They
    # are set from C, so os.environ lacks them, and an explicit environment keeps them out.
    launchers = ("PMI_", "PMIX_", "OMPI_COMM_", "HYDRA_", "MPI_LOCAL", "SLURM_")
    env = {key: value for key, value in os.environ.items() if not key.startswith(launchers)}
    paths = [str(CHECKOUT), str(CHECKOUT / "tests"), env.get("PYTHONPATH", "")]
    env["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    env["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), env.get("PATH", "")])
    return env


@pytest.fixture(scope="session")
def mpirun(environment):
    """`mpirun(ranks, *args, timeout=, cwd=, env=)` runs this Python on `ranks` ranks.

    It returns a CompletedProcess with text output. `env` adds to the environment.
    """
    launcher = shutil.which("mpirun", path=environment["PATH"])
    if launcher is None:
        pytest.skip("no mpirun beside this Python or on PATH")

    def run(ranks, *args, timeout=300, cwd=None, env=None):
        command = [launcher, "-n", str(ranks), sys.executable, *map(str, args)]
        with subprocess.Popen(
            command,
            cwd=cwd,
            env=environment | (env or {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as job:
            try:
                out, err = job.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                # The launcher's proxy kills every rank when it loses the launcher.
                job.kill()
                out, err = job.communicate(timeout=30)
                pytest.fail(f"{command} still ran after {timeout} s\n{out}\n{err}")
            except BaseException:
                job.kill()
                raise
        return subprocess.CompletedProcess(command, job.returncode, out, err)

    return run


@pytest.fixture(scope="session")
def shared_meshes():
    """The folder of other projects' mesh files, which lies beside the checkout."""
    folder = CHECKOUT.parent / "shared" / "meshes"
    if not folder.is_dir():
        pytest.skip("../shared/meshes is not beside this checkout")
    return folder
