"""The commands as a user meets them: output, exit statuses, and what is left on disk."""

import contextlib
import csv
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import pyvista as pv

from obstacle import solver
from obstacle.cli import launch, main, report

RUN = Path(__file__).resolve().parents[2] / "run.py"
SMALL = ["ball", "--set", "mesh.refine=2"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def summary_in(folder):
    return json.loads(Path(folder, "summary.json").read_text(), parse_constant=pytest.fail)


def test_solve_writes_what_scripts_rely_on(capsys):
    assert main(["solve", *SMALL]) == 0
    out, err = capsys.readouterr()
    assert "ball: converged after" in out
    assert err == ""
    summary = summary_in("results/ball")
    assert (summary["format"], summary["status"], summary["unknowns"]) == (1, "converged", 33**2)
    assert summary["problem"]["mesh"]["refine"] == 2
    assert summary["error"]["max"] == pytest.approx(5.747e-3, abs=5e-7)  # PETSc's ex9
    assert {"mesh", "assemble", "solve", "write", "total"} <= set(summary["seconds"])
    with open("results/ball/history.csv") as file:
        rows = list(csv.DictReader(file))
    assert [int(row["step"]) for row in rows] == list(range(1, summary["steps"] + 1))
    grid = pv.read(Path("results/ball", summary["solution_file"]))
    assert set(grid.point_data) == {"u", "contact", "pressure", "lower"}
    assert grid["contact"].sum() == summary["contact_nodes"]


def test_a_printed_example_solves_under_any_name(capsys):
    assert main(["examples"]) == 0
    assert re.search(r"^torsion +Elastic", capsys.readouterr().out, re.M)
    assert main(["examples", "torsion"]) == 0
    Path("barré $1 & co.toml").write_text(capsys.readouterr().out)
    assert main(["solve", "barré $1 & co.toml", "--set", "mesh.refine=0", "--quiet"]) == 0
    assert capsys.readouterr() == ("", "")
    assert summary_in("results/barré $1 & co")["name"] == "barré $1 & co"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "missing.toml"], "missing.toml"),
        (["solve", "ball", "--set", "mesh.refnie=2"], "refine"),
        (["solve", "ball", "--set", "refine"], "KEY=VALUE"),
        (["solve", "ball", "--set", "equation.load=sin(x"], "load"),
        (["solve", "ball", "--set", "mesh.refine=30"], "too large"),
        (["solve", *SMALL, "--set", "obstacle.upper=0.5"], "upper"),
        (["solve", "spiral", "--set", "obstacle.lower=0.1"], r"\(-?[\d.]+, -?[\d.]+\)"),
        (["examples", "bal"], "ball"),
        (["plot", "nowhere"], "nowhere holds no results"),
    ],
)
def test_bad_input_gets_one_message_and_touches_nothing(capsys, arguments, cause):
    assert main(arguments) == 2
    err = capsys.readouterr().err
    assert err.startswith("obstacle: error: ")
    assert err.count("obstacle: error") == 1
    assert re.search(cause, err)
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(
    ("file", "options"),
    [("out", []), ("out/history.csv", []), ("out/solution.png", ["--plot"])],
)
def test_a_blocked_folder_is_found_before_solving(capsys, monkeypatch, file, options):
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text("mine")
    monkeypatch.setattr(solver, "run", lambda *args, **kwargs: pytest.fail("it solved"))
    assert main(["solve", "ball", "-o", "out", *options]) == 2
    assert file in capsys.readouterr().err
    assert Path(file).read_text() == "mine"


def test_failed_runs_keep_the_earlier_results(capsys):
    assert main(["solve", *SMALL, "-o", "out"]) == 0
    earlier = {path.name: path.read_bytes() for path in Path("out").iterdir()}
    assert main(["solve", *SMALL, "-o", "out", "--set", "obstacle.lower=9"]) == 2
    assert {path.name: path.read_bytes() for path in Path("out").iterdir()} == earlier

    assert main(["solve", *SMALL, "-o", "out", "--set", "solver.max_steps=2", "--quiet"]) == 3
    assert re.search("not converged after 2 steps.*last-converged", capsys.readouterr().err, re.S)
    assert (summary_in("out")["status"], summary_in("out")["steps"]) == ("not-converged", 2)
    assert {
        path.name: path.read_bytes() for path in Path("out/last-converged").iterdir()
    } == earlier


def test_a_long_run_shows_its_progress(capsys):
    with report.Progress(True, lambda: False) as progress:
        progress({"level": 0, "unknowns": 1050625, "step": 3, "residual": 2e-5, "seconds": 1.0})
        deadline, out = time.monotonic() + 60, ""
        while "\n" not in out and time.monotonic() < deadline:
            time.sleep(0.1)
            out += capsys.readouterr().out
    assert "1,050,625 unknowns, step 3, residual 2.0e-05" in out


@pytest.mark.parametrize("launcher", [None, "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_only_the_users_own_terminal_gets_a_rewritten_line(monkeypatch, launcher):
    for name in [launcher, "OMPI_COMM_WORLD_RANK", "SLURM_PROCID"] if launcher else []:
        monkeypatch.setenv(name, "1" if name == launcher else "0")
    screen, terminal = os.openpty()
    with (
        open(screen, "rb", buffering=0) as shown,
        open(terminal, "w") as out,
        contextlib.redirect_stdout(out),
        report.Progress(True, lambda: True),
    ):
        first = shown.read(200)
    assert b"stopping" in first
    assert (b"\033[K" in first) == (launcher is None)


def test_help_examples_and_load_need_no_fenics(environment):
    code = """
import contextlib, sys, obstacle
from obstacle.cli import COMMANDS, main
for command in [[], *([name] for name in COMMANDS)]:
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
main(["examples"])
obstacle.load("measured")
print({"dolfinx", "mpi4py", "petsc4py", "ufl", "numba", "pyvista", "scipy"} & set(sys.modules))
"""
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert done.stdout.count("usage: obstacle") == 7, done.stderr
    assert done.stdout.splitlines()[-1] == "set()"


def test_two_ranks_write_the_same_values_once(mpirun):
    assert main(["solve", *SMALL, "-o", "one"]) == 0
    job = mpirun(2, RUN, "solve", *SMALL, "-o", "two")
    assert (job.returncode, job.stdout.count("converged"), job.stderr) == (0, 1, "")
    for key in ("energy", "contact_measure", "contact_force"):
        assert summary_in("two")[key] == pytest.approx(summary_in("one")[key], rel=1e-6)
    one, two = pv.read("one/solution.vtu"), pv.read("two/solution.pvtu")
    assert two.n_points > one.n_points  # the nodes along the partition are in both pieces
    index = {tuple(point): k for k, point in enumerate(one.points)}
    same = [index[tuple(point)] for point in two.points]
    for name, tolerance in [("u", 1e-7), ("contact", 0), ("pressure", 1e-4), ("lower", 0)]:
        np.testing.assert_allclose(two[name], one[name][same], rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--set", "mesh.file=missing.msh"], "missing.msh"),
        (["--set", "mesh.file=cut.msh"], "cut.msh"),
        (["--frobnicate"], "--frobnicate"),
    ],
)
def test_bad_input_on_two_ranks(mpirun, arguments, cause):
    whole = (RUN.parent / "meshes/plate.msh").read_bytes()
    Path("cut.msh").write_bytes(whole[: len(whole) // 2])
    job = mpirun(2, RUN, "solve", "spiral", *arguments)
    assert (job.returncode, job.stderr.count("error:")) == (2, 1), job.stderr
    assert cause in job.stderr
    assert "Traceback" not in job.stderr


def test_a_fault_on_one_rank_ends_the_job(mpirun):
    code = """
import sys
from obstacle import cli, solver
solver.run = lambda problem, comm, **_: comm.barrier() if comm.rank == 0 else 1 / 0
sys.exit(cli.main(["solve", "ball"]))
"""
    job = mpirun(2, "-c", code, timeout=120)
    assert job.returncode == 1
    assert "ZeroDivisionError" in job.stderr


def test_an_abort_waits_for_the_launcher_and_survives_ctrl_c(monkeypatch):
    events = []

    def wait(seconds):
        events.append("wait")
        raise KeyboardInterrupt

    world = SimpleNamespace(size=2, Abort=events.append)
    monkeypatch.setattr(launch, "_running_world", lambda: world)
    monkeypatch.setattr(launch, "time", SimpleNamespace(sleep=wait))
    with contextlib.suppress(KeyboardInterrupt):
        launch.abort(130)
    assert events == ["wait", 130]


def test_another_mpis_launcher_is_refused(environment):
    foreign = shutil.which("mpirun.openmpi")
    if foreign is None or not Path(sys.executable).with_name("mpiexec.hydra").exists():
        pytest.skip("needs Open MPI beside the wheel's MPICH")
    command = [foreign, "--allow-run-as-root", "--oversubscribe", "-n", "2", sys.executable, RUN]
    job = subprocess.run(
        [*command, "solve", "ball"], env=environment, capture_output=True, text=True, timeout=120
    )
    assert job.returncode == 2
    assert job.stderr.count(f"Use {Path(sys.executable).with_name('mpirun')}") == 1
    assert not Path("results").exists()
