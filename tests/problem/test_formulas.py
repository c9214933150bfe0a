"""Formulas against Python's own arithmetic, and their refusals."""

import math
import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from obstacle.errors import InputError
from obstacle.problem import Formula
from obstacle.problem.graph import FUNCTIONS

pytestmark = pytest.mark.filterwarnings("error")
X = np.random.default_rng(0).uniform(-2, 2, (3, 20_001))  # more than two blocks
x, y, z = X


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(x**2)),
        ("2*x^2 + 1", 2 * x**2 + 1),
        ("2^-x * 3", 2**-x * 3),
        ("2^3^2", 512),
        ("x - y - z", x - y - z),
        ("x / y / z", x / y / z),
        ("x^7 + y**16 + z^-2", x**7 + y**16 + z**-2.0),
        ("r", np.linalg.norm(X, axis=0)),
        ("theta", np.arctan2(y, x)),
        ("min(x, y, z, 0.5)", np.minimum(X.min(axis=0), 0.5)),
        ("0 < x <= 1", (x > 0) & (x <= 1)),
        ("x < 0 or y < 0 and not z < 0", (x < 0) | ((y < 0) & (z >= 0))),
        ("(x > 0) + (y > 0)", 1.0 * (x > 0) + (y > 0)),
        ("-(x > 0)", -1.0 * (x > 0)),
        ("where(x > 0, log(x), -inf)", np.where(x > 0, np.log(abs(x)), -np.inf)),
        ("where(1 > 2, 1/0, x)", x),
        ("where(x > 5, sqrt(-1), e)", math.e),
        ("SIN(X) * Pi", np.sin(x) * np.pi),
        ("2×π − x² + θ", 2 * np.pi - x**2 + np.arctan2(y, x)),
        (".5e1 + 5.\n + 1E-1", 10.1),
        ("+".join(["x"] * 4000), 4000 * x),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_value(text, expected):
    values = Formula(text)(X)
    assert values.dtype == np.float64 and values.shape == x.shape
    np.testing.assert_allclose(values, expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if hasattr(math, name)])
def test_function_agrees_with_math(name):
    arguments = {"acosh": [1.3], "atan2": [0.3, -2], "hypot": [3, 4], "pow": [2, 0.3]}.get(
        name, [0.3]
    )
    text = f"{name}({', '.join(f'x + {value}' for value in arguments)})"
    assert Formula(text)(np.zeros((3, 1))) == pytest.approx(getattr(math, name)(*arguments))


def test_undefined_values_are_returned_without_a_warning():
    values = Formula("sqrt(x) + 1/y")([[-1, 1], [1, 0], [0, 0]])
    assert np.isnan(values[0]) and values[1] == np.inf


def test_theta_is_pi_for_either_zero():
    assert Formula("theta")([[-1, -1], [0.0, -0.0]]).tolist() == [np.pi, np.pi]


def test_result_is_no_view_of_the_points():
    assert not np.shares_memory(Formula("x")(X), X)
    assert Formula("x")(np.empty((3, 0))).shape == (0,)


def test_only_conditions_allow_for_rounding():
    angles = np.linspace(0, 6, 1000)
    circle = 0.3 * np.array([np.cos(angles), np.sin(angles)])
    for text in ("r == 0.3", "r = 0.3", "r >= 0.3", "r <= 0.3", "not r != 0.3"):
        assert Formula(text, condition=True)(circle).all()
        assert not Formula(text)(circle).all()
    assert not Formula("r == 0.3", condition=True)(circle * 1.000001).any()


def test_equality_counts_only_the_parameters_in_use():
    formula = Formula("d", {"c": 1.0, "d": "c*x", "other": 2.0})
    same = Formula("d", {"d": "c*x", "c": 1.0, "other": 3.0})
    assert formula == same and hash(formula) == hash(same)
    assert formula != Formula("d", {"c": 2.0, "d": "c*x"})
    copy = pickle.loads(pickle.dumps(formula))
    assert copy == formula and np.array_equal(copy(X), x)


def test_capital_parameters_are_not_the_built_in_names():
    assert np.allclose(Formula("R*E - r*e", {"R": 2.0, "E": 3.0})([[1.0]]), 6 - math.e)
    assert Formula("c", {"C": 2.0}).value == 2


def test_parameters_are_shared_rather_than_expanded():
    parameters = {"p0": "x"} | {f"p{i}": f"p{i - 1} + p{i - 1}" for i in range(1, 45)}
    assert np.array_equal(Formula("p44", parameters)(X), 2.0**44 * x)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9**9**9", "too large"),
        ("x - 9^9^9", "too large"),
        ("1/9^9^9", "too large"),
        ("1e999", "too large"),
        ("x + sqrt(-1)", "undefined"),
        ("inf - inf", "undefined"),
        ("", "empty"),
        ("2x", "a product needs '*'"),
        ("x(1 - x)", "a product needs '*'"),
        ("0,5", "decimals take a point"),
        ("(x + 1", "')' is missing"),
        ("x +", "it ends"),
        ("sqr(x)", "did you mean 'sqrt'"),
        ("teta", "did you mean 'theta'"),
        ("sqrt(R^2 - r^2)", "unknown name 'R'"),
        ("sin", "is a function"),
        ("sin(x, y)", "one argument"),
        ("max(x)", "two or more"),
        ("where(x, 1, 2)", "takes a condition"),
        ("x and y", "takes conditions"),
        ("x < 0 & y < 0", "write 'and'"),
        ("1 if x < 0 else 2", "write where("),
        ("x[0]", "x, y, z"),
        ("np.sin(x)", "no prefix"),
        ("__import__('os')", "unexpected"),
        ("eval(x)", "unknown function"),
        ("x.real", "unexpected"),
        ("(" * 51 + "x" + ")" * 51, "nested more than 50"),
        ("-" * 5000 + "x", "nested more than 50"),
        ("x^" * 2000 + "x", "nested more than 50"),
        ("x+" * 5000 + "x", "limit is 10,000"),
    ],
    ids=lambda value: value[:20],
)
def test_refusal(text, message):
    with pytest.raises(InputError, match=re.escape(message)) as error:
        Formula(text)
    assert len(str(error.value)) < 300


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "y", "2.0", "0.5", "3.0"]),
    lambda part: st.one_of(
        st.tuples(part, st.sampled_from(["+", "-", "*", "/", "**"]), part).map(" ".join),
        part.map("({})".format),
        part.map("-{}".format),
        part.map("abs({})".format),
    ),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(ARITHMETIC)
def test_precedence_is_pythons(text):
    try:
        expected = eval(text, {"x": 0.7, "y": 1.3, "abs": math.fabs})
    except (ArithmeticError, TypeError):
        return
    if isinstance(expected, float):
        value = Formula(text.replace("**", "^"))([[0.7], [1.3]])
        assert value == pytest.approx(expected, rel=1e-9, abs=1e-12)


PIECES = [*"xyrc()(),+-*/^<>=.019 ", "where(", "min(", "log(", " and ", "not ", "inf", "1e308"]


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(), st.booleans())
def test_any_text_is_answered_or_refused(text, condition):
    try:
        values = Formula(text, {"c": "x < 0"}, condition)(X[:, :5])
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert values.shape == (5,) and values.dtype == (bool if condition else np.float64)
