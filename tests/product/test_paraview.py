"""Real ParaView opens the results, and integrates u to the figure that the solver gave."""

import csv
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from obstacle.cli import main

HERE = Path(__file__).parent
ARRAYS = ["contact", "lower", "pressure", "u"]


@pytest.mark.skipif(shutil.which("pvpython") is None, reason="ParaView is not installed")
def test_paraview_opens_every_kind_of_result(tmp_path, monkeypatch, mpirun):
    monkeypatch.chdir(tmp_path)
    ball = ["ball", "--set=mesh.refine=2"]
    assert main(["solve", *ball, "-o", "one"]) == 0
    assert main(["solve", *ball, "--set=mesh.degree=2", "-o", "quadratic"]) == 0
    assert (
        main(
            ["solve", "radial-3d", "--set=mesh.refine=0", "--set=mesh.cells=[5,5,5]", "-o", "solid"]
        )
        == 0
    )
    assert (
        main(
            ["sweep", "torsion", "--set=mesh.refine=1", "--vary=parameters.c=2,5,9", "-o", "sweep"]
        )
        == 0
    )
    job = mpirun(2, HERE.parents[1] / "run.py", "solve", *ball, "-o", "two")
    assert job.returncode == 0, job.stderr

    cells = {"one": 2 * 32**2, "two": 2 * 32**2, "quadratic": 2 * 32**2, "solid": 6 * 5**3}
    summaries = {name: json.loads(Path(name, "summary.json").read_text()) for name in cells}
    files = {name: f"{name}/{summary['solution_file']}" for name, summary in summaries.items()}
    (collection,) = map(str, Path("sweep").glob("*.pvd"))
    # ParaView has a Python and an MPI of its own, and finds them through PATH.
    program = shutil.which("pvpython")
    env = {"PATH": f"{Path(program).parent}:{os.defpath}", "HOME": str(tmp_path)}
    command = [program, HERE / "in_paraview.py", *files.values(), collection]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "ERR" not in done.stderr
    found = json.loads(done.stdout.splitlines()[-1])

    for name, file in files.items():
        # ParaView integrates a quadratic cell as four linear ones.
        volume = pytest.approx(summaries[name]["volume"], rel=2e-3 if name == "quadratic" else 1e-9)
        assert found[file] == [{"arrays": ARRAYS, "cells": cells[name], "volume": volume}]
    with open("sweep/sweep.csv", encoding="utf-8-sig") as file:
        volumes = [float(row["volume"]) for row in csv.DictReader(file)]
    assert [frame["volume"] for frame in found[collection]] == pytest.approx(volumes)
    assert [frame["arrays"] for frame in found[collection]] == [[*ARRAYS, "upper"]] * 3
