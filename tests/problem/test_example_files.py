"""The bundled files say what they claim, checked by differences and SciPy without our solver."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, sparse
from scipy.sparse.linalg import spsolve

from obstacle.errors import InputError
from obstacle.problem import example_names, example_text, example_title, from_dict, load, to_dict
from obstacle.problem.graph import FUNCTIONS
from obstacle.problem.layout import SECTIONS

MANUAL = Path(__file__).resolve().parents[2] / "docs" / "problem-file.md"


def at(data, x):
    return data(x) if callable(data) else np.full(x.shape[1], data)


@pytest.mark.parametrize("name", example_names())
def test_printed_example_works_anywhere(name, tmp_path):
    path = tmp_path / f"{name}.toml"
    path.write_text(example_text(name))
    problem = load(name)
    assert vars(load(path)) == vars(problem) == vars(from_dict(to_dict(problem), name))
    assert example_text(name).startswith(f"# {example_title(name)}\n")


def test_unknown_example():
    with pytest.raises(InputError, match="did you mean 'torsion'"):
        example_text("torsoin")


def derivative(function, x, axis, step=1e-4):
    shift = step * np.eye(3)[:, [axis]]
    return (function(x + shift) - function(x - shift)) / (2 * step)


def pressure(problem, x):
    """What is left of the equation for the exact solution."""
    axes = range(3 if problem.mesh.shape == "box" else 2)

    def flux(x):
        slope = np.array([derivative(problem.exact, x, axis) for axis in axes])
        return slope / np.sqrt(1 + (slope**2).sum(axis=0) * (problem.energy == "minimal-surface"))

    result = -sum(derivative(flux, x, axis)[axis] for axis in axes) - at(problem.load, x)
    for axis, speed in enumerate(problem.convection or ()):
        result += at(speed, x) * derivative(problem.exact, x, axis)
    return result - (problem.parameters["p"] if problem.volume else 0)


@pytest.mark.parametrize(
    ("name", "parameters", "radius"),
    [
        ("ball", {}, 0.697965148223374),
        ("sphere", {}, 0.348982574111686),
        ("radial-3d", {}, 0.7),
        ("biactive", {}, None),
        ("convection", {}, 0.5),
        ("convection", {"speed": 20, "a": 0.3}, 0.3),
        ("minimal-surface", {}, 0.65),
        ("minimal-surface", {"a": 0.4}, 0.4),
        ("volume", {}, 0.5),
        ("volume", {"p": 1, "a": 0.3}, 0.3),
    ],
)
def test_exact_solution_is_complementary(name, parameters, radius):
    problem = load(name, {"parameters": parameters})
    x = np.random.default_rng(0).uniform(-1, 1, (3, 4000))
    x[2] *= problem.mesh.shape == "box"
    if problem.mesh.shape == "disk":
        x = x[:, np.hypot(*x[:2]) < 1]
        edge = x / np.hypot(*x[:2])
    else:
        x *= problem.mesh.corners[1][0]
        edge = x / abs(x).max(axis=0) * problem.mesh.corners[1][0]
    assert np.allclose(problem.exact(edge), at(problem.boundary[0].value, edge), atol=1e-12)

    r = np.linalg.norm(x, axis=0)
    beyond = x[0] if radius is None else r - radius
    gap, force = problem.exact(x) - at(problem.lower, x), pressure(problem, x)
    free, contact = beyond > 1e-2, beyond < -1e-2
    assert gap[free].min() > 0 and abs(force[free]).max() < 1e-4
    assert abs(gap[contact]).max() < 1e-14 and force[contact].min() >= (0.1 if radius else 0)
    if radius:  # neither a step nor a kink at the free boundary
        inner, middle, outer = problem.exact([radius + np.array([-1e-6, 0, 1e-6])])
        assert abs(inner - 2 * middle + outer) < 1e-10


@pytest.mark.parametrize("parameters", [{}, {"p": 1, "a": 0.3}])
def test_volume_is_that_of_the_exact_solution(parameters):
    problem = load("volume", {"parameters": parameters})
    volume, _ = integrate.quad(
        lambda r: 2 * np.pi * r * problem.exact([[r]])[0], 0, 1, points=[problem.parameters["a"]]
    )
    assert problem.volume == pytest.approx(volume, rel=1e-10)


def test_signorini_solution():
    problem = load("signorini")
    x = np.array([np.linspace(-0.95, 0.95, 20), np.zeros(20), np.zeros(20)])
    up = np.array([[0], [1], [0]])
    u, force = problem.exact(x), (problem.exact(x) - problem.exact(x + 1e-7 * up)) / 1e-7
    assert abs(pressure(problem, x + 0.3 * up)).max() < 1e-5
    assert abs(u[:10]).max() < 1e-14 and force[:10].min() > 0.1
    assert u[10:].min() > 0.01 and abs(force[10:]).max() < 1e-5


def solve_on_grid(name, cells):
    """Active sets on the five-point stencil, which is P1 with a lumped load, or on Q1's."""
    problem = load(name, {"mesh.cells": cells})
    low, high = problem.mesh.corners
    axes = [np.linspace(low[i], high[i], problem.mesh.cells[i] + 1) for i in (0, 1)]
    x = np.array([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")])
    factors = []
    for i, axis in enumerate(axes):
        n, h = len(axis), axis[1] - axis[0]
        step = sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n))
        mass = sparse.diags(h * np.r_[0.5, np.ones(n - 2), 0.5])
        if problem.mesh.cell == "quadrilateral":
            mass = mass - h / 6 * step.T @ step
        # The diffusion of these examples depends on x alone.
        middles = np.array([axis[1:] - h / 2])
        weight = sparse.diags(at(problem.diffusion if i == 0 else 1.0, middles))
        factors.append((step.T @ weight @ step / h, mass))
    (kx, mx), (ky, my) = factors
    across = mx @ sparse.diags(at(problem.diffusion, axes[0][None]))
    matrix = (sparse.kron(kx, my) + sparse.kron(across, ky)).tocsr()
    rhs = sparse.kron(mx, my) @ at(problem.load, x)

    sides = {"left": x[0] == low[0], "right": x[0] == high[0]}
    sides |= {"bottom": x[1] == low[1], "top": x[1] == high[1]}
    edge = sides["all"] = np.any(list(sides.values()), axis=0)
    lower, upper = at(problem.lower, x), at(problem.upper or np.inf, x)
    for entry in problem.boundary:
        nodes = sides[entry.where[0]]
        lower[nodes] = upper[nodes] = at(entry.value, x)[nodes]
    u = np.clip(0, lower, upper)
    for _ in range(100):
        trial = u - (matrix @ u - rhs) / matrix.diagonal()
        if abs(np.clip(trial, lower, upper) - u).max() < 1e-12:
            return problem, x, u, u @ (matrix @ u / 2 - rhs), np.sum((u == lower) & ~edge)
        free = (lower < trial) & (trial < upper)
        u = np.clip(trial, lower, upper)
        u[free] += spsolve(matrix[free][:, free], (rhs - matrix @ u)[free])
    pytest.fail("the active sets did not settle")


@pytest.mark.parametrize(
    ("name", "cells", "energy", "digits", "contact"),
    [
        ("torsion", 9, -0.40570466, 8, None),
        ("spiral", 64, 33.8093793, 7, 191),
        ("bearing", 31, -0.18030, 4, None),
        ("staircase", 128, -10.96483807, 8, 5399),
    ],
)
def test_published_energy(name, cells, energy, digits, contact):
    *_, found, touching = solve_on_grid(name, cells)
    assert found == pytest.approx(energy, abs=10.0**-digits)
    assert contact in (None, touching)


def test_published_ball_error():
    problem, x, u, *_ = solve_on_grid("ball", 16)
    error = abs(u - problem.exact(x))
    assert (f"{error.mean():.3e}", f"{error.max():.3e}") == ("2.707e-03", "1.428e-02")


def test_published_dam_values():
    u = solve_on_grid("dam", [4, 6])[2].reshape(5, 7)
    assert (u[1, 5], u[2, 3]) == pytest.approx((2.53716015, 24.9879316), abs=1e-7)


def test_measured_obstacle_is_touched_and_lies_under_the_boundary():
    problem, x, u, _, touching = solve_on_grid("measured", 32)
    assert touching > 10 and (u >= problem.lower(x)).all()


def test_manual_examples_load(tmp_path):
    manual = MANUAL.read_text(encoding="utf-8")
    (tmp_path / "part.msh").touch()
    (tmp_path / "heights.csv").write_text(re.findall(r"```csv\n(.*?)```", manual, re.DOTALL)[0])
    blocks = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    assert len(blocks) >= 3
    for block in blocks:
        (tmp_path / "problem.toml").write_text(block, encoding="utf-8")
        assert load(tmp_path / "problem.toml").boundary


def test_manual_names_every_key_function_and_example():
    words = set(
        re.findall(r"[\w-]+", " ".join(re.findall("`([^`\n]+)`", MANUAL.read_text("utf-8"))))
    )
    keys = {key for keys in SECTIONS.values() for key in keys}
    functions = {name for name in FUNCTIONS if not name.startswith("arc")}
    assert {*SECTIONS, *keys, *functions, *example_names()} - words == set()
