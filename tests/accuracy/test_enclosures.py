"""Enclosures of formulas and tables, against their values at many points."""

import math

import numpy as np
import pytest

from obstacle import InputError, Table
from obstacle.estimation.enclosure.formulas import FormulaEncloser
from obstacle.estimation.enclosure.tables import table_encloser
from obstacle.estimation.lattice import composite_rule
from obstacle.estimation.subdivision import halving
from obstacle.problem.formula import Formula
from obstacle.problem.graph import FUNCTIONS

UNARY = [name for name, function in FUNCTIONS.items() if getattr(function, "nin", 0) == 1]
BINARY = [name for name, function in FUNCTIONS.items() if getattr(function, "nin", 0) == 2]


def random_formula(rng, depth):
    if not depth:
        return str(rng.choice(["x", "y", "z", "r", "theta", "x", "y", f"{rng.normal():.2f}"]))
    a, b, c = (f"({random_formula(rng, depth - 1)})" for _ in range(3))
    condition = f"{c} {rng.choice(['<', '<=', '>', '>=', '!='])} {rng.normal():.2f}"
    forms = [
        f"{rng.choice(UNARY)}{a}",
        f"{rng.choice(UNARY)}{a}",
        f"{rng.choice(BINARY)}({a}, {b})",
        f"{a} {rng.choice(list('+-*/'))} {b}",
        f"{a}^{rng.choice([2, 3, -2, -1, 0.3, 1.5, 4.5, 17])}",
        f"where({condition}, {a}, {b})",
        f"{a} * ({condition} {rng.choice(['and', 'or', 'and not'])} {b} > 0)",
    ]
    return str(rng.choice(forms))


def random_simplices(rng, width, count=30, spread=0.7):
    sizes = 10 ** rng.uniform(-2.5, 0, (count, 1, 1))
    return spread * (rng.normal(size=(count, 1, 3)) + sizes * rng.normal(size=(count, width, 3)))


def violations(function, enclosure, corners, rng):
    """The names of the enclosure's claims that the function's values contradict."""
    width, wrong = corners.shape[1], {"NaN"} if np.isnan(enclosure.rows).any() else set()

    def at(barycentric):
        x = np.einsum("qi,pia->aqp", barycentric, corners)
        return function(x.reshape(3, -1)).reshape(x.shape[1:])

    def check(name, found, bound, noise):
        if (found > bound * (1 + 1e-7) + noise)[..., is_moderate].any():
            wrong.add(name)

    starts, ends = rng.dirichlet([0.4] * width, (2, 200))
    lines = np.array([at(starts + t * (ends - starts)) for t in np.linspace(0, 1, 5)])
    size = np.fmax.reduce(np.abs(lines), axis=(0, 1))
    is_moderate, noise = size < 1e6, 1e-9 * (1 + size)
    rests = lines[0] - starts @ enclosure.affine, lines[-1] - ends @ enclosure.affine
    check("range", np.maximum(enclosure.low - lines, lines - enclosure.high), 0, noise)
    check("error", np.abs(rests[0]), enclosure.error, noise)
    length = np.abs(ends - starts).sum(axis=1, keepdims=True) / 2  # in chords
    check("slope", np.abs(rests[1] - rests[0]), length * enclosure.slope_error, noise)
    for order in (2, 3, 4):
        bound = math.factorial(order) * (length / 4) ** order * enclosure.taylor(order)
        check(f"order {order}", np.abs(np.diff(lines, order, axis=0)), bound, noise)
    points, weights = composite_rule(width - 1, (1, 256, 24, 6)[width - 1])
    values = at(points)
    quadrature = (1e-9, 4e-3, 3e-2, 8e-2)[width - 1] * (enclosure.high - enclosure.low)
    check(
        "mean", np.abs(weights @ values - enclosure.mean), enclosure.mean_error, noise + quadrature
    )
    return wrong


@pytest.mark.parametrize("first", [0, 150])
def test_random_formulas(first):
    for seed in range(first, first + 150):
        rng = np.random.default_rng(seed)
        try:
            formula = Formula(random_formula(rng, 1 + seed % 3))
        except InputError:  # a constant part of it is undefined
            continue
        corners = random_simplices(rng, int(rng.integers(2, 5)))
        enclosure = FormulaEncloser(formula, is_pointwise=seed % 2 == 0)(corners, True)
        with np.errstate(all="ignore"):
            assert not violations(formula, enclosure, corners, rng), (seed, formula)


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - {"where"}))
def test_each_function_is_enclosed_tightly(name):
    """On a small simplex the affine part is right to second order."""
    first = "0.3 * x + 0.2 * y" + " + 1" * name.endswith("cosh")
    formula = Formula(f"{name}({first}{', 0.7 + z' * (name in BINARY)})")
    corners = 0.5 + 1e-3 * np.eye(4)[None, :, 1:]
    enclosure = FormulaEncloser(formula, is_pointwise=True)(corners, True)
    assert enclosure.affine[:, 0] == pytest.approx(formula(corners[0].T), abs=1e-5)
    assert enclosure.error < 1e-5
    assert enclosure.taylor(4) < 1e-9


def test_a_jump_along_a_face_matters_only_pointwise():
    corners = np.array([[[0.1, 0.2, 0], [0.3, 0, 0], [0, 0, 0]]])
    for text in ("where(x + y < 0.3, 1, 100)", "1 + floor((x + y) / 0.3)", "-sign(x + y - 0.3)"):
        assert FormulaEncloser(Formula(text), False)(corners, True).error == 0
        assert FormulaEncloser(Formula(text), True)(corners, True).slope_error == np.inf


def test_the_mean_across_a_straight_jump_is_exact():
    corners = np.eye(4)[None, :, 1:]
    enclosure = FormulaEncloser(Formula("where(x < 0.25, 0, 8 * y)"), False)(corners, True)
    assert enclosure.mean == pytest.approx(2 * 0.75**4)
    assert enclosure.mean_error < 1e-14


def test_a_periodic_function_is_continuous_across_the_cut():
    corners = np.array([[[-1, -0.01, 0], [-1, 0.01, 0], [-1.01, 0, 0]]])
    assert FormulaEncloser(Formula("sin(3 * theta)"), True)(corners, True).error < 1e-3
    assert FormulaEncloser(Formula("theta"), True)(corners, True).error > 3


@pytest.mark.parametrize("kind", ["line", "grid", "raster", "scatter"])
def test_tables(kind, tmp_path):
    rng = np.random.default_rng(1)
    axis = np.sort(np.append([-9, 9], rng.normal(size=25)))
    points = np.array(np.meshgrid(axis, axis[::2])).reshape(2, -1).T
    if kind == "raster":
        np.save(tmp_path / "heights.npy", rng.normal(size=(60, 50)))
        table = Table(tmp_path / "heights.npy", corners=[[-9, 9], [9, -9]])
    else:
        points = axis[:, None] if kind == "line" else points
        points = points + (kind == "scatter") * 0.01 * rng.normal(size=points.shape)
        rows = np.column_stack([points, rng.normal(size=len(points))])
        np.savetxt(tmp_path / "heights.csv", rows, delimiter=",")
        table = Table(tmp_path / "heights.csv")
    for width in (2,) if kind == "line" else (2, 3, 4):
        corners = random_simplices(rng, width, 60) * (1, kind != "line", 1)
        enclosure = table_encloser(table, math.nan)(corners, True)
        assert not violations(table, enclosure, corners, rng)
        assert np.isfinite(enclosure.slope_error).all()
        assert np.isfinite(enclosure.taylor(4)).any()


@pytest.mark.parametrize("width", [2, 3, 4])
def test_the_children_of_a_simplex_fill_it(width):
    children = halving(width)
    assert np.abs(np.linalg.det(children)) == pytest.approx([0.5 ** (width - 1)] * 2 ** (width - 1))
    points = np.random.default_rng(0).dirichlet([1] * width, 500)
    assert ((points @ np.linalg.inv(children)).min(axis=2) > 0).sum(axis=0).tolist() == [1] * 500
