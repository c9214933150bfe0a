"""`converged` rests on the caller's own F, whatever the fast path made of it."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import form_pitfalls
import numpy as np
import pytest
import random_forms
from user_forms import Setting, dx, grad, inner

import obstacle
from obstacle.backend import dolfinx
from obstacle.fem import user_form
from obstacle.fem.watch import Watch
from obstacle.solver import inequality as discrete


@pytest.mark.parametrize("case", form_pitfalls.CASES, ids=lambda case: case.__name__)
def test_a_pitfall(case):
    case()


def test_the_pitfalls_on_two_ranks(mpirun):
    job = mpirun(2, "-m", "mpi4py", form_pitfalls.__file__)
    assert job.returncode == 0, job.stderr
    assert job.stdout.split() == [case.__name__ for case in form_pitfalls.CASES]


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_sample_of_random_forms(mpirun, ranks):
    """The same few structures on both, so that they are compiled once."""
    seeds = [structure + random_forms.STRUCTURES * k for structure in (2, 3, 4, 31) for k in (0, 1)]
    job = mpirun(ranks, "-m", "mpi4py", random_forms.__file__, *seeds)
    assert job.returncode == 0, job.stdout + job.stderr
    counts = json.loads(job.stdout.splitlines()[-1])
    assert counts["of_those_by_us"] == counts["solved_by_petsc"] == len(seeds)


class Step:
    """A heat step, in which every number can be scaled."""

    def __init__(self, scale=1.0, offset=0.0, contrast=1.0, load=10.0, degree=1):
        self.s = s = Setting(12, degree, rim=offset)
        s.lower.x.array[:] += offset
        self.load, self.k = s.constant(load), s.function(1.0)
        self.k.interpolate(lambda x: np.where(np.hypot(x[0] - 0.3, x[1] - 0.7) < 0.2, contrast, 1))
        terms = self.k * inner(grad(s.u), grad(s.v)) + (s.u - s.function(offset) + self.load) * s.v
        self.F = s.constant(scale) * terms * dx
        self.inequality = s.inequality(self.F)

    def error(self):
        return self.s.distance(self.s.by_petsc(self.F, 0.0))


def corrupt_matrix(monkeypatch, factor):
    split = user_form.split_linear
    monkeypatch.setattr(
        user_form,
        "split_linear",
        lambda space, matrix, sums: split(space, matrix.scaled(factor), sums),
    )


def has_fallen_back(solution):
    return any("worked on F itself" in note for note in solution.summary["notes"])


@pytest.mark.parametrize("factor", [1 + 5e-7, 1.2, 50.0])
def test_a_wrong_matrix_is_caught(monkeypatch, factor):
    corrupt_matrix(monkeypatch, factor)
    step = Step()
    assert has_fallen_back(step.inequality.solve())
    assert step.error() < 1e-7


@pytest.mark.parametrize("sizes", [{"scale": 1e-30}, {"scale": 1e30}, {"offset": 1e4}], ids=str)
def test_it_is_caught_at_any_scale(monkeypatch, sizes):
    plain = Step()
    plain.inequality.solve()
    corrupt_matrix(monkeypatch, 1 + 5e-7)
    step = Step(**sizes)
    assert has_fallen_back(step.inequality.solve())
    assert step.s.distance(plain.s.u.x.array + sizes.get("offset", 0)) < 1e-7


def test_a_region_that_is_wrongly_rigid_is_caught(monkeypatch):
    """By its own matrix, the forces in it would hardly move the answer."""
    step = Step(contrast=1e10)
    step.inequality.solve()
    monkeypatch.setattr(Watch, "has_changed", lambda watch: watch._seen is None)
    step.k.x.array[:] = 1
    assert has_fallen_back(step.inequality.solve())
    assert step.error() < 1e-7


def test_a_far_start_excuses_nothing(monkeypatch):
    corrupt_matrix(monkeypatch, 1 + 5e-7)
    step = Step()
    step.s.u.x.array[:] = 1e12
    assert has_fallen_back(step.inequality.solve())
    assert step.error() < 1e-7


def test_a_fault_far_under_the_tolerance_is_let_pass(monkeypatch):
    corrupt_matrix(monkeypatch, 1 + 1e-10)
    step = Step()
    assert not has_fallen_back(step.inequality.solve())
    assert step.error() < 1e-7


def test_a_change_that_goes_unnoticed_is_caught(monkeypatch):
    step = Step()
    step.inequality.solve()
    monkeypatch.setattr(Watch, "has_changed", lambda watch: watch._seen is None)
    step.load.value = 10.001
    assert has_fallen_back(step.inequality.solve())
    assert step.error() < 1e-7


@pytest.mark.parametrize("is_linear", [True, False])
def test_an_iteration_that_claims_too_much_is_caught(monkeypatch, is_linear):
    def finish(*args):
        answer = original(*args)
        is_free = ~answer.on_lower & (answer.u != 0)
        return replace(answer, u=answer.u + 1e-5 * is_free)

    original = discrete.finish
    monkeypatch.setattr(discrete, "finish", finish)
    step = Step()
    s = step.s
    with pytest.raises(obstacle.NotConvergedError, match="does not confirm") as failure:
        s.inequality(step.F if is_linear else step.F + s.u**3 * s.v * dx).solve()
    assert failure.value.solution.residual > 1e-7
    assert not s.u.x.array.any()


@pytest.mark.parametrize(
    "sizes",
    [
        {"scale": 1e-100},
        {"scale": 1e100},
        {"offset": 1e9},
        {"contrast": 1e12},
        {"contrast": 1e8, "offset": -1e5},
    ],
    ids=str,
)
def test_rounding_raises_no_alarm(monkeypatch, sizes):
    solves = []
    solve = discrete.DiscreteInequality.solve
    monkeypatch.setattr(
        discrete.DiscreteInequality, "solve", lambda *a, **k: solves.append(1) or solve(*a, **k)
    )
    assert Step(**sizes).inequality.solve().summary["notes"] == []
    assert len(solves) == 1


@pytest.mark.parametrize("level", [0.0, 0.1, -3e7])
def test_a_constant_answer_raises_no_alarm(level):
    step = Step(offset=level, load=0.0, contrast=1e3)
    step.inequality.lower = level - 1
    for bcs in (step.s.bcs, []):
        step.inequality.bcs = bcs
        step.s.u.interpolate(lambda x: level + x[0])
        assert step.inequality.solve().summary["notes"] == []
        assert np.abs(step.s.u.x.array - level).max() <= 1e-13 * max(abs(level), 1)


def test_the_forces_are_those_of_F(monkeypatch):
    corrupt_matrix(monkeypatch, 1 + 1e-9)
    step = Step()
    solution = step.inequality.solve()
    forces = dolfinx.fem.assemble_vector(dolfinx.fem.form(step.F)).array
    assert solution.contact_force == pytest.approx(forces @ solution.contact.x.array, rel=1e-13)
    rim = step.s.bcs[0].dof_indices()[0]
    assert solution.reactions["bcs[0]"] == pytest.approx(forces[rim].sum(), rel=1e-13)


def interrupted_at(count, action):
    """Raise KeyboardInterrupt at that line of the package's. The number of lines that ran."""
    package, lines = str(Path(obstacle.__file__).parent), 0

    def trace(frame, event, _):
        nonlocal lines
        if not frame.f_code.co_filename.startswith(package):
            return None
        lines += event == "line"
        if lines == count:
            raise KeyboardInterrupt
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(previous)
    return lines


def test_an_interrupt_anywhere_leaves_nothing_behind():
    step = Step()
    u, solve = step.s.u.x.array, step.inequality.solve
    first, answer = solve().contact_force, u.copy()

    def with_other_data(count):
        step.k.x.array[:], step.load.value = 3.0, 20.0
        try:
            return interrupted_at(count, solve)
        finally:
            step.k.x.array[:], step.load.value = 1.0, 10.0

    lines = with_other_data(-1)
    solve()
    # Densest at the start, where the caches are updated.
    for count in np.geomspace(10, 0.5 * lines, 25).astype(int):
        before = u.copy()
        with pytest.raises(KeyboardInterrupt):
            with_other_data(count)
        assert (u == before).all()
        solution = solve()
        assert solution.summary["notes"] == []
        assert solution.contact_force == pytest.approx(first, rel=1e-7)
        assert step.s.distance(answer) < 1e-7
