"""What a run with time leaves on disk, however it ends."""

import csv
import gc
import os
import shutil
import signal
import sys
import tempfile

import numpy as np
import pytest
import pyvista as pv
from test_interruption import RUN, started

import obstacle
from obstacle.cli import main

SHORT = ["oxygen", "--set=mesh.cells=64", "--set=time.steps=10"]
ENDLESS = ["oxygen", "--set=time.steps=1000000", "--set=time.save=200000"]


def played(folder):
    """The times, and u at x = 0, as VTK reads them."""
    reader, frames = pv.get_reader(folder / "solution.pvd"), {}
    for time in reader.time_values:
        reader.set_active_time_value(time)
        mesh = reader.read()[0]
        assert set(mesh.point_data) == {"u", "contact", "pressure", "lower"}
        frames[time] = mesh["u"][mesh.points[:, 0].argmin()]
    return frames


def table(folder, name="series.csv"):
    with (folder / name).open(newline="") as file:
        return list(csv.DictReader(file))


def assert_each_state_has_its_row(frames, rows):
    probes = {0: 0.5} | {float(row["time"]): float(row["probes.0"]) for row in rows}
    assert set(frames) <= set(probes)
    assert frames == pytest.approx({time: probes[time] for time in frames}, rel=1e-12)


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_states_play_and_the_series_has_a_row_a_step(tmp_path, mpirun, ranks):
    out = tmp_path / "out"
    job = mpirun(ranks, RUN, "solve", *SHORT, "--set=time.save=4", "-o", out)
    assert job.returncode == 0, job.stderr
    frames, rows = played(out), table(out)
    assert list(frames) == pytest.approx([0, 0.048, 0.08, 0.128, 0.16])
    assert [row["time_step"] for row in rows] == [str(k) for k in range(1, 11)]
    probes = [0.5, *(float(rows[k]["probes.0"]) for k in (2, 4, 7, 9))]
    assert list(frames.values()) == pytest.approx(probes, rel=1e-12)
    assert not (out / "unfinished").exists()

    stored = obstacle.read(out)
    assert stored.evaluate(0) == stored.summary["probes"][0] == stored.series["probes.0"][-1]
    assert stored.summary["time"] == {
        "end": 0.16,
        "steps": 10,
        "most_steps": stored.series["steps"].max(),
    }
    for folder in (tmp_path / "copy", out):
        stored.write(folder)
        assert (played(folder), table(folder)) == (frames, rows)

    assert main(["solve", *SHORT, "--set=time=none", "-o", str(out), "-q"]) == 0
    assert set(os.listdir(out)) == {
        "summary.json",
        "history.csv",
        "solution.vtu",
        "free-boundary.vtp",
    }
    with pytest.raises(obstacle.InputError, match="changed or removed"):
        stored.write(tmp_path / "late")


def test_in_python_the_states_last_as_long_as_the_solution(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    solution = obstacle.solve(obstacle.load("oxygen", {"time.steps": 3}))
    solution.write(tmp_path / "out")
    del solution
    gc.collect()
    assert list(scratch.iterdir()) == []
    assert len(played(tmp_path / "out")) == 4


@pytest.mark.parametrize(("ranks", "number"), [(2, signal.SIGTERM), (1, signal.SIGKILL)])
def test_an_interrupted_run_keeps_its_states(tmp_path, environment, ranks, number):
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    command = [*launcher, sys.executable, RUN, "solve", *ENDLESS, "-o", tmp_path]
    with started(command, environment) as job:
        steps = (line.split("time step ")[-1].split()[0] for line in job.stdout if "t = " in line)
        assert any(int(step.replace(",", "")) > 20 for step in steps)
        os.killpg(job.pid, number)
        rest = job.stdout.read()
        job.wait()
    folder = tmp_path / "unfinished" if number == signal.SIGKILL else tmp_path
    frames, rows = played(folder), table(folder)
    assert len(frames) > 3
    assert_each_state_has_its_row(frames, rows)
    if number != signal.SIGKILL:
        assert job.returncode == 130, rest
        assert max(frames) == float(rows[-1]["time"])
        stored = obstacle.read(tmp_path)
        assert (stored.status, stored.summary["time"]["end"]) == ("interrupted", max(frames))


def test_a_kill_at_any_moment_leaves_states_that_play_and_their_rows(tmp_path, monkeypatch):
    running, moments, replace = tmp_path / "out" / "unfinished", [], os.replace

    # What a reader sees changes only when a file is replaced, so copy the folder each time.
    def copying(source, target):
        replace(source, target)
        if target.parent == running and (running / "solution.pvd").exists():
            moments.append(shutil.copytree(running, tmp_path / str(len(moments))))

    monkeypatch.setattr(os, "replace", copying)
    assert main(["solve", *SHORT, "--set=time.save=4", "-o", str(running.parent), "-q"]) == 0
    assert {len(played(moment)) for moment in moments} == {1, 2, 3, 4, 5}
    for moment in moments:
        assert_each_state_has_its_row(played(moment), table(moment))


def test_failures_keep_the_states_before_them(tmp_path, capsys):
    assert main(["solve", *SHORT, "-o", str(tmp_path), "-q"]) == 0
    earlier = played(tmp_path)
    assert main(["solve", *SHORT, "--set=equation.load=-sqrt(0.1 - t)", "-o", str(tmp_path)]) == 2
    assert "at t = 0.112" in (message := capsys.readouterr().err)
    assert str(tmp_path / "unfinished" / "solution.pvd") in message
    assert max(played(tmp_path / "unfinished")) == pytest.approx(0.096)

    hard = ["--set=time.initial=0", "--set=equation.load=t > 0.1", "--set=solver.max_steps=1"]
    assert main(["solve", *SHORT, *hard, "--set=time.save=1", "-o", str(tmp_path)]) == 3
    assert "to t = 0.112, did not converge" in capsys.readouterr().err
    assert list(played(tmp_path)) == pytest.approx([0, 0.096])
    assert played(tmp_path / "last-converged") == earlier


def test_pictures(tmp_path):
    assert main(["solve", *SHORT, "--plot", "-o", str(tmp_path), "-q"]) == 0
    names = {"solution", "pressure", "convergence", "history", "free-boundary"}
    assert {path.stem for path in tmp_path.glob("*.png")} == names


def test_a_sweep_over_the_time_steps_gives_the_order(tmp_path):
    problem = obstacle.Problem(
        obstacle.Shape("interval", cells=8),
        load="3 * cos(3*t)",
        time=obstacle.Time(1, 5),
        exact="sin(3*t)",
        probes=[0.5],
    )
    vary = {"time.scheme": ["euler", "bdf2"], "time.steps": [100, 300]}
    for _ in range(2):  # the second time, from the stored runs
        rows = obstacle.sweep(problem, vary, tmp_path)
        assert [row["order.l2"] for row in rows[1::2]] == pytest.approx([1, 2], abs=0.1)
    assert rows[3]["probes.0"] == pytest.approx(np.sin(3), abs=1e-3)
    assert len(table(tmp_path / rows[3]["folder"])) == 300
