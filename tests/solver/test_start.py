"""`solver.start`: data like any other, which chooses among solutions and changes nothing else."""

from dataclasses import replace

import numpy as np
import pytest
from solvable_cases import FILES, loaded

import obstacle
from obstacle import Accuracy, InputError, Time
from obstacle.backend import MPI, dolfinx

DOUBLE_OBSTACLE = FILES / "double-obstacle.toml"


def centre(problem):
    """u there is 1 for the solution above zero, and -1 for the one below."""
    return obstacle.solve(problem).evaluate([0.5, 0.5])


def test_tables_and_results_are_found_beside_the_file(tmp_path):
    (tmp_path / "low.csv").write_text("x,y,height\n0,0,-1\n1,0,-1\n0,1,-1\n1,1,-1\n")
    obstacle.solve(loaded("double-obstacle", start=-1)).write(tmp_path / "below")
    starts = {"0.5": 1, '"-x - 0.3"': -1, '{ table = "low.csv" }': -1, '{ result = "below" }': -1}
    for text, height in starts.items():
        path = tmp_path / "problem.toml"
        path.write_text(f"{DOUBLE_OBSTACLE.read_text()}[solver]\nstart = {text}\n")
        assert centre(obstacle.load(path)) == height
    assert centre(obstacle.load(path, {"solver.start": "none"})) == 1


def test_a_start_by_region():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 16, 16)
    cells = np.arange(512, dtype=np.int32)
    sides = 1 + (dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5).astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, 2, cells, sides)
    problem = loaded("double-obstacle", reaction=-500, load=0)
    solution = obstacle.solve(replace(problem, mesh=mesh, cell_tags=tags, start={1: -1, 2: 1}))
    assert list(solution.evaluate([[0.25, 0.5], [0.75, 0.5]])) == [-1, 1]


def test_the_summary_has_a_start_only_if_it_was_given():
    summaries = [obstacle.solve(loaded("double-obstacle", start=s)).summary for s in ("-x", None)]
    assert [summary["problem"]["solver"].get("start") for summary in summaries] == ["-x", None]


def test_each_run_of_a_sweep_has_its_own_start(tmp_path):
    obstacle.sweep(DOUBLE_OBSTACLE, {"solver.start": [-1, 1, -0.9]}, tmp_path)
    runs = [obstacle.read(path.parent) for path in tmp_path.glob("runs/*/summary.json")]
    heights = {run.summary["problem"]["solver"]["start"]: run.evaluate([0.5, 0.5]) for run in runs}
    assert heights == pytest.approx({-1: -1, 1: 1, -0.9: -1})


def test_an_adaptive_run_keeps_to_the_solution_that_the_start_chose():
    solution = obstacle.solve(loaded("double-obstacle", start=-1, accuracy=Accuracy(target=0.1)))
    assert len(solution.summary["meshes"]) > 1
    assert solution.evaluate([0.5, 0.5]) == pytest.approx(-1)


def test_with_time_it_is_the_guess_for_the_first_step_and_no_initial_value():
    convex = loaded("double-obstacle", reaction=0, time=Time(0.1, 3, initial="x * y"))
    assert centre(replace(convex, start=-1)) == pytest.approx(centre(convex), abs=1e-7)
    without_capacity = loaded("double-obstacle", time=Time(1, 3, capacity=0))
    assert (centre(without_capacity), centre(replace(without_capacity, start=-1))) == (1, -1)


def test_an_equation_that_is_undefined_on_the_flat_membrane():
    problem = loaded("at-rest", diffusion=1, load="1 - log(u)", lower=0)
    with pytest.raises(InputError, match="where u is 0"):
        obstacle.solve(problem)
    assert centre(replace(problem, start=2)) == pytest.approx(np.e)


@pytest.mark.parametrize(
    "kind", [{}, {"diffusion": "1 + 0*u"}, {"energy": "p-laplace", "p": 3}], ids=str
)
def test_a_far_start_does_not_loosen_the_tolerance(kind):
    problem = loaded("double-obstacle", reaction=0, upper=None, **kind)
    assert centre(replace(problem, start=1e18)) == pytest.approx(centre(problem), rel=1e-7)


@pytest.mark.parametrize(
    ("start", "words"),
    [
        ("sqrt(x - 0.5)", "the start is NaN at"),
        (1e300, "the start reaches 1e.300"),
        ("u", "solver.start: .*only diffusion, reaction and load"),
    ],
)
def test_a_bad_start_is_named(start, words):
    with pytest.raises(InputError, match=words):
        obstacle.solve(obstacle.load(DOUBLE_OBSTACLE, {"solver.start": start}))
