"""Real signals, sent to the real command."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

import obstacle
from obstacle.cli.common import signal_guard

RUN = Path(__file__).resolve().parents[2] / "run.py"
ENDLESS = [
    "spiral",
    "--set=mesh.refine=5",
    "--set=solver.method=paper",
    "--set=solver.tolerance=1e-14",
]


@contextmanager
def started(command, environment):
    with subprocess.Popen(
        list(map(str, command)),
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as job:
        watchdog = threading.Timer(300, job.kill)
        watchdog.start()
        try:
            yield job
        finally:
            watchdog.cancel()
            job.kill()


@pytest.mark.parametrize(
    ("ranks", "number"), [(1, signal.SIGINT), (2, signal.SIGINT), (2, signal.SIGTERM)]
)
def test_a_signal_keeps_the_partial_result(tmp_path, environment, ranks, number):
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    command = [*launcher, sys.executable, RUN, "solve", *ENDLESS, "-o", tmp_path]
    with started(command, environment) as job:
        assert any(", step " in line for line in job.stdout)
        os.killpg(job.pid, number)  # to the whole group, as a terminal does
        rest = job.stdout.read()
        assert job.wait() == 130, rest
    assert "Traceback" not in rest
    partial = obstacle.read(tmp_path)
    assert (partial.status, partial.summary["ranks"]) == ("interrupted", ranks)
    assert partial.steps == len(partial.history) > 0
    assert (partial.u.x.array >= partial.lower.x.array).all()


def test_one_ranks_signal_stops_all_within_a_step(tmp_path, mpirun):
    code = """
import os, signal, sys
from obstacle import cli
def progress(self, event):
    if event.get("step") == 3 and cli.launch.world().rank == 1:
        os.kill(os.getpid(), signal.SIGTERM)
from obstacle.cli import report
report.Progress.__call__ = progress
sys.exit(cli.main(sys.argv[1:]))
"""
    job = mpirun(2, "-c", code, "solve", *ENDLESS, "--set=mesh.refine=2", "-o", tmp_path)
    assert job.returncode == 130, job.stderr
    assert obstacle.read(tmp_path).steps == 4


def test_only_a_second_ctrl_c_by_hand_gives_up():
    before = signal.getsignal(signal.SIGINT)
    with signal_guard() as interrupted:
        assert not interrupted()
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)  # delivered twice, as by `timeout`
        assert interrupted()
        threading.Event().wait(0.6)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is before


def test_nohup_and_a_closed_pipe_do_not_end_a_run(tmp_path, environment):
    code = """
import signal, sys
from obstacle import cli
from obstacle.cli import report
report.Progress.__call__ = lambda self, event: signal.raise_signal(signal.SIGHUP)
sys.exit(cli.main(sys.argv[1:]))
"""
    command = ["nohup", sys.executable, "-c", code, "solve", "ball", "-o", tmp_path]
    with started(command, environment) as job:
        job.stdout.close()
        assert job.wait() == 0
    assert obstacle.read(tmp_path).converged


def test_a_kill_while_forms_compile_and_then_a_run_that_compiles_nothing(tmp_path, environment):
    killer = tmp_path / "cc"
    killer.write_text("#!/bin/sh\nkill -KILL $PPID\n")
    killer.chmod(0o755)
    env = environment | {"XDG_CACHE_HOME": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    command = [sys.executable, RUN, "solve", "ball", "--set=mesh.refine=2", "-o", tmp_path / "out"]
    command.append("--set=mesh.degree=2")  # plain diffusion at degree 1 needs no form

    def run(**more):
        return subprocess.run(command, env=env | more, capture_output=True, text=True, timeout=600)

    assert run(CC=str(killer)).returncode == -signal.SIGKILL
    assert run().returncode == 0
    again = run(CC=str(killer))
    assert again.returncode == 0
    assert "data loaded" in again.stdout
    assert "data saved" not in again.stdout
