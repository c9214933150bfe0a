"""`obstacle.sweep`: its answers, its files, and what it does with a folder that is in use."""

import csv
import json
import shutil
import xml.etree.ElementTree as ET
from dataclasses import replace

import meshio
import numpy as np
import pytest

import obstacle
from obstacle import Boundary, InputError, Problem, solver
from obstacle.backend import MPI, dolfinx
from obstacle.sweeps import figure, store

SMALL = {"mesh.refine": 1}
draw = figure.png


@pytest.fixture(autouse=True)
def solved(monkeypatch):
    """The problems that reach the solver. Drawing is slow, so one picture stands for all."""
    problems, run = [], solver.run

    def counted(problem, *arguments, **keywords):
        problems.append(problem)
        return run(problem, *arguments, **keywords)

    monkeypatch.setattr(solver, "run", counted)
    monkeypatch.setattr(figure, "png", lambda *_: b"tEXtSoftware\0fbhf-obstacle")
    return problems


def read_table(folder):
    with (folder / "sweep.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def frames(folder):
    sets = ET.parse(folder / "sweep.pvd").iter("DataSet")
    return [(float(each.get("timestep")), each.get("file")) for each in sets]


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_product_gives_the_answers_of_separate_solves(tmp_path):
    vary = {"parameters.c": [8, -3.5], "equation.diffusion": [1, "1 + x"], "mesh.refine": (1, 0)}
    rows = obstacle.sweep("torsion", vary, tmp_path)
    assert [row["parameters.c"] for row in rows] == [8] * 4 + [-3.5] * 4
    for row, line in zip(rows, read_table(tmp_path), strict=True):
        alone = obstacle.solve(obstacle.load("torsion", {key: row[key] for key in vary}))
        assert row["energy"] == pytest.approx(alone.energy, rel=1e-9)
        assert row["contact_nodes"] == alone.summary["contact_nodes"]
        assert float(line["energy"]) == row["energy"]
        assert (tmp_path / line["solution_file"]).is_file()
    scalars = {k for k, v in alone.summary.items() if not isinstance(v, dict | list)}
    assert scalars <= set(line)
    assert frames(tmp_path) == [(row["run"], row["solution_file"]) for row in rows]
    assert draw(vary, rows).startswith(b"\x89PNG")


def test_the_published_torsion_energies(tmp_path):
    cells = [[9, 9], [21, 21], [31, 31]]
    rows = obstacle.sweep("torsion", {"mesh.cells": cells}, tmp_path, overrides={"mesh.refine": 0})
    published = [-0.40570466, -0.41611287, -0.41739673]
    assert [row["energy"] for row in rows] == pytest.approx(published, abs=5e-6)


def test_orders_of_convergence_allow_for_gaps_and_other_keys(tmp_path):
    smooth = {
        "obstacle.lower": -9,
        "equation.load": "2 * sin(x) * sin(y)",
        "parameters.u": "sin(x) * sin(y)",
    }
    vary = {"mesh.refine": [3, 0, 1], "mesh.degree": [1, 2]}
    for row in obstacle.sweep("ball", vary, tmp_path, overrides=smooth):
        if row["mesh.refine"] == 0:
            assert row["order.h1"] is None
        else:
            assert row["order.h1"] == pytest.approx(row["mesh.degree"], abs=0.1)
            assert row["order.l2"] == pytest.approx(row["mesh.degree"] + 1, abs=0.15)


def test_failed_runs_are_rows_and_text_stays_text(tmp_path):
    lower = ["-d", "=1+1", "1/2", "-$é$", -1]
    rows = obstacle.sweep("torsion", {"obstacle.lower": lower}, tmp_path, overrides=SMALL)
    assert [row["obstacle.lower"] for row in rows] == lower
    assert [row["status"] == "converged" for row in rows] == [True, False, False, False, True]
    assert "upper" in rows[2]["reason"] and rows[0]["reason"] is None
    cells = [line["obstacle.lower"] for line in read_table(tmp_path)]
    assert cells == ["'-d", "'=1+1", "'1/2", "'-$é$", "-1"]
    assert [time for time, _ in frames(tmp_path)] == [1, 5]
    assert draw({"obstacle.lower": lower}, rows).startswith(b"\x89PNG")


def test_a_fault_in_one_run_does_not_end_the_sweep(tmp_path, monkeypatch):
    run = solver.run

    def failing(problem, *arguments, **keywords):
        if problem.load == 2:
            raise MemoryError
        return run(problem, *arguments, **keywords)

    monkeypatch.setattr(solver, "run", failing)
    rows = obstacle.sweep("torsion", {"parameters.c": [1, 2, 3]}, tmp_path, overrides=SMALL)
    assert [row["reason"] for row in rows] == [None, "MemoryError", None]


def test_a_mistake_in_every_run_is_one_error_and_writes_nothing(tmp_path):
    with pytest.raises(InputError, match="did you mean 'refine'"):
        obstacle.sweep("torsion", {"mesh.refin": [1, 2]}, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_only_missing_runs_are_solved(tmp_path, solved):
    def sweep(values):
        solved.clear()
        rows = obstacle.sweep("torsion", {"parameters.c": values}, tmp_path, overrides=SMALL)
        return rows, [problem.load for problem in solved]

    first, _ = sweep([1, 3])
    assert sweep([1.0, 3.0]) == (first, [])
    rows, loads = sweep([3, 2])
    assert loads == [2] and rows[0]["folder"] == first[1]["folder"]
    assert [time for time, _ in frames(tmp_path)] == [2, 3]
    shutil.rmtree(tmp_path / first[1]["folder"])
    assert sweep([1, 2, 3])[1] == [3]


def test_a_run_that_reached_its_limit_is_redone_only_with_a_higher_one(tmp_path, solved):
    def status(limit):
        overrides = {"mesh.refine": 2, "solver.max_steps": limit}
        (row,) = obstacle.sweep("torsion", {"parameters.c": [5]}, tmp_path, overrides=overrides)
        return row["status"], len(solved), row["reason"] is None

    assert status(2) == status(2) == ("not-converged", 1, False)
    assert status(200) == ("converged", 2, True)


def test_another_problem_is_refused_and_nothing_is_lost(tmp_path):
    obstacle.sweep("torsion", {"parameters.c": [1]}, tmp_path, overrides=SMALL)
    before = snapshot(tmp_path)
    for vary, overrides, message in [
        ({"parameters.c": [1, 2]}, {"mesh.refine": 0}, "different problem"),
        ({"parameters.c": [2]}, SMALL | {"solver.tolerance": 1e-3}, "different problem"),
        ({"equation.reaction": [1]}, SMALL, "other keys"),
    ]:
        with pytest.raises(InputError, match=message):
            obstacle.sweep("torsion", vary, tmp_path, overrides=overrides)
    assert snapshot(tmp_path) == before


def test_files_count_by_their_content(tmp_path, solved):
    def write(folder, centre=0.5, height=-0.01):
        folder.mkdir(exist_ok=True)
        points = [[0, 0], [1, 0], [1, 1], [0, 1], [centre, 0.5]]
        cells = [("triangle", [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])]
        meshio.write_points_cells(folder / "m.xdmf", np.array(points, float), cells)
        (folder / "t.csv").write_text(f"x,y,height\n0,0,{height}\n1,0,-1\n0,1,-1\n1,1,-1\n")
        (folder / "p.toml").write_text(
            '[mesh]\nfile = "m.xdmf"\n[obstacle]\nlower = { table = "t.csv" }\n'
            '[[boundary]]\nwhere = "all"\nvalue = 0\n'
        )
        return obstacle.sweep(folder / "p.toml", {"equation.load": [-1]}, tmp_path / "out")

    assert write(tmp_path / "here") == write(tmp_path / "moved")
    assert len(solved) == 1 and solved[0].load == -1
    for change in ({"centre": 0.4}, {"height": -0.02}):  # the first is in m.h5 alone
        with pytest.raises(InputError, match="different problem"):
            write(tmp_path / "here", **change)


@pytest.mark.parametrize("name", ["sweep.csv", "sweep.png", "sweep.pvd"])
def test_other_peoples_files_are_left_alone(tmp_path, name):
    (tmp_path / name).write_text("run,time\n1,2\n")
    with pytest.raises(InputError, match="in the way"):
        obstacle.sweep("torsion", {"parameters.c": [1]}, tmp_path)
    assert snapshot(tmp_path) == {tmp_path / name: b"run,time\n1,2\n"}


def test_two_sweeps_do_not_share_a_folder(tmp_path):
    with store.occupied(tmp_path), pytest.raises(InputError, match="another sweep is running"):
        obstacle.sweep("torsion", {"parameters.c": [1]}, tmp_path)


def test_a_problem_object_resumes_the_sweep_of_its_file(tmp_path, solved):
    vary = {"parameters.c": [1, 2]}
    rows = obstacle.sweep("torsion", vary, tmp_path, overrides=SMALL)
    assert obstacle.sweep(obstacle.load("torsion", SMALL), vary, tmp_path) == rows
    summary = json.loads((tmp_path / rows[1]["folder"] / "summary.json").read_text())
    assert len(solved) == 2 and summary["problem"]["parameters"]["c"] == 2


def test_a_callers_own_mesh_and_functions(tmp_path):
    problem = Problem(
        dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8),
        parameters={"c": 1},
        load="-c",
        lower=lambda x: -0.1 - 0.1 * x[0],
        boundary=[Boundary(lambda x: x[0] < 1e-9, value=lambda x: 0.1 * x[1])],
    )
    rows = obstacle.sweep(problem, {"parameters.c": [1, 4]}, tmp_path)
    alone = obstacle.solve(replace(problem, load=-4))
    assert rows[1]["energy"] == pytest.approx(alone.energy, rel=1e-8)
    with pytest.raises(InputError, match="Python objects"):
        obstacle.sweep(problem, {"parameters.c": [1, 4]}, tmp_path)
