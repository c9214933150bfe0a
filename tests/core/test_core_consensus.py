"""Consensus on graphs against SciPy, in one process and on ranks."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from inclusions import quick, seeds
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fbhf_core as fc
from fbhf_core.applications import consensus

SITES = np.random.default_rng(0).normal(size=(8, 3))
COSTS = [fc.prox.L2(center=site) for site in SITES]


def distances(x):
    return np.linalg.norm(x - SITES, axis=1).sum()


def ring(t):
    order, weights = np.random.default_rng(t).permutation(8), np.zeros((8, 8))
    weights[order, np.roll(order, 1)] = 1
    return weights + weights.T


@pytest.mark.parametrize(
    ("graphs", "options"),
    [
        (ring(0), {"scheme": "paper"}),
        (ring(0).tolist(), {"scheme": "paper", "acceleration": fc.Anderson()}),
        (sp.csr_array(ring(0)), {"tau": 0.2}),
        (ring, {}),
        (ring, {"scheme": "tracking"}),
        (ring, {"scheme": "tracking", "laplacian_norm": 4, "gamma": 1.0}),
        ([ring(1), sp.csr_array(ring(2)), 0.5 * (1 - np.eye(8))], {"check_every": 7}),
    ],
)
def test_every_agent_reaches_the_geometric_median(graphs, options):
    best = minimize(distances, np.zeros(3), tol=1e-12).fun
    result = consensus(COSTS, graphs, np.zeros(3), max_steps=3000, **options)
    assert result.answer.shape == (8, 3)
    assert_allclose([distances(x) for x in result.answer], best, rtol=0, atol=1e-6)


def test_the_printed_scheme_stalls_on_changing_graphs_and_says_so():
    with pytest.raises(fc.NotConverged) as error:
        consensus(COSTS, ring, np.zeros(3), scheme="paper", laplacian_norm=4, max_steps=1000)
    assert np.ptp(error.value.result.answer, axis=0).max() > 0.05


def test_a_periodic_network_can_make_tracking_diverge_and_the_error_says_so():
    stars = [np.add.outer(centre, centre) for centre in np.eye(5)]
    costs = [fc.prox.L1(center=value) for value in (1, 2, 4, 8, 16)]
    with pytest.raises(fc.Diverged, match="averaging"):
        consensus(costs, stars, [0.0], scheme="tracking")
    assert_allclose(consensus(costs, stars, [0.0], max_steps=2000).answer, 4, atol=1e-6)


@quick
@given(seeds, st.sampled_from([1, 2, 5, 20]))
def test_averaging_reaches_the_median_on_periodic_trees(seed, hold):
    random, graphs = np.random.default_rng(seed), []
    for _ in range(3):
        order, tree = random.permutation(5), np.zeros((5, 5))
        tree[order[1:], order[random.integers(np.arange(1, 5))]] = 1
        graphs += [tree + tree.T] * hold
    values = 3 * random.permutation(5) + random.uniform(size=5)
    result = consensus([fc.prox.L1(center=c) for c in values], graphs, [0.0], max_steps=1000)
    assert_allclose(result.answer, np.median(values), atol=1e-5)


@pytest.mark.parametrize(
    ("graphs", "options", "reason"),
    [
        (np.triu(ring(0)), {}, "symmetric"),
        (np.ones((3, 3)), {}, "for 8 agents"),
        (lambda t: ring(0) * (t < 3), {}, "time 3 is not connected"),
        (lambda t: ring(0) * (1 + t), {}, "time 2 has the norm 12"),
        (ring(0), {"gamma": 1, "tau": 0.26}, r"1 / \(gamma \|L\|\) = 0.25"),
        (ring(0), {"gamma": 1, "tau": 0.07, "scheme": "paper"}, "= 0.0625"),
        (ring, {"acceleration": fc.Anderson()}, "fixed graph"),
        (ring, {"scheme": "gossip"}, "scheme must be"),
    ],
)
def test_bad_networks_are_refused(graphs, options, reason):
    with pytest.raises(fc.ProblemError, match=reason):
        consensus(COSTS, graphs, np.zeros(3), **options)


def test_on_three_ranks(mpirun):
    done = mpirun(3, "-m", "mpi4py", Path(__file__).with_name("core_on_ranks.py"), timeout=120)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("passed") == 3
