"""Anderson acceleration: what it computes, and what its safeguard does."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from inclusions import planted, points, quick, seeds, trace
from numpy.testing import assert_allclose, assert_array_equal

import fbhf_core as fc


@pytest.mark.parametrize("mixing", [1.0, 1.5])
def test_each_point_is_the_least_squares_combination_in_the_space_norm(mixing):
    case = planted(0, duals=3, weighted=True)
    anderson = fc.Anderson(3, mixing, growth=1e9, regularisation=1e-15)
    states = trace(case.problem, case.start, fc.Corollary(), 12, acceleration=anderson)
    root = np.sqrt(case.gram.diagonal())
    for k in range(11):
        window = states[max(k - 3, 0) : k + 1]
        f = np.array([s.move * root for s in window])
        images = np.array([s.point + mixing * s.move for s in window])
        c = np.linalg.lstsq((f[-1] - f[:-1]).T, f[-1])[0]
        assert_allclose(states[k + 1].point, images[-1] - c @ (images[-1] - images[:-1]), atol=1e-9)


def test_a_linear_problem_takes_about_as_many_steps_as_it_has_unknowns():
    d = np.logspace(-2, 0, 5)
    problem = fc.PrimalDual(C1=fc.Cocoercive(lambda x: d * x - 1, 1))
    result = fc.solve(problem, np.zeros(5), acceleration=fc.Anderson())
    assert result.steps <= 10
    assert_allclose(result.answer, 1 / d, rtol=1e-6)
    assert fc.solve(problem, np.zeros(5)).steps > 500


def test_when_every_extrapolation_is_refused_the_plain_iteration_remains():
    case, heard = planted(1, duals=1), []
    anderson = fc.Anderson(mixing=1.5, envelope=1e-30, on_refusal=lambda: heard.append(1))
    visited = points(case.problem, case.start, fc.Corollary(), 21, acceleration=anderson)
    assert_array_equal(visited[::2], points(case.problem, case.start, fc.Corollary(), 11))
    assert len(heard) == 10
    result = fc.solve(case.problem, case.start, fc.Corollary(), acceleration=anderson)
    assert result.refusals == len(heard) - 10 > 0
    assert_allclose(result.answer, case.x, atol=1e-6)


def test_moves_of_different_steps_are_not_combined():
    case, method = planted(2), fc.FBHF(lambda k: 0.1 + 0.05 * (k % 2))
    visited = points(case.problem, case.start, method, acceleration=fc.Anderson())
    assert_array_equal(visited, points(case.problem, case.start, method))


def test_the_safeguard_rescues_a_function_on_which_anderson_cycles():
    # Mai and Johansson's example: strongly convex, steep near zero and flat beyond.
    def gradient(x):
        return np.where(np.abs(x) < 1, 25 * x, x / 10 + 24.9 * np.sign(x))

    problem, method = fc.PrimalDual(C1=fc.Cocoercive(gradient, 1 / 25)), fc.FBHF(1 / 25)
    unguarded = fc.Anderson(1, growth=1e300, envelope=1e300)
    with pytest.raises(fc.NotConverged):
        fc.solve(problem, [2.1], method, acceleration=unguarded, max_steps=2000)
    result = fc.solve(problem, [2.1], method, acceleration=fc.Anderson(1), max_steps=2000)
    assert result.refusals > 0
    assert abs(result.answer[0]) < 1e-8


def test_nan_at_an_extrapolated_point_is_only_a_refusal():
    def gradient(x):
        return np.where(x < 1.01, np.tanh(x - 1), np.nan)

    problem = fc.PrimalDual(C1=fc.Cocoercive(gradient, 1))
    result = fc.solve(problem, [-3.0], fc.FBHF(0.9), acceleration=fc.Anderson())
    assert result.refusals > 0
    assert_allclose(result.answer, 1, atol=1e-7)


@quick
@given(seeds)
def test_extrapolated_points_stay_in_the_a_priori_set(seed):
    case = planted(seed)
    method = fc.FBHF(project=fc.prox.Box(-1, 1))
    visited = points(case.problem, case.start, method, acceleration=fc.Anderson(mixing=2))
    assert np.abs(visited).max() <= 1


@quick
@given(seeds)
def test_accelerated_runs_find_random_solutions(seed):
    case = planted(seed, duals=1, weighted=True)
    options = {"tolerance": 1e-11, "acceleration": fc.Anderson(), "max_steps": 3000}
    result = fc.solve(case.problem, case.start, fc.Corollary(), **options)
    assert_allclose(result.answer, case.x, atol=1e-6)


def test_it_waits_while_the_residual_falls_briskly():
    case, residuals = planted(3, duals=1), iter([1, 0.05, 0.004, 0.002, 1e-5, 1e-7])
    anderson, states = fc.Anderson(mixing=1.2, wait=0.1, growth=1e9), []
    options = {"residual": lambda _: next(residuals), "callback": lambda s, *_: states.append(s)}
    fc.solve(
        case.problem, case.start, fc.Corollary(), acceleration=anderson, tolerance=1e-7, **options
    )
    relaxed = [np.allclose(b.point, a.point + 1.2 * a.move) for a, b in pairwise(states)]
    # The fourth step ends the wait for good, and is the first in the memory.
    assert relaxed == [True, True, True, True, False]
