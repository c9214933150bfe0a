"""Empirical risk minimisation against SciPy, and its sweep against the general block method."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from inclusions import points, quick, seeds
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog, minimize

import fbhf_core as fc
from fbhf_core.applications import erm, minimize_risk

LOSSES = {
    "hinge": lambda t, b: np.maximum(0, 1 - b * t),
    "absolute": lambda t, b: np.abs(t - b),
    "squared": lambda t, b: (t - b) ** 2 / 2,
    "logistic": lambda t, b: np.logaddexp(0, -b * t),
}


def sample(loss, seed=0, m=40, d=5):
    random = np.random.default_rng(seed)
    A = random.normal(size=(m, d)) * (random.uniform(size=(m, d)) < 0.7)
    A *= random.uniform(0.3, 3, (m, 1))
    A[3] = 0
    b = A @ random.normal(size=d) + 3 * random.normal(size=m)
    return A, np.sign(b) if loss in ("hinge", "logistic") else b


def optimum(A, b, loss, l1):
    """Over x = p - q with p, q >= 0."""
    m, d = A.shape
    both = np.c_[A, -A]
    if loss in ("squared", "logistic"):
        return minimize(
            lambda w: LOSSES[loss](both @ w, b).mean() + l1 * w.sum(),
            np.zeros(2 * d),
            method="SLSQP",
            bounds=[(0, None)] * 2 * d,
            tol=1e-14,
        ).fun
    pieces = [(-b[:, None] * both, -np.ones(m))] if loss == "hinge" else [(both, b), (-both, -b)]
    rows = np.vstack([np.c_[piece, -np.eye(m)] for piece, _ in pieces])
    cost = np.r_[np.full(2 * d, l1), np.full(m, 1 / m)]
    return linprog(cost, rows, np.concatenate([right for _, right in pieces])).fun


@pytest.mark.parametrize(("kind", "l1"), [(np.asarray, 0), (sp.csc_array, 0.05)])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_objective_matches_scipy(loss, kind, l1):
    A, b = sample(loss)
    penalty = fc.prox.L1(l1) if l1 else None
    options = {"tolerance": 1e-10, "acceleration": fc.Anderson(), "max_steps": 20_000}
    result = minimize_risk(kind(A), b, loss, penalty=penalty, **options)
    found = LOSSES[loss](A @ result.answer, b).mean() + l1 * np.abs(result.answer).sum()
    assert found == pytest.approx(optimum(A, b, loss, l1), abs=1e-6)
    assert np.abs(A.T @ result.duals[0] / len(b)).max() <= l1 + 1e-6


def test_true_norms_need_fewer_sweeps_than_the_paper():
    A, b = sample("squared", m=100, d=20)
    paper, norms = (minimize_risk(A, b, "squared", bounds=name) for name in ("paper", "norms"))
    for result in paper, norms:
        assert_allclose(result.answer, np.linalg.lstsq(A, b)[0], atol=1e-4)
    assert norms.steps < paper.steps / 2
    assert norms.evaluations["B"] == 100 * norms.steps


@pytest.mark.parametrize("loss", LOSSES)
def test_the_run_does_not_depend_on_units(loss):
    A, b = sample(loss)
    stretch = 1.0 if loss in ("hinge", "logistic") else 1e-3
    options = {"max_steps": 50, "raise_on_failure": False}
    plain = minimize_risk(A, b, loss, **options)
    scaled = minimize_risk(1e4 * A, stretch * b, loss, **options)
    assert_allclose(scaled.answer * 1e4 / stretch, plain.answer, rtol=1e-9)
    assert_allclose(scaled.residuals, plain.residuals, rtol=1e-6)


def test_the_sweep_is_the_block_method():
    random = np.random.default_rng(1)
    A, b, (s0, s1) = random.normal(size=(6, 3)), random.normal(size=6), (0.2, 0.15)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    duals = [fc.Dual(A[[i]], fc.prox.L1(), shift=b[i]) for i in range(6)]
    lower = {(i + 1, j + 1): [[s0 * A[i] @ A[j]]] for i in range(6) for j in range(i)}
    lower |= {(i + 1, 0): -1 for i in range(6)}
    method = fc.BlockTriangular([1 / s0] + [1 / s1] * 6, lower, 0.08)
    wanted = points(fc.PrimalDual(A=fc.prox.L1(0.6), duals=duals), np.ones(3), method)
    found = []
    minimize_risk(
        A,
        b,
        "absolute",
        penalty=fc.prox.L1(0.1),
        start=np.ones(3),
        sigma=(s0, s1),
        weight=1,
        relaxation=0.08,
        callback=lambda state, step, _: found.append(state.point) or step == 25,
    )
    assert_allclose(found, wanted, atol=1e-12)


@quick
@given(seeds, st.floats(0.01, 0.5), st.floats(0.01, 0.5))
def test_both_sets_of_constants_bound_the_true_ones(seed, s0, s1):
    A, _ = sample("squared", seed, 12, 3)
    rows = erm._Rows(A)
    A = A / rows.scales[:, None]
    P = np.block([[np.eye(3) / s0, 0 * A.T], [-A, np.eye(12) / s1 + s0 * np.tril(A @ A.T, -1)]])
    B2 = np.block([[np.zeros((3, 3)), A.T], [-A, np.zeros((12, 12))]])
    spectrum = np.linalg.eigvalsh((P + P.T) / 2)
    for constants in erm._true_constants(rows), erm._paper_constants(12):
        rho, K, top = constants(s0, s1)
        assert rho <= spectrum[0] <= spectrum[-1] <= top
        assert np.linalg.norm(B2 - (P - P.T) / 2, 2) <= K


def test_the_papers_bound_is_enforced():
    A, b = sample("absolute")
    bound = (np.sqrt(5) - 1) / (2 * np.sqrt(40))
    with pytest.raises(fc.StepSizeError, match=f"below {bound:.9g}"):
        minimize_risk(A, b, "absolute", bounds="paper", sigma=1.001 * bound)


def test_sparse_data_with_repeated_entries_is_read_and_left_alone():
    data = sp.csr_array(([1.0, 2, 3, 4, 5], [1, 0, 1, 0, 1], [0, 3, 4, 5]), shape=(3, 2))
    dense, b = np.array([[2.0, 4], [4, 0], [0, 5]]), [1, 2, 3]
    found, wanted = (minimize_risk(A, b, "squared") for A in (data, np.asfortranarray(dense)))
    assert_allclose(found.answer, wanted.answer)
    assert found.steps == wanted.steps
    assert_array_equal(data.indices, [1, 0, 1, 0, 1])


@pytest.mark.parametrize(
    ("data", "targets", "loss", "reason"),
    [
        (np.eye(2), [0, 1], "hinge", "-1 or 1"),
        (np.eye(2), [1, 1, 1], "hinge", "targets has shape"),
        (np.eye(2), [1, np.nan], "squared", "NaN"),
        ([[1, np.nan]], [1], "squared", "NaN"),
        (np.eye(2), [1, 1], "huber", "one of hinge"),
        (np.empty((0, 2)), [], "squared", "empty"),
    ],
)
def test_bad_data_is_refused(data, targets, loss, reason):
    with pytest.raises(fc.ProblemError, match=reason):
        minimize_risk(data, targets, loss)
