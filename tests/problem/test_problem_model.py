"""Problems built in Python take the forms that the solver relies on."""

import json
import pickle
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from obstacle.errors import InputError
from obstacle.problem import Boundary, Formula, Problem, Shape, load, to_dict

SQUARE = Shape("rectangle")
POINT = np.array([[0.25], [0.5], [0.0]])


def test_reading_a_problem_loads_no_heavy_library(environment):
    script = "import sys, obstacle; obstacle.load('measured'); print(*sys.modules)"
    run = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    heavy = {"dolfinx", "ufl", "mpi4py", "petsc4py", "numba", "scipy", "matplotlib"}
    assert "numpy" in run.stdout.split() and not heavy & set(run.stdout.split())


def test_shapes_are_completed():
    assert vars(Shape("Disc", cell="quad")) == {
        "shape": "disk",
        "corners": None,
        "cells": (4,),
        "cell": "quadrilateral",
        "center": (0, 0),
        "radius": 1,
    }
    assert Shape("interval", corners=[0, "pi"]).corners == ((0,), (np.pi,))
    assert Shape("L shape").corners == ((-1, -1), (1, 1))
    assert Shape("box", cells=np.int64(3)) == Shape("box", cells=np.array([3, 3, 3]))
    assert len({Shape("rectangle", cells="4x2"), Shape("rectangle", cells=[4, 2])}) == 1


def test_new_parameters_reach_every_formula():
    problem = load("dam")
    problem = replace(
        problem,
        load="-width",
        volume="2*width",
        diffusion={"clay": "width*x"},
        convection=["width", "y"],
        on="x < width/10",
    )
    changed = replace(problem, parameters={**problem.parameters, "width": 2})
    changed = pickle.loads(pickle.dumps(replace(changed)))
    assert isinstance(changed.load, float) and (changed.load, changed.volume) == (-2, 4)
    assert changed.mesh.corners == ((0, 0), (2, 24)) and changed.convection[0] == 2
    assert changed.diffusion["clay"](POINT) == 0.5
    assert problem.on[0](POINT) and not changed.on[0](POINT)
    assert changed.boundary[2].value(POINT) == 288 - 280 / 8
    assert changed.boundary[0] == problem.boundary[0] and changed.boundary[2] != problem.boundary[2]


def test_python_objects_pass_through_and_are_described():
    mesh = SimpleNamespace(topology=None, geometry=None)
    scalar, vector = SimpleNamespace(ufl_shape=()), SimpleNamespace(ufl_shape=(2,))
    problem = Problem(
        mesh,
        load=scalar,
        convection=vector,
        lower=np.sin,
        upper=np.inf,
        diffusion={np.int32(1): np.float32(2), "2": scalar, "steel": "3"},
        boundary=Boundary([np.isreal, 4], flux=scalar),
    )
    assert problem.mesh is mesh and problem.convection is vector and problem.lower is np.sin
    assert problem.diffusion == {1: 2.0, 2: scalar, "steel": 3.0}
    assert problem.boundary[0].where == (np.isreal, 4)
    described = json.loads(json.dumps(to_dict(problem), allow_nan=False))
    assert described["obstacle"] == {"lower": "<Python sin>", "upper": "inf"}


def test_convection_by_region_becomes_components():
    problem = Problem("part.msh", convection={"pipe": [1, 2], "wall": [0, 0]})
    assert problem.convection == ({"pipe": 1, "wall": 0}, {"pipe": 2, "wall": 0})
    assert problem.mesh == Path.cwd() / "part.msh"
    assert Problem(Shape("interval"), convection=3).convection == (3,)


@pytest.mark.parametrize(
    "name", ["x", "a<b", "Outer Wall", "côté-1", "in and out", "wall (x=0)", "007", "1 + 1"]
)
def test_any_text_can_name_a_group(name):
    assert Problem("part.msh", on=name).on == (name,)


def test_conditions_keep_their_text():
    problem = Problem(SQUARE, parameters={"low": "y < 1"}, on=["x=0", "low", "LEFT", "All", "3"])
    assert [place.text for place in problem.on[:2]] == ["x=0", "low"]
    assert problem.on[2:] == ("left", "all", 3)
    assert isinstance(problem.on[1], Formula) and problem.on[1](POINT).dtype == bool


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Shape("rectangel"), "did you mean 'rectangle'"),
        (lambda: Shape("disk", corners=[0, 1]), "corners: the disk has no corners"),
        (lambda: Shape("disk", radius=0), "must be positive"),
        (lambda: Shape("l-shape", cells=3), "even counts"),
        (lambda: Shape("box", cell="triangle"), "no triangle cells"),
        (lambda: Shape("box", cells=[2, 2]), "3 count"),
        (lambda: Shape("rectangle", cells=2.5), "whole number"),
        (lambda: Shape("rectangle", corners=[[0, 2], [0, 1]]), "x runs from 0 to 0"),
        (lambda: Boundary("all"), "a value or a flux"),
        (lambda: Boundary("all", value=0, flux=0), "not both"),
        (lambda: Boundary([], value=0), "empty"),
        (lambda: Problem(3), "mesh: expected a Shape"),
        (lambda: Problem(SQUARE, degree=3), "degree: expected a whole number from 1 to 2"),
        (lambda: Problem(SQUARE, refine=True), "refine: expected a whole number"),
        (lambda: Problem(SQUARE, load=np.nan), "load: the value is NaN"),
        (lambda: Problem(SQUARE, load=np.ones(3)), "load: expected a number or a formula"),
        (lambda: Problem(SQUARE, lower="inf"), "lower: the value is infinite"),
        (lambda: Problem(SQUARE, diffusion={"a": 0}), "diffusion.a: the diffusion must be pos"),
        (lambda: Problem(SQUARE, convection=[1]), "needs 2 component"),
        (lambda: Problem(SQUARE, volume="x"), "without x, y, z"),
        (lambda: Problem(SQUARE, tolerance=0), "between 0 and 1"),
        (lambda: Problem(SQUARE, facet_tags=1), "your own DOLFINx mesh"),
        (lambda: Problem(SQUARE, load=SimpleNamespace(ufl_shape=(2,))), "expected a scalar"),
        (lambda: Problem("a.msh", on="x < lenght"), "unknown name 'lenght'"),
        (lambda: Problem("a.msh", on="x < 0 and"), "it ends"),
        (lambda: Problem(SQUARE, on="a<b"), "unknown name 'a'"),
        (lambda: Problem(SQUARE, parameters={"r": 1}), "already has a meaning"),
        (lambda: Problem(SQUARE, parameters={"a": "b", "b": "a"}), "circle: a -> b -> a"),
        (lambda: Problem(SQUARE, parameters={"a": "b", "b": "q"}), "parameters.b: bad formula"),
        (
            lambda: Problem(SQUARE, parameters={f"p{i}": f"p{i + 1}" for i in range(900)}),
            "nested more than 50",
        ),
        (
            lambda: Problem(SQUARE, parameters={f"p{i}": "x+" * 4000 + "x" for i in range(3)}),
            "20,000 operations",
        ),
    ],
)
def test_refusal(make, message):
    with pytest.raises(InputError, match=re.escape(message)) as error:
        make()
    # Errors travel between ranks as pickles.
    assert str(pickle.loads(pickle.dumps(error.value))) == str(error.value)
