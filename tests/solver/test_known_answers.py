"""The bundled problems against published values and exact solutions."""

import numpy as np
import pytest

import obstacle
import obstacle.problem


def solve(name, **mesh):
    return obstacle.solve(obstacle.load(name, {f"mesh.{k}": v for k, v in mesh.items()}))


@pytest.mark.parametrize(
    ("refine", "mean", "largest"),
    [(0, "3.076e-03", "1.334e-02"), (1, "2.707e-03", "1.428e-02"), (2, "8.182e-04", "5.747e-03")],
)
def test_ball_has_the_errors_that_bueler_publishes(refine, mean, largest):
    error = solve("ball", refine=refine).summary["error"]
    assert (f"{error['mean']:.3e}", f"{error['max']:.3e}") == (mean, largest)


@pytest.mark.parametrize(
    ("points", "energy"), [(10, -0.40570466), (22, -0.41611287), (32, -0.41739673)]
)
def test_torsion_has_the_energies_of_cutest(points, energy):
    assert solve("torsion", cells=points - 1, refine=0).energy == pytest.approx(energy, abs=1e-8)


@pytest.mark.parametrize(
    ("refine", "energy", "nodes"), [(3, 33.8093793, 191), (5, 34.3653766, 1300)]
)
def test_spiral(refine, energy, nodes):
    solution = solve("spiral", refine=refine)
    assert solution.energy == pytest.approx(energy, abs=1e-7)
    assert solution.summary["contact_nodes"] == nodes


def test_bearing_has_the_energy_of_cutest():
    # The published figure has a lumped load, which differs in the fourth digit.
    assert solve("bearing", cells=31, refine=0).energy == pytest.approx(-0.18030, abs=1.5e-3)
    assert solve("bearing").energy == pytest.approx(-0.18030, abs=3e-4)


def test_staircase_has_the_contact_set_of_deal_ii():
    solution = solve("staircase")
    assert solution.summary["contact_nodes"] == 5399
    assert solution.energy == pytest.approx(-10.96483807, abs=1e-8)


def test_dam_has_the_published_values():
    problem = obstacle.load("dam", {"mesh.refine": 0, "solver.tolerance": 1e-10})
    values = obstacle.solve(problem).evaluate([[4, 20], [8, 12]])
    assert values == pytest.approx([2.53716015, 24.9879316], rel=2e-8)


def test_sphere_has_the_exact_energy():
    assert solve("sphere").energy == pytest.approx(0.45354295, abs=2e-4)


@pytest.mark.parametrize(
    ("name", "mesh", "first", "h1_order", "l2_order", "h1_cap"),
    [
        ("sphere", {}, 2, 1, 2, 0.02),
        ("sphere", {"cell": "quadrilateral"}, 2, 1, 2, 0.02),
        ("sphere", {"degree": 2}, 2, 1.4, 2.2, 0.002),
        ("ball", {"degree": 2, "cell": "quadrilateral"}, 1, 1.5, 2.3, 0.02),
        ("biactive", {}, 2, 1, 2, 0.04),
        ("signorini", {}, 2, 1, 2, 0.03),
        ("convection", {}, 2, 1, 2, 0.03),
        ("minimal-surface", {}, 2, 1, 2, 0.04),
        ("volume", {}, 2, 1, 2, 0.03),
        ("radial-3d", {"cells": 4}, 1, 1, 2, 0.8),
        ("radial-3d", {"cells": 4, "cell": "hexahedron"}, 1, 1, 2, 0.8),
        ("radial-3d", {"cells": 3, "degree": 2}, 0, 1.7, 2.7, 0.15),
    ],
)
def test_orders_of_convergence(name, mesh, first, h1_order, l2_order, h1_cap):
    errors = [solve(name, refine=first + k, **mesh).summary["error"] for k in range(3)]
    for norm, order, slack in (("h1", h1_order, 0.15), ("l2", l2_order, 0.35)):
        fitted = -np.polyfit(range(3), np.log2([error[norm] for error in errors]), 1)[0]
        assert order - slack < fitted < order + 2 * slack
    assert errors[-1]["h1"] < h1_cap


@pytest.mark.parametrize("degree", [1, 2])
def test_a_string_over_a_flat_obstacle(degree):
    problem = obstacle.Problem(
        obstacle.Shape("interval", corners=[[-1], [1]], cells=8),
        refine=4,
        degree=degree,
        load=-2,
        lower=-0.25,
        boundary=[obstacle.Boundary("all", value=0)],
        exact="max(abs(x) - 0.5, 0)**2 - 0.25",
    )
    solution = obstacle.solve(problem)
    assert solution.summary["error"]["max"] < 1e-8
    assert solution.contact_force == pytest.approx(2)
    assert solution.summary["reactions"] == {"all": pytest.approx(2)}
    assert solution.summary["contact_measure"] == pytest.approx(1, abs=0.02)
    assert solution.pressure.x.array.max() == pytest.approx(2)


def test_error_norms_are_those_of_a_known_difference():
    # u = 0 against x y on the unit square.
    zero = [obstacle.Boundary("all", value=0)]
    problem = obstacle.Problem(obstacle.Shape("rectangle", cells=3), boundary=zero, exact="x*y")
    error = obstacle.solve(problem).summary["error"]
    assert error == pytest.approx({"max": 1, "mean": 1 / 4, "l2": 1 / 3, "h1": np.sqrt(7 / 9)})


@pytest.mark.parametrize("name", obstacle.problem.example_names())
def test_contact_force_reactions_and_load_balance(name):
    summary = solve(name).summary
    forces = [summary["contact_force"], summary["load"], *summary["reactions"].values()]
    forces.append(-summary["absorbed"])
    if "volume_pressure" in summary:
        forces.append(summary["volume_pressure"] * np.pi)  # the disk's area, less the mesh's error
    limit = 1e-3 if "volume_pressure" in summary else 2e-7
    assert abs(sum(forces)) < limit * sum(map(abs, forces))
    assert summary["balance"] < 1e-7
