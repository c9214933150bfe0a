"""The note that a flow needs upwinding comes before the solve, once, and stays in the summary."""

import json
import sys
from pathlib import Path

import pytest
from test_interruption import RUN

from obstacle.cli import main
from obstacle.solver.inequality import DiscreteInequality

FLOW = """
[parameters]
speed = 40

[mesh]
shape = "interval"
cells = 8

[equation]
convection = ["speed"]
load = 1

[obstacle]
lower = 0

[[boundary]]
where = "all"
value = 0
"""
TIME = ["--set", "time.end=1", "--set", "time.steps=4", "--set", "time.initial=0"]
SOLVE, SWEEP = ["solve", "flow.toml"], ["sweep", "flow.toml", "--vary", "parameters.speed=40,50"]
SLOWING = ["--set", 'equation.convection=["speed * (1 - t)"]']
ADVICE, SOLVING = '"supg"', "a solve begins"


@pytest.fixture(autouse=True)
def flow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("flow.toml").write_text(FLOW)


def summaries_with_the_note():
    summaries = [json.loads(path.read_text()) for path in Path("out").rglob("summary.json")]
    return [sum(ADVICE in note for note in summary["notes"]) for summary in summaries]


@pytest.mark.parametrize(
    ("command", "notes"),
    [
        (SOLVE, [1]),
        (SWEEP, [1, 1]),
        ([*SOLVE, "--set", "accuracy.target=0.2"], [1]),
        ([*SOLVE, *TIME], [1]),
        ([*SOLVE, *TIME, *SLOWING, "--quiet"], [1]),  # the last step alone would have no note
        ([*SWEEP, *TIME], [1, 1]),
    ],
)
def test_it_comes_first_and_once(command, notes, capsys, monkeypatch):
    solve = DiscreteInequality.solve

    def announced_solve(*arguments, **keywords):
        print(SOLVING, file=sys.stderr)
        return solve(*arguments, **keywords)

    monkeypatch.setattr(DiscreteInequality, "solve", announced_solve)
    assert main([*command, "-o", "out"]) == 0
    errors = capsys.readouterr().err
    assert errors.count(ADVICE) == 1
    assert errors.index(ADVICE) < errors.index(SOLVING)
    assert summaries_with_the_note() == notes


@pytest.mark.parametrize(("command", "notes"), [(SOLVE, [1]), (SWEEP, [1, 1])])
def test_ranks_say_it_once(command, notes, mpirun):
    job = mpirun(2, RUN, *command, *TIME, "-o", "out", timeout=120)
    assert job.returncode == 0, job.stderr
    assert job.stderr.count(ADVICE) == 1
    assert summaries_with_the_note() == notes
