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
