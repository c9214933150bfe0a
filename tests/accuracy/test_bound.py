"""The guaranteed bound and the estimate, against true errors."""

import math
from dataclasses import replace

import numpy as np
import pytest
from manufactured import effectivity, solved

import obstacle
from obstacle import Accuracy, Boundary, InputError, Problem, Shape
from obstacle.backend import MPI, dolfinx, ufl

BOUND, ZERO = Accuracy(bound=True), [Boundary("all", value=0)]
SQUARE = Problem(Shape("rectangle", cells=7), load=-3, lower=-0.1, boundary=ZERO, accuracy=BOUND)


def ratio(name, **keys):
    keys = {key.replace("_", ".", 1): value for key, value in keys.items()}
    summary = solved(obstacle.load(name, {"accuracy": {"bound": True}} | keys)).summary
    true = math.sqrt(summary["error"]["h1"] ** 2 - summary["error"]["l2"] ** 2)
    return summary["error_bound"]["absolute"] / true, summary


@pytest.mark.parametrize(
    ("name", "finest", "limit"),
    [
        *[(name, 4, 1.5) for name in ("ball", "sphere", "biactive")],
        *[("l-shape", 3, 1.5), ("signorini", 4, 2), ("radial-3d", 2, 2)],
    ],
)
def test_the_examples_from_their_coarsest_mesh(name, finest, limit):
    for refine in range(finest + 1):
        for steps in (1, 100):
            found, summary = ratio(name, mesh_refine=refine, solver_max_steps=steps)
            assert summary["error_bound"]["guaranteed"]
            assert found >= 1
        assert found <= limit or summary["unknowns"] < 4000


@pytest.mark.parametrize("method", ["paper", "tseng"])
def test_an_iterate_that_is_far_off(method):
    found, summary = ratio("ball", mesh_refine=2, solver_method=method, solver_max_steps=1)
    assert summary["error_bound"]["guaranteed"]
    assert 1 <= found < 5


@pytest.mark.parametrize("first", [0, 25])
def test_manufactured_problems(first):
    for seed in range(first, first + 25):
        found, reason, _ = effectivity(seed)
        assert (reason, found >= 1) == (None, True), seed


def test_it_is_exact_where_the_flux_is():
    """The error of u = x (1 - x) / 2 is h / sqrt(12), and its norm is that for h = 1."""
    problem = replace(SQUARE, mesh=Shape("interval", cells=10), load=1)
    bound = obstacle.solve(problem).summary["error_bound"]
    assert bound["absolute"] == pytest.approx(0.1 / 12**0.5, rel=1e-7)
    assert bound["relative"] == pytest.approx(0.1 / 0.99**0.5, rel=1e-7)


@pytest.mark.parametrize("apex", [0.03, 0.1, 0.31, 0.5])
def test_a_kink_between_the_nodes(apex):
    """A heavy string lies on the whole tent, whose slopes are 1 and -1."""
    tent = f"-abs(x - {(3 + apex) / 7})"
    problem = replace(
        SQUARE, mesh=Shape("interval", cells=7), lower=tent, boundary=[Boundary("all", value=tent)]
    )
    bound = obstacle.solve(problem).summary["error_bound"]
    assert bound["guaranteed"]
    assert 1 <= bound["absolute"] / (4 * apex * (1 - apex) / 7) ** 0.5 < 3


def test_an_obstacle_that_no_node_sees():
    """The true string is two straight lines from the ends to the tip."""
    keys = {"load": 0, "lower": "0.5 - 40 * abs(x - 0.5)"}
    bound = obstacle.solve(replace(SQUARE, mesh=Shape("interval", cells=7), **keys)).summary[
        "error_bound"
    ]
    assert bound["guaranteed"]
    assert bound["absolute"] >= 1
    assert bound["relative"] == np.inf


def test_a_jump_in_the_diffusion_and_a_line_load():
    """Against the energies of two meshes: without contact, they fall by half the squared error."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
    line = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.25))
    problem = Problem(
        mesh,
        facet_tags=dolfinx.mesh.meshtags(mesh, 1, line, 5),
        diffusion="where(x < 0.5, 1, 1e6)",
        load=1,
        boundary=[*ZERO, Boundary(5, flux="y")],
        accuracy=BOUND,
    )
    coarse, fine = (obstacle.solve(replace(problem, refine=refine)) for refine in (1, 5))
    assert coarse.summary["error_bound"]["guaranteed"]
    true = (2 * (coarse.energy - fine.energy)) ** 0.5
    assert 1 < coarse.summary["error_bound"]["absolute"] / true < 1.5


@pytest.mark.parametrize(("length", "height"), [(1e-6, 1e-9), (1e5, 1e8)])
def test_units_do_not_matter(length, height):
    for degree in (1, 2):
        plain = replace(SQUARE, lower="-0.1 - 0.1 * x^2", degree=degree)
        scaled = replace(
            plain,
            mesh=Shape("rectangle", corners=[[0, 0], [length] * 2], cells=7),
            diffusion=1e-20,
            load=-3e-20 * height / length**2,
            lower=f"{height} * (99.9 - 0.1 * (x / {length})^2)",
            boundary=[Boundary("all", value=100 * height)],
        )
        bounds = [obstacle.solve(problem).summary["error_bound"] for problem in (plain, scaled)]
        assert bounds[1]["relative"] == pytest.approx(bounds[0]["relative"], rel=1e-4)
        assert bounds[1]["guaranteed"] == (degree == 1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"lower": "where(x < 0.37, -0.1, -0.2)"}, "lower bound has a jump"),
        ({"lower": "where(x < 0.5, -0.1, -0.2)", "mesh": Shape("rectangle", cells=8)}, "jump"),
        ({"lower": "-0.1 - 3*x^2 - 1e-3 * (r < 0.6)"}, "jump"),
        ({"lower": "where(x < 0.37, -0.1, 0.2699 - x)"}, "jump"),
        ({"lower": "-0.1 * ceil(3.3 * x + 0.1)"}, "jump"),
        ({"lower": "where(hypot(x - 0.5, y - 0.5) < 0.03, 0, -1)"}, "jump"),
        ({"lower": "where(r < 0.8, -0.1, -inf)"}, "jump"),
        ({"upper": "where(hypot(x - 0.5, y - 0.5) < 0.03, -0.05, 1e30)"}, "upper bound has a jump"),
        ({"lower": lambda x: -0.1 - 0.1 * (x[1] > 0.4)}, "jump"),
        ({"boundary": [Boundary("all", value="x > 0.4")]}, "value on 'all' has a jump"),
        ({"boundary": [*ZERO, Boundary("top", value=1)]}, "has a jump"),
        ({"lower": "0.1 * sin(7*pi*x)^2 - 0.05"}, "boundary values cross a bound"),
        ({"upper": "1 - 2 * sin(7*pi*x)^2 * sin(pi*y)^2"}, "bounds cross"),
        ({"reaction": -1}, "reaction is negative"),
        ({"boundary": [*ZERO, Boundary("top", robin=-0.1)]}, "Robin coefficient is negative"),
        ({"degree": 2}, "degree is 2"),
        ({"mesh": Shape("rectangle", cell="quadrilateral")}, "not simplices"),
        ({"convection": [1, 0]}, "convection"),
        ({"volume": -0.05}, "volume"),
        ({"energy": "p-laplace", "p": 3}, "nonlinear"),
        ({"reaction": "u^2"}, "depend on u"),
    ],
)
def test_what_is_not_guaranteed_says_why(keys, words):
    bound = obstacle.solve(replace(SQUARE, **keys)).summary["error_bound"]
    assert not bound["guaranteed"]
    assert words in bound["reason"]
    assert 0 < bound["absolute"] < np.inf


@pytest.mark.parametrize(
    "keys",
    [
        {"lower": "where(x < 0.37, -0.1, 0.27 - x)"},
        {"lower": "-0.1 - sqrt(1 - y) - sqrt(x)"},
        {
            "lower": lambda x: (
                np.sqrt(np.maximum(0.1 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2, 0)) - 0.3
            )
        },
        {"lower": "-0.2 + 0.1 * tanh(300 * (x - 0.4))"},
        {"lower": -1e30, "upper": np.inf},
        {"boundary": [Boundary("all", value="where(y == 1, x * (1 - x), 0)")]},
        {"boundary": []},
        {"load": 0},
    ],
)
def test_kinks_and_steep_slopes_are_no_jumps(keys):
    assert obstacle.solve(replace(SQUARE, **keys)).summary["error_bound"]["guaranteed"]


def test_cells_that_meet_in_a_point_carry_no_flux():
    x = np.array([[0.0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    element = (
        dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1).ufl_domain().ufl_coordinate_element()
    )
    mesh = dolfinx.mesh.create_mesh(
        MPI.COMM_SELF, np.array([[0, 1, 2], [0, 3, 4]]), ufl.Mesh(element), x
    )
    problem = replace(SQUARE, mesh=mesh, refine=2, boundary=[Boundary("x + y == 1", value=0)])
    assert "meet in a point" in obstacle.solve(problem).summary["error_bound"]["reason"]


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        *[(name, {"mesh_degree": 2}) for name in ("ball", "sphere", "signorini", "l-shape")],
        *[(name, {}) for name in ("convection", "minimal-surface", "volume", "p-laplace")],
        ("ball", {"mesh_cell": "quadrilateral"}),
        ("radial-3d", {"mesh_cell": "hexahedron"}),
    ],
)
def test_the_estimate_is_near_the_error(name, keys):
    found, summary = ratio(name, mesh_refine=2, **keys)
    assert not summary["error_bound"]["guaranteed"]
    assert 0.9 < found < 1.25


def test_the_estimate_has_the_boundary_terms():
    keys = {"load": 0, "lower": None, "exact": "exp(x) * sin(y)", "degree": 2}
    boundary = [
        Boundary("all", value=keys["exact"]),
        Boundary("right", robin=2, flux="3 * e * sin(y)"),
    ]
    summary = obstacle.solve(replace(SQUARE, boundary=boundary, **keys)).summary
    assert 1 < summary["error_bound"]["absolute"] / summary["error"]["h1"] < 1.25


@pytest.mark.parametrize(
    ("name", "keys", "words"),
    [
        ("oxygen", {"accuracy.bound": True}, "no error bound or estimate for a problem with time"),
        ("ball", {"accuracy.target": 1}, "accuracy.target: expected a share between 0 and 1"),
        ("ball", {"accuracy.bound": "maybe"}, "accuracy.bound: expected true or false"),
        ("ball", {"accuracy.max_unknowns": 0}, "accuracy.max_unknowns: expected a whole number"),
    ],
)
def test_bad_input_is_named(name, keys, words):
    with pytest.raises(InputError, match=words):
        obstacle.load(name, keys)


def test_a_target_in_per_cent():
    assert obstacle.load("ball", {"accuracy.target": "2 %"}).accuracy == Accuracy(target=0.02)
