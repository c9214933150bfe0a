"""`obstacle sweep` as a process: kills, signals, ranks, exit statuses and ParaView."""

import csv
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import obstacle
from obstacle.cli import main
from obstacle.output import files

RUN = Path(__file__).resolve().parents[2] / "run.py"
TWENTY = ["sweep", "torsion", "--set", "mesh.refine=3", "--vary", "parameters.c=1:20"]


def read_table(folder):
    with (folder / "sweep.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def finished(folder):
    return {p: p.read_bytes() for p in folder.glob("runs/*/summary.json") if p.exists()}


def assert_right_energies(rows, refine):
    for row in rows:
        overrides = {"mesh.refine": refine, "parameters.c": row["parameters.c"]}
        alone = obstacle.solve(obstacle.load("torsion", overrides))
        assert float(row["energy"]) == pytest.approx(alone.energy, rel=1e-9)


def stop_after(runs, number, folder, environment):
    """Start the sweep, which gets a signal as it reports so many runs."""
    code = f"""
import itertools, os, sys
from obstacle.cli import main, report
reported = itertools.count(1)
def say(line):
    if line.startswith("[") and next(reported) == {runs}:
        os.kill(os.getpid(), {number:d})
report.say = say
sys.exit(main(sys.argv[1:]))
"""
    command = [sys.executable, "-c", code, *TWENTY, "-o", folder]
    job = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    return job.returncode, job.stderr


def test_a_stopped_or_killed_sweep_resumes(tmp_path, environment, capsys):
    status, errors = stop_after(3, signal.SIGTERM, tmp_path, environment)
    assert status == 130 and "the same command resumes" in errors
    stopped = finished(tmp_path)
    assert len(stopped) == len(read_table(tmp_path)) == 3

    assert stop_after(6, signal.SIGKILL, tmp_path, environment)[0] == -signal.SIGKILL
    killed = finished(tmp_path)
    assert len(killed) == 9

    assert main([*TWENTY, "-o", str(tmp_path)]) == 0
    assert capsys.readouterr().out.count(": converged") == 20 - len(killed)
    assert stopped.items() <= killed.items() <= finished(tmp_path).items()  # times and all
    rows = read_table(tmp_path)
    assert [row["parameters.c"] for row in rows] == [str(c) for c in range(1, 21)]
    assert_right_energies(rows, 3)
    assert {p.name for p in tmp_path.iterdir()} == {"runs", "sweep.csv", "sweep.png", "sweep.pvd"}


def test_the_drafts_that_kills_leave_go_with_the_next_run(tmp_path, monkeypatch):
    sweep = ["sweep", "torsion", "--set=mesh.refine=1", "--vary=parameters.c=1,2", "-o", tmp_path]
    assert main(list(map(str, sweep))) == 0
    (run, _) = (tmp_path / "runs").iterdir()
    with monkeypatch.context() as patch:  # as if killed before each draft is put in place
        patch.setattr(Path, "replace", lambda *_: None)
        patch.setattr(Path, "unlink", lambda *_, **__: None)
        for path in 20 * [tmp_path / "sweep.csv", tmp_path / "sweep.png", run / "solution.png"]:
            files.write_atomic(path, "half")
    (mine := tmp_path / ".sweep.csv.2026.part").write_text("mine")
    assert len(list(tmp_path.rglob("*.part"))) == 61

    assert main(list(map(str, sweep))) == main(["plot", str(run)]) == 0
    assert list(tmp_path.rglob("*.part")) == [mine]


def test_exit_statuses_and_the_table_of_orders(tmp_path, capsys):
    def sweep(name, *arguments):
        status = main(["sweep", "ball", *arguments, "-o", str(tmp_path / name)])
        return status, *capsys.readouterr()

    status, out, errors = sweep("a", "--vary", "mesh.refine=0,1,-1")
    assert status == 3 and "2 converged, 1 failed" in out and "run 3 (mesh.refine = -1)" in errors
    assert "order.h1" in out and "1.428e-02" in out  # the published error at 17 x 17 nodes

    status, out, errors = sweep("b", "--vary", "mesh.refine=0,1", "--set", "obstacle.lower=9", "-q")
    assert (status, out) == (2, "") and len(read_table(tmp_path / "b")) == 2

    status, _, errors = sweep("c", "--vary", "mesh.refine=0", "--ranks-per-run", "2")
    assert status == 2 and "groups of 2" in errors


@pytest.fixture(scope="module")
def shared_sweep(tmp_path_factory, mpirun):
    """Two runs shared among three ranks, and then more, one of them bad, on a rank each."""
    folder = tmp_path_factory.mktemp("sweep")
    command = [RUN, "sweep", "torsion", "--set", "mesh.refine=2", "-o", folder, "--vary"]
    first = mpirun(3, *command, "parameters.c=2,4")
    return folder, first, mpirun(2, *command, "parameters.c=1:6,log(-x)")


def test_ranks_share_the_runs(shared_sweep):
    folder, first, second = shared_sweep
    assert (first.returncode, second.returncode) == (0, 3), first.stderr + second.stderr
    assert second.stdout.count(": converged") == 4 and second.stderr.count("obstacle: ") == 1
    assert all(f"[{count}/7]" in second.stdout for count in range(3, 8))
    *rows, bad = read_table(folder)
    assert sorted(row["ranks"] for row in rows) == ["1"] * 5 + ["2"]
    assert bad["status"] == "failed" and "load" in bad["reason"]
    assert_right_energies(rows, 2)


@pytest.mark.skipif(shutil.which("pvpython") is None, reason="ParaView is not installed")
def test_paraview_plays_the_sweep(shared_sweep, tmp_path):
    folder = shared_sweep[0]
    script = tmp_path / "play.py"
    script.write_text(
        "import json, sys\n"
        "from paraview.simple import OpenDataFile\n"
        "reader, tops = OpenDataFile(sys.argv[1]), []\n"
        "for time in reader.TimestepValues:\n"
        "    reader.UpdatePipeline(time)\n"
        "    tops.append(reader.PointData['u'].GetRange()[1])\n"
        "print(json.dumps(tops))\n"
    )
    command = [shutil.which("pvpython"), script, folder / "sweep.pvd"]
    # Debian's pvpython starts whichever python3 comes first, and needs the system's.
    env = {"PATH": "/usr/bin:/bin", "HOME": str(tmp_path)}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    stored = [obstacle.read(folder / row["folder"]) for row in read_table(folder)[:-1]]
    assert json.loads(done.stdout.splitlines()[-1]) == [each.u.x.array.max() for each in stored]
