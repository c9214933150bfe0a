"""The H1 space, Q, T and the projection, each on its own; then the plain iteration's guarantee."""

import independent
import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import fbhf_core as core
import obstacle
from obstacle.backend import MPI
from obstacle.fem.sobolev import NeumannSolve, Trace
from obstacle.solver import Assembler
from obstacle.solver.inclusion import Inclusion
from obstacle.solver.schemes import scheme_named


class Pieces:
    def __init__(self, method, name="ball"):
        self.problem = obstacle.load(name, {"mesh.refine": 2, "solver.method": method})
        assembler, self.scheme = Assembler(), scheme_named(method)
        given = assembler.inequality(self.problem, assembler.domain(self.problem, MPI.COMM_SELF))
        parts = given.hierarchy.metric, given.space, given.matrices, given.conditions
        self.metric, self.discrete = self.scheme.metric(*parts), given.problem
        self.inclusion = Inclusion(self.discrete, self.metric)
        self.V, self.H = given.space.V, self.metric.space()
        self.H.Q = NeumannSolve(lambda: self.metric._untruncated, 1e-12)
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
    f, Q = pieces.random(pieces.size), NeumannSolve(lambda: pieces.metric._untruncated)
    assert independent.distance(pieces.S, Q(f), spsolve(pieces.S, f)) < 0.1


def test_the_trace_and_its_adjoint(pieces):
    T, H, G = Trace(pieces.metric.boundary.owned), pieces.H, pieces.G
    assert set(T.nodes) == set(np.flatnonzero(independent.on_boundary(pieces.V)))
    u, g, lift = pieces.random(pieces.size), pieces.random(T.nodes.size), np.zeros(pieces.size)
    T.add_adjoint(g, lift, H, G)
    assert u @ pieces.S @ lift == pytest.approx(G.inner(T.apply(u), g), rel=1e-9)


def test_the_lift_in_use_is_close_to_the_adjoint(pieces):
    T, G = pieces.inclusion.trace, pieces.G
    g, lift, f = pieces.random(T.nodes.size), np.zeros(pieces.size), np.zeros(pieces.size)
    T.add_adjoint(g, lift, pieces.inclusion.problem.space, G)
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
    bounds, projection = pieces.discrete.bounds, pieces.metric.projection(pieces.discrete, False)
    projection.cycles, projection.accuracy = 100, 1e-13
    x = 0.3 * pieces.random(pieces.size)
    p = projection(x, 0 * x)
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
    inclusion.A.projection.cycles, inclusion.A.projection.accuracy = 100, 1e-11
    u = independent.poisson_obstacle(pieces.problem, pieces.V)
    w = G.riesz(-(independent.p1_matrices(pieces.V)[0] @ u)[inclusion.nodes])
    distances = []

    def note(state, *_):
        du, dw = state.point[: u.size] - u, state.point[u.size :] - w
        distances.append(np.sqrt(du @ pieces.S @ du + G.inner(dw, dw)))

    options = {"tolerance": 0, "max_steps": 50, "callback": note, "raise_on_failure": False}
    plain = pieces.scheme.method(inclusion).method
    core.solve(inclusion.problem, pieces.random(u.size), plain, **options)
    assert (np.diff(distances) < 0).all()
    assert distances[-1] < 0.05 * distances[0]
