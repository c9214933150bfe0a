"""The guarantee for data that samples would miss, and refinement that has to find them."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import rough_cases
import rough_data

import obstacle
from obstacle import Accuracy, Boundary, Problem, Shape
from obstacle.cli import main
from obstacle.estimation import unseen_load

ZERO = [Boundary("all", value=0)]
SQUARE = Problem(Shape("rectangle", cells=8), load=1, boundary=ZERO, accuracy=Accuracy(bound=True))
SPIKE = "exp(-((x - 0.4321)^2 + (y - 0.61)^2) / 1e-7)"


def bound(**keys):
    return obstacle.solve(replace(SQUARE, **keys)).summary["error_bound"]


@pytest.fixture(scope="module")
def serial():
    return rough_cases.all_figures()


@pytest.fixture(scope="module")
def on_two_ranks(mpirun):
    job = mpirun(2, "-m", "mpi4py", rough_cases.__file__)
    assert job.returncode == 0, job.stderr
    return json.loads(job.stdout)


@pytest.fixture(params=["serial", "on_two_ranks"])
def found(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize(
    ("name", "error", "limit"),
    [("two-layers", 0.6296, 10), ("table-peak", 1.0094, 1.5), ("strip-load", 0.3446, 1.5)],
)
def test_what_lies_between_the_samples_is_in_the_bound(found, name, error, limit):
    assert found[name]["guaranteed"]
    assert error <= found[name]["absolute"] <= limit * error


def test_a_diffusion_that_vanishes_costs_the_guarantee(found):
    assert not found["singular-diffusion"]["guaranteed"]
    assert found["singular-diffusion"]["reason"].startswith("the diffusion may vanish near (0.0001")


def test_refinement_finds_narrow_features(found):
    peak, strip = found["table-peak, refined"], found["strip-load, refined"]
    assert (peak["status"], peak["guaranteed"]) == ("converged", True)
    assert peak["true"] <= peak["absolute"] <= 0.01 * 1.0094
    assert (strip["status"], strip["guaranteed"]) == ("converged", True)
    assert strip["energy"] == pytest.approx(-(0.3446**2) / 2, rel=0.1)
    layers = found["two-layers, refined"]
    assert (layers["status"], layers["guaranteed"]) == ("not-converged", True)


def test_zero_meets_any_target(found):
    zero = found["zero-solution"]
    assert (zero["status"], zero["unknowns"], zero["relative"]) == ("converged", 81, 0)


def test_the_ranks_do_not_matter(serial, on_two_ranks):
    for name in (name for name in serial if "refined" not in name):
        assert on_two_ranks[name].get("reason") == serial[name].get("reason"), name
        assert on_two_ranks[name]["absolute"] == pytest.approx(serial[name]["absolute"], rel=1e-2)


@pytest.mark.slow
def test_random_problems():
    guaranteed = 0
    for seed in range(60):
        _, found, error = rough_data.draw(seed)
        assert not rough_data.is_too_small(found, error), seed
        guaranteed += found["guaranteed"]
    assert guaranteed >= 45


@pytest.mark.parametrize(
    "keys",
    [
        {"load": "-1 - x^2 * sin(y)", "lower": 0},
        {"load": "exp(5 * x)", "upper": 0, "diffusion": "1 + y"},
        {"load": "-sin(pi * x)", "lower": 2, "boundary": []},
        {"load": 0, "lower": "-x * (1 - x)"},
    ],
)
def test_a_flat_answer_that_is_exact_has_no_error(keys):
    assert bound(**keys)["relative"] < 1e-3


def test_a_flat_answer_that_misses_a_lift_is_not_exact():
    assert bound(load=f"-1 + 1e7 * {SPIKE}", lower=0)["absolute"] > 1


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("diffusion", "where(x < 0.5, 1, 100)"),
        ("diffusion", "1 + 99 * (x < y)"),
        ("diffusion", [["1 + 9 * (y > 0.25)", 0.5], [0.5, 1]]),
        ("load", "floor(4 * x) * sign(y - 0.5)"),
        ("reaction", "100 * (abs(x - 0.5) < 0.25)"),
    ],
)
def test_a_jump_along_faces_costs_no_sharpness(name, text):
    """Against the same data as Python functions, whose samples are exact here."""
    formulas = replace(SQUARE, **{name: text})

    def hidden(data):
        if isinstance(data, tuple):
            return [hidden(part) for part in data]
        return data if isinstance(data, float) else lambda x: data(x)

    enclosed, sampled = bound(**{name: text}), bound(**{name: hidden(getattr(formulas, name))})
    assert enclosed["guaranteed"] and "sampled" not in enclosed
    assert enclosed["absolute"] == pytest.approx(sampled["absolute"], rel=1e-6)


def test_a_narrow_flux_and_a_narrow_boundary_value():
    """Against Fourier's series for the flux, and against a half-plane for the value."""
    flux = Boundary("top", flux="1e3 * (0.3 < x < 0.301)")
    k = np.pi * np.arange(1, 200_000)
    coefficients = 2e3 * (np.cos(0.3 * k) - np.cos(0.301 * k)) / k
    energy = (coefficients**2 / 2 * np.tanh(k) / k).sum()
    assert bound(load=0, boundary=[*ZERO, flux])["absolute"] >= math.sqrt(energy)
    # The energy of a Gaussian's harmonic extension is 1, whatever its width.
    value = Boundary("bottom", value="exp(-(x - 0.4321)^2 / 1e-8)")
    found = bound(load=0, boundary=[*ZERO, value])
    assert found["guaranteed"] and found["absolute"] >= 1


def test_a_narrow_bound_on_the_boundary():
    keys = {"load": 0, "boundary": [Boundary("top", value=0)], "on": "bottom"}
    found = bound(lower="2 * exp(-(x - 0.4321)^2 / 1e-8) - 1", **keys)
    assert found["guaranteed"] and found["absolute"] >= 0.4  # the capacity of the tip alone


def test_the_classical_corner_singularity_keeps_its_guarantee():
    exact = "r^(2/3) * sin(2/3 * (pi*3/4 + atan2(-x - y, y - x)))"
    keys = {"equation.load": 0, "obstacle.lower": -1, "exact.solution": exact}
    keys |= {"boundary": [{"where": "all", "value": exact}], "accuracy": {"bound": True}}
    summary = obstacle.solve(obstacle.load("l-shape", keys)).summary
    assert summary["error_bound"]["guaranteed"]
    assert 1 <= summary["error_bound"]["absolute"] / summary["error"]["h1"] < 1.6


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"load": "1 / hypot(x - 0.4, y - 0.6)"}, "load may be unbounded near (0.4"),
        ({"diffusion": "abs(x - 0.3)^0.5"}, "the diffusion may vanish near (0.29"),
        ({"reaction": f"1 - 9 * {SPIKE}"}, "the reaction is negative, or may be, near (0.4"),
        (
            {"boundary": [Boundary("all", value="0.4321 < x < 0.4322")]},
            "the value on 'all' may have a jump near (0.4",
        ),
        ({"lower": "2 * exp(-(x - 0.4321)^2 / 1e-9) - 1"}, "cross a bound near (0.4"),
        ({"lower": f"3 * {SPIKE} - 1", "upper": 1}, "the bounds cross near (0.4"),
        ({"reaction": SPIKE + " * 1e7", "load": -1, "lower": 1, "boundary": []}, "too coarse"),
    ],
)
def test_a_withdrawal_names_the_place(keys, reason):
    found = bound(**keys)
    assert not found["guaranteed"]
    assert reason in found["reason"]


def test_the_two_dual_norms_of_an_unseen_load(monkeypatch):
    """Talenti's comparison is an upper bound, and the equilibrated flux is the sharper one."""
    norms = {}
    for name in ("_by_symmetrisation", "_by_equilibration"):
        inner = getattr(unseen_load, name)
        spy = lambda *a, inner=inner, name=name: norms.setdefault(name, inner(*a))  # noqa: E731
        monkeypatch.setattr(unseen_load, name, spy)
    monkeypatch.setattr(unseen_load, "_sizes", lambda cells, *rest: (0 * cells.volumes + 1, []))
    bound(load="x")
    exact = math.sqrt(0.0351443)  # the square's torsion integral
    assert exact <= norms["_by_equilibration"] <= 1.05 * exact
    assert norms["_by_symmetrisation"] == pytest.approx(math.sqrt(1 / (8 * math.pi)), rel=0.03)
    assert norms["_by_symmetrisation"] >= math.sqrt(1 / (8 * math.pi))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("keys", "energy"),
    [
        ({"load": 0, "boundary": [Boundary("all", value="exp(-(x - 0.4321)^2 / 1e-8)")]}, 1.0),
        # A layer that resists as much as all the rest, with a drop of 1 across both.
        (
            {
                "mesh": Shape("interval", cells=8),
                "load": 0,
                "diffusion": "where(abs(x - 0.3) < 5e-6, 1e-5, 1)",
                "boundary": [Boundary("all", value="x")],
            },
            0.25,
        ),
        # A force of 1 at x = 0.3.
        ({"mesh": Shape("interval", cells=8), "load": "1e5 * (0.3 < x < 0.30001)"}, -0.105),
    ],
)
def test_a_target_is_not_met_before_a_narrow_feature_is_resolved(keys, energy, degree):
    problem = replace(SQUARE, degree=degree, accuracy=Accuracy(target=0.08), **keys)
    assert obstacle.solve(problem).energy == pytest.approx(energy, rel=0.15)


def test_what_is_only_sampled_says_so(tmp_path):
    summary = obstacle.solve(replace(SQUARE, load=lambda x: x[0])).summary
    assert summary["error_bound"]["guaranteed"] and summary["error_bound"]["sampled"]
    assert "nothing hides between the samples of load" in summary["notes"][-1]
    assert not obstacle.solve(replace(SQUARE, load="x")).summary["notes"]

    assert main(["solve", "ball", "--set=mesh.refine=0", "-o", str(tmp_path)]) == 0
    earlier = bound(lower={"result": str(tmp_path)}, boundary=[Boundary("all", value=2)])
    assert "which is only sampled" in earlier["reason"]
