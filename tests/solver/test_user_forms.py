"""`VariationalInequality` on forms of the caller's own."""

from collections import Counter

import numpy as np
import pytest
import user_forms
from user_forms import BEYOND_FILES, HARD, Setting, compared, dx, grad, inner

import obstacle
from obstacle import InputError, VariationalInequality
from obstacle.backend import basix, dolfinx, ufl
from obstacle.multigrid import cycle, transfer


@pytest.mark.parametrize("case", BEYOND_FILES + HARD, ids=lambda case: case.__name__)
def test_it_agrees_with_petsc(case):
    solution, distance = compared(case)
    assert distance < 1e-7
    assert solution.summary["contact_nodes"] > 10
    assert solution.steps <= 15


@pytest.mark.parametrize("ranks", [2, 3])
def test_it_agrees_with_petsc_on_ranks(mpirun, ranks):
    names = [case.__name__ for case in BEYOND_FILES + HARD]
    job = mpirun(ranks, "-m", "mpi4py", user_forms.__file__, *names)
    assert job.returncode == 0, job.stderr
    distances = {line.split()[0]: float(line.split()[1]) for line in job.stdout.splitlines()}
    assert list(distances) == names
    assert max(distances.values()) < 1e-7


@pytest.fixture
def work(monkeypatch):
    """Counts the calls of what is costly."""
    counts = Counter()

    def count(owner, name, label):
        original = getattr(owner, name)

        def counted(*args, **kwargs):
            counts[label] += 1
            return original(*args, **kwargs)

        monkeypatch.setattr(owner, name, counted)

    count(dolfinx.fem, "assemble_matrix", "matrices")
    count(dolfinx.fem, "assemble_vector", "vectors")
    for name in ("form", "compile_form", "create_form"):
        count(dolfinx.fem, name, "forms")
    count(dolfinx.fem.Expression, "__init__", "forms")
    count(dolfinx.fem, "assemble_scalar", "scalars")
    count(transfer.Transfer, "__init__", "transfers")
    count(cycle.Multigrid, "__init__", "hierarchies")
    return counts


def test_a_further_solve_redoes_only_what_changed(work):
    s = Setting()
    load, stiffness, rim = s.constant(-3), s.function(1.0), s.constant(0.0)
    s.bcs = [dolfinx.fem.dirichletbc(rim, s.bcs[0].dof_indices()[0], s.V)]
    F = (stiffness * inner(grad(s.u), grad(s.v)) - load * s.v) * dx
    inequality = s.inequality(F)

    def redone():
        work.clear()
        inequality.solve()
        done = dict(work)
        assert s.distance(s.by_petsc(F, 0.0)) < 1e-7
        return done

    assert redone().keys() >= {"matrices", "transfers", "hierarchies", "forms"}
    load.value = -5
    assert redone() == {"vectors": 2}  # the load, and F for the verdict
    s.lower.x.array[:] -= 0.05
    rim.value = 0.1
    assert redone() == {"vectors": 1}
    assert inequality.solve().steps == 1
    stiffness.interpolate(lambda x: 1 + x[0])
    assert redone() == {"matrices": 1, "vectors": 4, "hierarchies": 1}
    s.mesh.geometry.x[:, 0] *= 1.5
    assert "transfers" in redone()


def test_a_loop_with_irreversibility():
    s = Setting(16)
    old, load = s.function(0.0), s.constant(0)
    F = ((s.u - old) / 0.1 * s.v + inner(grad(s.u), grad(s.v)) - load * s.x[0] * s.v) * dx
    inequality, s.lower, volumes = VariationalInequality(F, s.u, s.u, bcs=s.bcs), old, []
    for load.value in (5, 10, 3, -4, 20):
        old.x.array[:] = s.u.x.array
        volumes.append(inequality.solve())
        assert s.distance(s.by_petsc(F, old.x.array)) < 1e-7
    heights = [solution.u.x.array.sum() for solution in volumes]  # each has its own copy
    assert heights[0] < heights[1] <= heights[2] == heights[3] < heights[4]


def test_every_kind_of_bound_and_of_form():
    s = Setting(12)
    height, w = s.constant(0.3), ufl.TrialFunction(s.V)
    F = (inner(grad(s.u), grad(s.v)) + 2 * s.v) * dx
    expected = s.by_petsc(F, 0.0)
    hill = height - 3 * ((s.x[0] - 0.5) ** 2 + (s.x[1] - 0.45) ** 2)
    quadratic = dolfinx.fem.Function(dolfinx.fem.functionspace(s.mesh, ("P", 2)))
    quadratic.interpolate(called := lambda x: 0.3 - 3 * ((x[0] - 0.5) ** 2 + (x[1] - 0.45) ** 2))
    a, L = inner(grad(w), grad(s.v)) * dx, -2 * s.v * dx
    energy = (inner(grad(s.u), grad(s.u)) / 2 + 2 * s.u + 1) * dx
    results = []
    for form, lower in ((a - L, quadratic), (a == L, called), (energy, s.lower), (F, hill)):
        s.u.x.array[:] = 7.0
        inequality = VariationalInequality(form, s.u, lower=lower, upper=1e30, bcs=s.bcs)
        results.append(inequality.solve())
        assert s.distance(expected) < 1e-7
    assert results[2].energy == pytest.approx(results[3].energy + 1)
    assert results[3].contact_force + results[3].reactions["bcs[0]"] == pytest.approx(2)
    height.value = 0.2
    s.lower.x.array[:] -= 0.1
    inequality.solve()
    assert s.distance(s.by_petsc(F, 0.0)) < 1e-7


def test_a_jump_in_u_is_not_taken_for_linear():
    s = Setting(12, rim=1.0)
    F = (inner(grad(s.u), grad(s.v)) - ufl.conditional(s.u > 0.5, 8, -8) * s.v) * dx
    s.u.x.array[:] = 1.0
    s.inequality(F).solve()
    assert s.distance(s.by_petsc((inner(grad(s.u), grad(s.v)) - 8 * s.v) * dx, 1.0)) < 1e-7


def test_a_stiff_flat_start_is_not_called_converged():
    """For p < 2, Newton's correction there is a millionth of the error."""
    s = Setting(12)
    s.lower, load = s.function(-np.inf), s.constant(0)
    s.bcs = [s.bc(lambda x: np.maximum(x[0] - 0.9, 0) ** 2)]
    F = ((1e-16 + inner(grad(s.u), grad(s.u))) ** 0.6 / 1.2 - load * s.u) * dx
    inequality = s.inequality(F, tolerance=1e-4)
    inequality.solve()
    load.value = 2
    inequality.solve()
    loose, inequality.tolerance = s.u.x.array.copy(), 1e-9
    inequality.solve()
    assert s.distance(loose) < 1e-3


def test_a_failure_leaves_u_as_it_was(tmp_path):
    s, F = user_forms.steep_conductivity()
    s.u.x.array[:] = 0.25
    with pytest.raises(obstacle.NotConvergedError) as failure:
        s.inequality(F, max_steps=2).solve()
    assert (s.u.x.array == 0.25).all()
    failure.value.solution.write(tmp_path)
    assert obstacle.read(tmp_path).status == "not-converged"


def test_degree_three_cannot_be_written(tmp_path):
    s, F = user_forms.orthotropic(cells=3)
    solution = s.inequality(F).solve()
    assert solution.evaluate([0.5, 0.45]) == pytest.approx(0.3, abs=1e-3)
    with pytest.raises(InputError, match="degree 3"):
        solution.write(tmp_path)


@pytest.mark.parametrize(
    ("element", "words"),
    [
        (("P", 1, (2,)), "vector"),
        (basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2), "mixed"),
        (("DG", 1), "discontinuous"),
        (("CR", 1), "CR elements"),
        (("N1curl", 1), "vector"),
    ],
)
def test_other_spaces_are_refused(element, words):
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(Setting(2).mesh, element))
    with pytest.raises(InputError, match=f"scalar, continuous Lagrange space.*{words}"):
        VariationalInequality(inner(u, u) * dx, u)


def test_only_the_sign_of_the_diffusion_is_refused():
    s = Setting(8)
    diffusion, reaction = s.constant(1), s.constant(-5000)
    F = (diffusion * inner(grad(s.u), grad(s.v)) + (reaction * s.u + 1) * s.v) * dx
    s.lower, s.upper = s.function(-1.0), s.function(np.inf)
    s.inequality(F).solve()  # its diagonal is negative, and it has several solutions
    assert s.distance(s.by_petsc(F, s.u.x.array.copy())) < 1e-7
    diffusion.value, reaction.value, s.upper = -1, 0, s.function(1.0)
    with pytest.raises(InputError, match="negative diagonal"):
        s.inequality(F).solve()


def test_odd_tags_are_named():
    s = Setting(4)
    F = inner(grad(s.u), grad(s.v)) * dx
    (note,) = s.inequality(F + s.v * dx(2)).solve().summary["notes"]
    assert "no subdomain_data for dx(2)" in note
    first, second = (dx(subdomain_data=[(1, np.arange(3, dtype=np.int32))]) for _ in range(2))
    with pytest.raises(InputError, match="different subdomain_data"):
        s.inequality(F + s.v * first(1) + s.u * s.v * second(1))


def test_what_cannot_be_solved_is_named():
    s, other = Setting(4), Setting(4)
    u, v, F = s.u, s.v, inner(grad(s.u), grad(s.v)) * dx
    twin = ufl.TestFunction(dolfinx.fem.functionspace(s.mesh, ("P", 2)))
    faults = {
        "must be a UFL form, not yet compiled": {"F": dolfinx.fem.form(F)},
        "such as integrand": {"F": u * v},
        "another Function": {"F": inner(grad(s.lower), grad(v)) * dx},
        "energy does not depend": {"F": s.lower**2 * dx},
        "in the space of u": {"F": u * twin * dx},
        "both u and a trial": {"F": u * ufl.TrialFunction(s.V) * v * dx},
        "negative diagonal": {"F": -F},
        "no diffusion": {"F": ufl.conditional(s.x[0] < 0.3, 1, 0) * u * v * dx},
        r"NaN or infinite near \(": {"F": F + ufl.ln(s.x[0] - 0.5) * v * dx},
        "at the start": {"F": F + ufl.ln(u) * v * dx},
        "nothing holds it": {"F": F - v * dx, "bcs": []},
        "u must be a dolfinx.fem.Function": {"u": v},
        r"bcs\[0\] is on another": {"bcs": other.bcs},
        "dirichletbc": {"bcs": [0.0]},
        "another mesh": {"lower": other.lower},
        "lower: expected a number, a Function": {"lower": np.zeros(25)},
        "lies under the lower bound": {"lower": 1},
        "lies above the upper": {"lower": -1, "upper": -2},
        "tolerance": {"tolerance": 0},
    }
    for words, changes in faults.items():
        with pytest.raises(InputError, match=words):
            VariationalInequality(**{"F": F, "u": u, "bcs": s.bcs} | changes).solve()
