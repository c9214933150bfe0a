"""A caller's own DOLFINx mesh and data."""

from dataclasses import replace

import numpy as np
import pytest
from solver_cases import by_region, own_mesh

import obstacle
from obstacle import Boundary, InputError, Problem, Shape
from obstacle.backend import MPI, basix, dolfinx, ufl
from obstacle.solver import Assembler, run


@pytest.mark.parametrize("degree", [1, 2])
def test_callables_ufl_and_functions_give_one_answer(degree):
    problems = [own_mesh(MPI.COMM_SELF, k, degree=degree) for k in ("callable", "ufl", "function")]
    first, *others = map(obstacle.solve, problems)
    assert first.u.function_space.mesh is problems[0].mesh
    assert first.summary["contact_nodes"] > 0
    for other in others:
        assert other.u.x.array == pytest.approx(first.u.x.array, abs=1e-8)


@pytest.mark.parametrize("degree", [1, 2])
def test_bounds_values_and_fluxes_by_region(degree):
    problem = replace(by_region(MPI.COMM_SELF), degree=degree)
    spelt_out = replace(
        problem,
        lower="where(x < 0.501, -0.1, -inf)",
        upper="where(x > 0.499, x - 0.55, 1)",
        boundary=[Boundary("all", flux="where(x < 0.5, 0.5, -x)"), Boundary(1, value="y / 10")],
    )
    one, other = obstacle.solve(problem), obstacle.solve(spelt_out)
    assert one.summary["contact_nodes"] == other.summary["contact_nodes"] > 0
    assert one.u.x.array == pytest.approx(other.u.x.array, abs=1e-8)


def test_tags_survive_refinement():
    problem = replace(
        own_mesh(MPI.COMM_SELF, "callable", refine=1),
        load=0,
        convection=None,
        boundary=[Boundary(1, value=0), Boundary(2, flux=3)],
        exact="where(x < 0.5, 3*x, 1 + x)",
    )
    assert obstacle.solve(problem).summary["error"]["h1"] < 1e-7


def test_data_that_does_not_fit_the_mesh_is_refused():
    problem = own_mesh(MPI.COMM_SELF)
    other = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    x = ufl.SpatialCoordinate(problem.mesh)
    for change, message in [
        ({"refine": 1}, "refine = 0"),
        ({"load": ufl.SpatialCoordinate(other)[0]}, "another mesh"),
        ({"mesh": other}, "tags belong to another mesh"),
        ({"lower": ufl.sqrt(x[0] - 2)}, "lower bound is NaN at"),
        ({"diffusion": {1: 2.0}}, "576 cells without a value"),
    ]:
        with pytest.raises(InputError, match=message):
            obstacle.solve(replace(problem, **change))


def test_both_energies_on_a_surface_in_space():
    # On a cylinder of radius 1, u = angle is harmonic.
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 16, 4)
    cylinder = _lifted(mesh)
    problem = Problem(
        cylinder,
        refine=1,
        lower=-1,
        boundary=[Boundary("y < 1e-9", value=0), Boundary("theta > 0.9999", value=1)],
        exact="theta",
    )
    for energy in ("dirichlet", "minimal-surface"):
        assert obstacle.solve(replace(problem, energy=energy)).summary["error"]["max"] < 1e-4


def _lifted(mesh):
    s, t, _ = mesh.geometry.x.T
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
    points = np.column_stack([np.cos(s), np.sin(s), t])
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, mesh.geometry.dofmaps[0], element, points)


def test_reuse_never_changes_an_answer():
    base = Problem(Shape("rectangle", cells=8), refine=2, load=-5, lower=-0.1)
    base = replace(base, boundary=[Boundary("all", value=0)])
    changes = [
        {},
        {"load": -9},
        {"lower": "-0.2*x"},
        {"diffusion": "1 + x"},
        {"boundary": [Boundary("left", value=0)]},
        {"boundary": [Boundary("left", flux=1)]},
        {"convection": [1, 0]},
        {"boundary_mode": "strong"},
        {"volume": -0.02},
        {"energy": "minimal-surface", "load": -2},
        {"energy": "minimal-surface", "load": -3},
        {"convection": [90, 0], "stabilisation": "supg"},
        {"degree": 2},
        {"load": 0},
    ]
    assembler = Assembler()
    for change in changes:
        problem = replace(base, **change)
        fresh, again = obstacle.solve(problem), run(problem, assembler=assembler)
        assert again.converged
        assert again.u.x.array == pytest.approx(fresh.u.x.array, abs=1e-8)


def test_a_function_is_a_condition_even_if_a_group_has_its_name():
    def top(x):
        return np.isclose(x[1], 1) & (x[0] <= 0.5)

    def solve(*places):
        boundary = [Boundary(place, value=0) for place in places]
        return obstacle.solve(Problem(Shape("rectangle", cells=8), load=1, boundary=boundary))

    assert solve(top).energy == pytest.approx(solve("y == 1 and x <= 0.5").energy)
    reactions = solve(lambda x: x[0] < 1e-9, lambda x: x[0] > 1 - 1e-9).reactions
    assert list(reactions.values()) == pytest.approx([-0.5, -0.5])


def test_a_callers_own_exception_comes_back_as_it_is():
    class Unusual(Exception):
        pass

    def load(x):
        raise Unusual

    with pytest.raises(Unusual):
        obstacle.solve(Problem(Shape("rectangle"), load=load))
