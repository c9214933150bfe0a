"""Lists and ranges, and the order in which runs are solved. Nothing is solved here."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from obstacle import InputError
from obstacle.sweeps import plan
from obstacle.sweeps.values import checked, parse_vary
from obstacle.sweeps.variants import Variants


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2.5,-3e2", [1, 2.5, -300.0]),
        ("2:5", [2, 3, 4, 5]),
        ("0.1:0.3:0.1", [0.1, 0.2, 0.3]),
        ("1:0:-0.4", [1.0, 0.6, 0.2]),
        ("1:3,10", [1, 2, 3, 10]),
        ("linspace(-0.1, 0.2, 4)", [-0.1, 0.0, 0.1, 0.2]),
        ("geomspace(1e-3,1,4)", [0.001, 0.01, 0.1, 1.0]),
        ("fbhf,condat-vu", ["fbhf", "condat-vu"]),
        ("[4, 4],[8,2]", [[4, 4], [8, 2]]),
        ("min(x, y),-d", ["min(x, y)", "-d"]),
        ("\"a,b.msh\",o'clock.msh,d'or.msh", ["a,b.msh", "o'clock.msh", "d'or.msh"]),
        ("{steel = 2, rubber = 1},3", [{"steel": 2, "rubber": 1}, 3]),
    ],
)
def test_lists_and_ranges(text, values):
    assert repr(parse_vary(f"key={text}")) == repr(("key", values))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("key", "expected KEY=A,B,C"),
        ("key=1,,2", "missing"),
        ("key=1,1.0", "twice"),
        ("key=[1,2", "brackets"),
        ("key=0:0.1:1", "FIRST:LAST:STEP"),
        ("key=5:1", "does not lead"),
        ("key=1:5:0", "does not lead"),
        ("key=0:1e99:1e-99", "too many"),
        ("key=linspace(0,1,999999999)", "too many"),
        ("key=linspace(0,1,1)", "at least 2"),
        ("key=geomspace(0,1,3)", "zero"),
    ],
)
def test_bad_values_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_vary(text)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from([*"019.:,-e[]()\"'{}= x", "linspace(", "geomspace("]), max_size=12))
def test_any_text_is_read_or_refused(pieces):
    try:
        _, values = parse_vary("key=" + "".join(pieces))
    except InputError:
        return
    assert values == checked(values)


def test_python_values():
    assert repr(checked(np.arange(2))) == "[0, 1]"
    assert checked([np.array([1.0, 2.0]), np.inf]) == [[1.0, 2.0], "inf"]
    for bad in ("123", 5, [], [print]):
        with pytest.raises(InputError):
            checked(bad)


def test_a_key_is_given_once():
    with pytest.raises(InputError, match="also set"):
        plan.checked_axes([("Mesh.Refine", [1])], ["mesh.refine"])
    with pytest.raises(InputError, match="second time"):
        plan.checked_axes([("mesh.refine", [1]), ("mesh.refine", [2])], [])
    with pytest.raises(InputError, match="40,000 runs"):
        plan.checked_axes([("a", range(200)), ("b", range(200))], [])


def test_the_mesh_changes_least_often_and_each_run_follows_a_neighbour():
    axes = {"parameters.c": [3, 1, 2], "equation.diffusion": [1, 2], "mesh.refine": [0, 1]}
    runs = plan.solving_order(axes, plan.planned(axes, Variants("torsion", {})))
    points = [tuple(run.values.values()) for run in runs]
    assert len(set(points)) == 12
    assert all(np.abs(np.subtract(a, b)).sum() == 1 for a, b in pairwise(points))
    assert np.count_nonzero(np.diff(points, axis=0), axis=0).tolist() == [8, 2, 1]
