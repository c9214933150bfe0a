"""The H1 space, Q, T and the projection, each on its own; then the plain iteration's guarantee."""

import independent
import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import fbhf_core as core
import obstacle
from obstacle.backend import MPI
from obstacle.fem.sobolev import Trace
from obstacle.multigrid.projection import Projection
from obstacle.solver.inclusion import Inclusion
from obstacle.solver.run import prepare
from obstacle.solver.stages import finest_stage
from obstacle.solver.system import Reuse, assemble, domain_of


class Pieces:
    def __init__(self, method, name="ball"):
        self.problem = obstacle.load(name, {"mesh.refine": 2, "solver.method": method})
        reuse = Reuse()
        self.system = assemble(self.problem, domain_of(self.problem, MPI.COMM_SELF, reuse), reuse)
        self.metric, constants = prepare(self.system, reuse)
        self.stage = finest_stage(self.system, self.metric, constants)
        self.inclusion = Inclusion(self.system, self.metric, constants, self.stage)
        self.V, self.H = self.system.space.V, self.metric.H(0, 1e-12)
        self.G = self.inclusion.problem.duals[0].space
        stiffness, mass = independent.p1_matrices(self.V)
        if method == "paper":
            self.S = stiffness + mass
        else:
            self.S = stiffness.copy()
            self.S.setdiag(stiffness.diagonal() * (1 + 1e6 * independent.on_boundary(self.V)))
        self.random = np.random.default_rng(1).standard_normal
        self.size = self.S.shape[0]


@pytest.fixture(params=["paper", "fbhf"])
def pieces(request):
    return Pieces(request.param)


def test_the_inner_product_is_that_of_h1(pieces):
    u, v = pieces.random((2, pieces.size))
    assert pieces.H.inner(u, v) == pytest.approx(u @ pieces.S @ v, rel=1e-11)


def test_q_solves_the_neumann_problem(pieces):
    f = pieces.random(pieces.size)
    assert independent.distance(pieces.S, pieces.H.Q(f), spsolve(pieces.S, f)) < 1e-10


def test_one_cycle_is_close_to_q(pieces):
    f = pieces.random(pieces.size)
    assert independent.distance(pieces.S, pieces.metric.H(0).Q(f), spsolve(pieces.S, f)) < 0.1


def test_the_trace_and_its_adjoint(pieces):
    T, H, G = Trace(pieces.metric.nodes), pieces.H, pieces.G
    assert set(T.nodes) == set(np.flatnonzero(independent.on_boundary(pieces.V)))
    u, g, lift = pieces.random(pieces.size), pieces.random(T.nodes.size), np.zeros(pieces.size)
    T.add_adjoint(g, lift, H, G)
    assert u @ pieces.S @ lift == pytest.approx(G.inner(T.apply(u), g), rel=1e-9)


def test_the_lift_in_use_is_close_to_the_adjoint(pieces):
    T, G = pieces.inclusion.trace, pieces.G
    g, lift, f = pieces.random(T.nodes.size), np.zeros(pieces.size), np.zeros(pieces.size)
    T.add_adjoint(g, lift, pieces.inclusion.H, G)
    T.add_transpose(G.gram(g), f)
    assert independent.distance(pieces.S, lift, spsolve(pieces.S, f)) < 2e-3


def test_the_stated_norm_of_the_trace_is_a_close_upper_bound(pieces):
    T, root = pieces.inclusion.trace, np.sqrt(pieces.G.weights)
    block = np.linalg.inv(pieces.S.toarray())[np.ix_(T.nodes, T.nodes)]
    true = np.sqrt(np.linalg.eigvalsh(root[:, None] * block * root)[-1])
    assert true <= T.norm <= 1.02 * true


@pytest.mark.parametrize("method", ["paper", "fbhf"])
@pytest.mark.parametrize("name", ["ball", "torsion"])
def test_the_projection_satisfies_its_variational_inequality_in_h1(method, name):
    pieces = Pieces(method, name)
    bounds, metric = pieces.stage.bounds, pieces.metric
    x = 0.3 * pieces.random(pieces.size)
    p = Projection(metric.multigrid, 0, bounds, metric.pinned)(x, 0 * x, 100, 1e-13)
    assert (bounds.clip(p) == p).all()
    pull = pieces.S @ (x - p)
    for spread in np.repeat([1e-3, 1], 20):
        other = bounds.clip(p + spread * pieces.random(pieces.size))
        assert pull @ (other - p) <= 1e-8 * spread
    assert np.abs(pull[~bounds.touched(p)]).max() < 1e-8
    # The nodal clip is a projection in another metric.
    assert independent.distance(pieces.S, bounds.clip(x) - x, p - x) > 0.1


@pytest.mark.parametrize("method", ["paper", "fbhf"])
def test_the_plain_iteration_never_moves_away_from_the_solution(method):
    pieces = Pieces(method)
    inclusion, G = pieces.inclusion, pieces.G
    inclusion.A.cycles, inclusion.A.accuracy = 100, 1e-11
    u = independent.poisson_obstacle(pieces.problem, pieces.V)
    w = G.riesz(-(independent.p1_matrices(pieces.V)[0] @ u)[inclusion.nodes])
    distances = []

    def note(state, *_):
        du, dw = state.point[: u.size] - u, state.point[u.size :] - w
        distances.append(np.sqrt(du @ pieces.S @ du + G.inner(dw, dw)))

    options = {"tolerance": 0, "max_steps": 50, "callback": note, "raise_on_failure": False}
    core.solve(inclusion.problem, pieces.random(u.size), inclusion.method(method)[0], **options)
    assert (np.diff(distances) < 0).all()
    assert distances[-1] < 0.05 * distances[0]
