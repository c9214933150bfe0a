"""The problems in `cases`, against values from an independent active-set solve.

As a script, it solves them on all ranks and prints what it finds.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import obstacle
from obstacle.backend import MPI

CASES = Path(__file__).with_name("cases")

# The least and greatest u, the nodes in contact, and the lower and upper forces. Each value is
# right to one unit of its last digit.
RIGHT = {
    "bar-with-holes": ("0.0000", "0.2399", None, "0.00", "-11.43"),
    "both-sides": ("-0.10000000", "0.10000000", 2658, "25.10759", "-25.10759"),
    "far-floor": ("-0.03703125", "0.00000000", 1204, "7.108319", "0.000000"),
    "flat-quadratic": ("0.00000000", "0.00000000", 63**2, "0.97916667", "0.00000000"),
    "free-drop": ("0.00000000", "0.38491303", 1100, "4.25508", "0.00000"),
    "free-inflow": ("-0.50000000", "0.00000000", 3119, "7.267305", "0.000000"),
    "high-datum": ("3000.00000000", "3000.00100000", 689, "0.003275852", "0.000000000"),
    "long-fall": ("-2999.00000088", "-2999.00000000", 1, "0.000001000000", "0.000000000000"),
    "nearly-full": ("0.00000000", "0.25000000", 3245, "0.0000", "-114.7459"),
    "nearly-singular": ("0.89867", "1.10134", 0, "0.000000", "0.000000"),
    "off-centre-bar": ("0.00000000", "0.04000306", 2508, "0.0000000", "-0.4509895"),
    "outflow-layer": ("0.00000000", "1.00000000", 6145, "0.0000", "-1.0975"),
    "perpetual-put": ("37.829664", "100.000000", 100, "39.80062", "0.00000"),
    "pillar": ("0.00000000", "1.00000000", 4225, "4.000839", "0.000000"),
    "scherk-loose": ("-2.6487837", "2.6487837", 31, "0.17776", "0.00000"),
    "spreading-flow": ("0.00000000", "1.00000000", 161, "0.000000", "-1.599927"),
    "steep-plane": ("0.00000000", "10.00000000", 0, "0.000000", "0.000000"),
}


def figures(path):
    try:
        solution = obstacle.solve(obstacle.load(path))
    except obstacle.NotConvergedError as error:
        solution = error.solution
    x = solution.u.function_space.tabulate_dof_coordinates()
    u, pressure = solution.u.x.array, solution.pressure.x.array
    inside = (np.abs(x[:, :2] - 0.5) < 0.499).all(axis=1)
    ranges = {"u": u, "from the plane": u - 10 * x[:, 0], "inner pressure": pressure[inside]}
    gathered = {k: np.concatenate(solution.comm.allgather(v)) for k, v in ranges.items()}
    return solution.summary | {k: [v.min(), v.max()] for k, v in gathered.items() if v.size}


def solve_all():
    return {path.stem: figures(path) for path in sorted(CASES.glob("*.toml"))}


@pytest.fixture(scope="module", params=[1, 2], ids=["one rank", "two ranks"])
def found(request, mpirun):
    if request.param == 1:
        return solve_all()
    done = mpirun(2, "-m", "mpi4py", __file__, timeout=300)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def printed(text):
    return pytest.approx(float(text), rel=0, abs=10.0 ** -len(text.partition(".")[2]))


@pytest.mark.parametrize("name", RIGHT)
def test_the_right_values_in_at_most_sixty_steps(found, name):
    summary, (least, greatest, nodes, lower, upper) = found[name], RIGHT[name]
    assert summary["status"] == "converged"
    assert summary["steps"] <= 60
    assert summary["u"] == [printed(least), printed(greatest)]
    assert nodes is None or summary["contact_nodes"] == nodes
    assert summary["contact_forces"] == {"lower": printed(lower), "upper": printed(upper)}
    last_digits = sum(10.0 ** -len(force.partition(".")[2]) for force in (lower, upper))
    assert summary["contact_force"] == pytest.approx(float(lower) + float(upper), abs=last_digits)


def test_a_flux_that_no_minimal_surface_carries(found):
    assert set(found) - set(RIGHT) == {"no-surface"}
    assert found["no-surface"]["status"] == "not-converged"
    assert found["no-surface"]["steps"] <= 60
    assert "no solution" in found["no-surface"]["notes"][0]


def test_the_pressures_that_hold_the_volumes(found):
    assert found["nearly-full"]["volume_pressure"] == printed("147.3989")
    assert found["free-drop"]["volume_pressure"] == printed("12.41159")


def test_the_steep_surface_is_the_plane(found):
    assert found["steep-plane"]["from the plane"] == pytest.approx([0, 0], abs=1e-7)


def test_degree_2_pressure_has_no_holes(found):
    assert found["flat-quadratic"]["inner pressure"] == pytest.approx([1, 1])
    assert 0.95 < found["flat-quadratic"]["contact_measure"] <= 1


def test_notes_appear_only_where_they_are_due(found):
    due = {
        "bar-with-holes": "curved boundary",
        "off-centre-bar": "rounding",
        "outflow-layer": 'stabilisation = "supg"',
    }
    for name in RIGHT:
        assert [due[name] in note for note in found[name]["notes"]] == [True] * (name in due)


if __name__ == "__main__":
    results = solve_all()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
