"""`obstacle compare`."""

import csv

from obstacle.cli import main


def rows_of(folder):
    with (folder / "compare.csv").open(newline="") as file:
        return {(row["method"], row["aids"] != "none"): row for row in csv.DictReader(file)}


def test_all_methods_reach_the_accuracy_and_their_work_is_counted(tmp_path, capsys):
    assert main(["compare", "ball", "--set", "mesh.refine=1", "-o", str(tmp_path)]) == 0
    rows = rows_of(tmp_path)
    assert len(rows) == 10
    assert all(r["status"] == "converged" and float(r["error"]) <= 1e-6 for r in rows.values())
    for key, gradients, solves in [
        (("FBHF (Corollary)", True), 1, 1),
        (("printed iteration", False), 1, 2),
        (("Condat-Vu", False), 1, 1),
        (("Tseng", False), 2, 3),
    ]:
        steps = int(rows[key]["steps"])
        assert int(rows[key]["gradient_evaluations"]) == gradients * steps
        assert int(rows[key]["pde_solves"]) == solves * steps
    assert "printed iteration" in capsys.readouterr().out
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")


def test_on_two_ranks_a_refusal_is_a_row(tmp_path, mpirun):
    sets = "--set=mesh.refine=1", "--set=solver.max_steps=30"
    done = mpirun(2, "-m", "run", "compare", "convection", *sets, "-o", tmp_path, timeout=120)
    assert done.returncode == 0, done.stderr
    rows = rows_of(tmp_path)
    assert "cocoercive" in rows["Condat-Vu", True]["reason"]
    assert rows["printed iteration", False]["status"] == "not-converged"


def test_a_foreign_file_is_not_replaced(tmp_path, capsys):
    (tmp_path / "compare.csv").write_text("mine")
    assert main(["compare", "ball", "-o", str(tmp_path)]) == 2
    assert "in the way" in capsys.readouterr().err
    assert (tmp_path / "compare.csv").read_text() == "mine"
