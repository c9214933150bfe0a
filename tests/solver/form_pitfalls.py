"""Forms and data that are easy to misread. Each case asserts; as a script, all run on the ranks."""

import numpy as np
import pytest
from user_forms import Setting, dx, grad, inner

import obstacle
from obstacle import VariationalInequality
from obstacle.backend import MPI, basix, dolfinx, ufl

fem, COMM = dolfinx.fem, MPI.COMM_WORLD


def solved(inequality):
    """A note would show that the verdict had to make up for a fault in the fast path."""
    solution = inequality.solve()
    assert solution.summary["notes"] == []
    return solution


def least(values):
    return COMM.allreduce(values.min(), MPI.MIN)


def membrane(s):
    return (inner(grad(s.u), grad(s.v)) + 10 * s.v) * dx


def halves(s):
    """Cell tags: 1 on the left, 2 on the right."""
    cells = np.arange(s.mesh.topology.index_map(2).size_local, dtype=np.int32)
    is_right = dolfinx.mesh.compute_midpoints(s.mesh, 2, cells)[:, 0] > 0.5
    return dolfinx.mesh.meshtags(s.mesh, 2, cells, 1 + is_right.astype(np.int32))


def spoil_ghosts(function, value):
    index_map = function.function_space.dofmap.index_map
    function.x.array[index_map.size_local :] = value


def level_state():
    """A heat step from u = 1 without a source. Alone, its load would get another rule."""
    s = Setting(20)
    is_inside = ufl.max_value(abs(s.x[0] - 0.5), abs(s.x[1] - 0.5)) < 0.13
    capacity, old = ufl.conditional(is_inside, 1000.0, 1.0), s.function(1.0)
    F = (capacity * (s.u - old) * s.v + inner(grad(s.u), grad(s.v))) * dx
    solved(VariationalInequality(F, s.u, 0))
    assert np.abs(s.u.x.array - 1).max() < 1e-10


def rule_of_a_quadrature_function():
    """A Function at quadrature points sets the rule, though the Jacobian lacks it."""
    s = Setting(8)
    element = basix.ufl.quadrature_element("triangle", degree=5)
    load = fem.Function(fem.functionspace(s.mesh, element))
    load.x.array[:] = 30.0
    diffusion = ufl.conditional(s.x[0] < 0.43, 20.0, 1.0)
    F = (diffusion * inner(grad(s.u), grad(s.v)) + load * s.v) * dx
    solved(s.inequality(F))
    assert s.distance(s.by_petsc(F, 0.0)) < 1e-7


def each_side_of_an_equation_has_its_own_rule():
    s = Setting(8)
    s.lower, w = s.function(-np.inf), ufl.TrialFunction(s.V)
    a = ufl.conditional(s.x[0] < 0.43, 20.0, 1.0) * inner(grad(w), grad(s.v)) * dx
    L = ufl.sin(9 * s.x[1]) * s.v * dx
    by_sides = ufl.action(a, s.u)
    vectors = [fem.form(by_sides), fem.form(L)]
    for form in (a == L, a - L):
        solved(s.inequality(form, tolerance=1e-10))
        left, right = (fem.assemble_vector(vector) for vector in vectors)
        left.array[:] -= right.array
        left.scatter_reverse(dolfinx.la.InsertMode.add)
        left.array[s.bcs[0].dof_indices()[0]] = 0
        assert np.abs(left.array[: s.V.dofmap.index_map.size_local]).max() < 1e-10


def rules_that_print_alike():
    """UFL's signature has a rule as NumPy prints it."""
    s, volumes = Setting(4), []
    for weight in (0.5, 0.504):
        points, weights = np.array([[1 / 3, 1 / 3]]), np.array([weight])
        rule = {"quadrature_points": points, "quadrature_weights": weights}
        custom = dx(metadata={"quadrature_rule": "custom", **rule})
        with np.printoptions(precision=1):
            F = inner(grad(s.u), grad(s.v)) * custom + s.v * dx(degree=2)
            volumes.append(solved(VariationalInequality(F, s.u, bcs=s.bcs)).summary["volume"])
    assert volumes[0] / volumes[1] == pytest.approx(0.504 / 0.5, rel=1e-7)


def one_point_rule_beside_another():
    """FFCx may then take x at the midpoint in both terms, and in the Jacobian it does not."""
    s = Setting(8, cell="quadrilateral")
    diffusion = ufl.conditional(s.x[0] < 0.43, s.constant(30), s.constant(1))
    load = ufl.conditional(s.x[0] < 0.3, s.constant(4), s.constant(8))
    F = diffusion * inner(grad(s.u), grad(s.v)) * dx + load * s.v * dx(degree=1)
    solution = s.inequality(F).solve()
    forces = fem.assemble_vector(fem.form(F))
    forces.scatter_reverse(dolfinx.la.InsertMode.add)
    forces.array[s.bcs[0].dof_indices()[0]] = 0
    owned = slice(s.V.dofmap.index_map.size_local)
    assert np.abs(np.minimum(forces.array, s.u.x.array - s.lower.x.array)[owned]).max() < 1e-7
    assert solution.steps < 30


def penalty_for_a_boundary_value():
    """The rounding of its huge rows must stay out of the others."""
    s = Setting(20, rim=0.1)
    expected, penalty = s.by_petsc(membrane(s), 0.0), s.constant(1)
    for penalty.value in (1e12, 1e20):
        s.u.x.array[:] = 0
        F = membrane(s) + penalty * (s.u - 0.1) * s.v * ufl.ds
        solved(VariationalInequality(F, s.u, s.lower))
        assert s.distance(expected) < 1e-7


def tags_on_one_measure():
    """DOLFINx lets a bare dx(2) use the tags of the form's other measures."""
    s = Setting(16)
    tagged, flux = dx(subdomain_data=halves(s)), inner(grad(s.u), grad(s.v))
    F = flux * tagged(1) + 2 * flux * tagged(2) + 10 * s.v * dx(2)
    solved(VariationalInequality(F, s.u, -0.15, bcs=s.bcs))
    assert least(s.u.x.array) == -0.15

    # An energy's derivative lacks the only term that has them.
    expected, slope = s.u.x.array.copy(), inner(grad(s.u), grad(s.u))
    energy = s.constant(1) * tagged(1) + slope / 2 * dx((1, 2)) + (slope / 2 + 10 * s.u) * dx(2)
    s.u.x.array[:] = 0
    solved(VariationalInequality(energy, s.u, -0.15, bcs=s.bcs))
    assert s.distance(expected) < 1e-7


def tags_that_change_in_place():
    s = Setting(8)
    cells = halves(s).find(1)
    tagged = dx(subdomain_data=[(1, cells)])
    F = inner(grad(s.u), grad(s.v)) * tagged + 10 * s.v * tagged(1)
    inequality = s.inequality(F)
    solved(inequality)
    tagged.subdomain_data()[0] = 1, cells[::2]
    solved(inequality)
    assert s.distance(s.by_petsc(F, 0.0)) < 1e-7


def stale_ghosts():
    """PETSc's Vec.set fills the owned entries only, and its solvers read only those."""
    s = Setting(20)
    in_V, twin = fem.Function(s.V), fem.Function(s.V.clone())
    quadratic = fem.Function(fem.functionspace(s.mesh, ("P", 2)))
    for lower in (in_V, twin, quadratic):
        lower.x.petsc_vec.set(-0.2)
    rim = s.function(0.0)
    bcs = [fem.dirichletbc(rim, s.bcs[0].dof_indices()[0])]
    spoil_ghosts(rim, np.nan)
    before = in_V.x.array.copy(), rim.x.array.copy()
    for lower in (in_V, twin, quadratic, 2 * in_V + 0.2):
        spoil_ghosts(s.u, np.nan)
        solution = solved(VariationalInequality(membrane(s), s.u, lower, bcs=bcs))
        assert solution.summary["volume"] == pytest.approx(-0.14532928, abs=1e-8)
    np.testing.assert_array_equal((in_V.x.array, rim.x.array), before)


def stale_ghosts_of_a_coefficient():
    """DOLFINx assembles them as they are, so they are left alone, with a note."""
    s = Setting(8)
    k = s.function(1.0)
    spoil_ghosts(k, 2.0)
    F = (k * inner(grad(s.u), grad(s.v)) + 10 * s.v) * dx
    notes = s.inequality(F).solve().summary["notes"]
    assert ["scatter_forward" in note for note in notes] == [True] * (COMM.size > 1)
    assert s.distance(s.by_petsc(F, 0.0)) < 1e-7


def after_a_refusal():
    """Good data, then data that are refused, then the good data again."""
    s = Setting(24)
    k = s.function(1.0)
    F = (k * inner(grad(s.u), grad(s.v)) + 10 * s.v) * dx
    inequality = VariationalInequality(F, s.u, -0.5, bcs=s.bcs)
    first = solved(inequality).contact_force
    for spoilt in (lambda x: 1.0 * (x[0] < 0.7), lambda x: -1 + 0 * x[0], lambda x: np.nan * x[0]):
        k.interpolate(spoilt)
        with pytest.raises(obstacle.InputError):
            inequality.solve()
        k.x.array[:] = 1
        assert solved(inequality).contact_force == pytest.approx(first, rel=1e-7)


def infinite_bound_in_a_twin_space():
    """Or in another, or in an expression. Interpolation would multiply the infinities by zero."""
    s = Setting(16)

    def heights(x):
        return np.where(x[0] < 0.5, -0.2, -np.inf)

    def in_space(space):
        function = fem.Function(space)
        function.x.array[:] = heights(space.tabulate_dof_coordinates().T)
        return function

    s.lower = in_space(s.V)
    expected = s.by_petsc(membrane(s), 0.0)
    pair = fem.Function(fem.functionspace(s.mesh, ("P", 1, (2,))))
    pair.x.array[1::2] = heights(pair.function_space.tabulate_dof_coordinates().T)
    twin, quadratic = in_space(s.V.clone()), in_space(fem.functionspace(s.mesh, ("P", 2)))
    for lower in (twin, quadratic, 2 * twin + 0.2, pair.sub(1), pair[1]):
        s.u.x.array[:] = 0
        solved(VariationalInequality(membrane(s), s.u, lower, bcs=s.bcs))
        assert s.distance(expected) < 1e-7


CASES = [
    level_state,
    rule_of_a_quadrature_function,
    each_side_of_an_equation_has_its_own_rule,
    rules_that_print_alike,
    one_point_rule_beside_another,
    penalty_for_a_boundary_value,
    tags_on_one_measure,
    tags_that_change_in_place,
    stale_ghosts,
    stale_ghosts_of_a_coefficient,
    after_a_refusal,
    infinite_bound_in_a_twin_space,
]

if __name__ == "__main__":
    for case in CASES:
        case()
        if COMM.rank == 0:
            print(case.__name__)
