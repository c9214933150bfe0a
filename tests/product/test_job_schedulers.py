"""What PMIx, Slurm and Lustre do around a run, imitated as their manuals describe it."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from test_interruption import ENDLESS, RUN, started

import obstacle
from obstacle import locks, mpich

SOLVE = RUN, "solve", "torsion", "--set=mesh.refine=0"
PMIX = {"PMIX_RANK": "0", "PMIX_NAMESPACE": "outer"}
OPEN_MPI = PMIX | {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "0"}
SRUN = PMIX | {"PMIX_RANK": "3", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}
wheel_only = pytest.mark.skipif(not mpich.is_from_wheel(), reason="needs the wheel's MPICH")


@wheel_only
@pytest.mark.parametrize(("ranks", "inherited"), [(1, OPEN_MPI), (2, SRUN)])
def test_the_wheels_mpirun_works_inside_a_pmix_job(mpirun, tmp_path, ranks, inherited):
    done = mpirun(ranks, *SOLVE, "-o", tmp_path, env=inherited, timeout=200)
    assert (done.returncode, done.stderr) == (0, "")
    assert obstacle.read(tmp_path).summary["ranks"] == ranks


@wheel_only
def test_a_pmix_launcher_itself_is_refused(environment, tmp_path):
    command = [sys.executable, *SOLVE, "-o", tmp_path]
    done = subprocess.run(
        command, env=environment | OPEN_MPI, capture_output=True, text=True, timeout=100
    )
    assert done.returncode == 2
    assert "Open MPI's mpirun does not belong" in done.stderr


def test_the_manuals_job_with_mpirun_keeps_a_partial_result(environment, tmp_path):
    manual = Path(RUN.parent, "docs", "installation.md").read_text()
    [job] = [text for text in re.findall(r"```sh\n(#!.*?)```", manual, re.S) if "mpirun" in text]
    assert "--signal=B:TERM" in job  # without B:, Slurm signals job steps only, and there is none
    (activate := tmp_path / "obstacle/bin/activate").parent.mkdir(parents=True)
    activate.touch()
    solve = " ".join(map(str, ["-n 2", sys.executable, RUN, "solve", *ENDLESS, "-o", tmp_path]))
    job = re.sub("obstacle solve .*", solve, job).replace("~", str(tmp_path))
    with started(["bash", "-c", f"{job}\necho 'the shell goes on'"], environment) as shell:
        assert any(", step " in line for line in shell.stdout)
        shell.send_signal(signal.SIGTERM)  # to the batch shell, and to no other process
        assert shell.wait(100) == 130
    assert obstacle.read(tmp_path).status == "interrupted"


@pytest.mark.parametrize(
    ("system", "is_local"),
    [
        ("lustre mgs@tcp:/scratch rw,localflock,lazystatfs", True),
        ("nfs server:/home rw,vers=3,local_lock=flock", True),
        ("nfs server:/home rw,vers=3,nolock,local_lock=all", True),
        ("lustre mgs@tcp:/scratch rw,flock,lazystatfs", False),
        ("nfs4 server:/home rw,vers=4.2,local_lock=none", False),
    ],
)
def test_where_flock_stays_within_a_node_a_claim_keeps_others_out(
    monkeypatch, tmp_path, system, is_local
):
    device = tmp_path.stat().st_dev
    (mounts := tmp_path / "mountinfo").write_text(
        "20 1 999:999 / /other rw - lustre mgs@tcp:/other rw,localflock\n"
        f"21 1 {os.major(device)}:{os.minor(device)} / /here rw shared:1 - {system}\n"
    )
    monkeypatch.setattr(locks, "_MOUNTS", mounts)
    with locks.locked(tmp_path / "lock"):
        assert (tmp_path / "lock-claim").exists() == is_local
    if is_local:
        (tmp_path / "lock-claim").write_text("another-node 1234")
        with pytest.raises(locks.BusyError), locks.locked(tmp_path / "lock", wait=False):
            pass
