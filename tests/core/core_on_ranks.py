"""Run by the tests on three ranks: consensus with one agent a rank, and a distributed space."""

import numpy as np
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_raises_regex

import fbhf_core as fc
from fbhf_core.applications import consensus

world = MPI.COMM_WORLD
rank = world.rank


class Watched:
    """A communicator that notes whom it sends to, and how many numbers it sums."""

    def __init__(self):
        self.sent, self.summed = [], []

    def __getattr__(self, name):
        return getattr(world, name)

    def Dup(self):
        return self

    def Free(self):
        pass

    def Isend(self, message, to):
        self.sent.append(to)
        return world.Isend(message, to)

    def Allreduce(self, values, summed):
        self.summed.append(values.size)
        world.Allreduce(values, summed)


def star(t):
    weights = np.zeros((3, 3))
    weights[t % 3] = weights[:, t % 3] = 1
    return weights


def agents():
    sites = np.random.default_rng(0).normal(size=(3, 4))
    costs, zero = [fc.prox.L1(center=site) for site in sites], np.zeros(4)
    for graphs, scheme, cap in (
        (star(1), "paper", 8),
        (star, "tracking", 8),
        (star, "averaging", 200),
    ):
        options = {"scheme": scheme, "max_steps": cap, "raise_on_failure": False}
        alone = consensus(costs, graphs, zero, check_every=10, **options)
        together = consensus(costs[rank], graphs, zero, comm=world, **options)
        assert together.steps == alone.steps
        assert_allclose(together.answer, alone.answer[rank], atol=1e-12)
    assert together.converged
    assert_allclose(together.answer, np.median(sites, axis=0), atol=1e-6)

    comm = Watched()
    options = {"check_every": 100, "max_steps": 6, "raise_on_failure": False}
    consensus(costs[rank], star, zero, comm=comm, scheme="tracking", **options)
    assert comm.sent == [j for t in range(6) for j in range(3) if j != rank and star(t)[rank, j]]
    assert comm.summed == [1, 1, 1]  # the check of the start, and one stopping test

    with assert_raises_regex(fc.ProblemError, "rank 2: costs"):
        consensus("cost" if rank == 2 else costs[rank], star, zero, comm=world)
    with assert_raises_regex(fc.ProblemError, "same length"):
        consensus(costs[rank], star, np.zeros(4 + rank), comm=world)
    with assert_raises_regex(fc.Diverged, "NaN"):
        consensus(lambda x, tau: x * (np.nan if rank == 1 else 1), star, zero, comm=world)


def distributed_space():
    """Rank 1 holds nothing, and rank 2 no part of the dual."""
    random = np.random.default_rng(1)
    target, weights = random.normal(size=(2, 7)) ** 2 + 0.1
    L = np.zeros((2, 7))
    L[:, :4] = random.normal(size=(2, 4))
    own, rows = [slice(0, 4), slice(0, 0), slice(4, 7)][rank], slice(0, 0 if rank else 2)

    def run(own, rows, comm, method, spoil=0.0, fail=False):
        dual = fc.Dual(L[rows, own], space=fc.Space(comm=comm), shift=0.1)
        C1 = fc.Cocoercive(lambda x: x - target[own] + spoil, weights.min())
        problem = fc.PrimalDual(
            fc.Space(weights[own], comm=comm), fc.prox.Box(-1, 1), C1, None, dual
        )
        return fc.solve(
            problem,
            0 * target[own],
            method,
            acceleration=fc.Anderson(),
            max_steps=6,
            raise_on_failure=fail,
        )

    for method in fc.Corollary(), fc.Tseng(fc.LineSearch(first=0.2)):
        whole = run(slice(7), slice(2), None, method)
        assert_allclose(run(own, rows, world, method).answer, whole.answer[own], atol=1e-9)
    with assert_raises_regex(fc.ProblemError, "Ball has no proximal formula"):
        fc.PrimalDual(fc.Space(comm=world), fc.prox.Ball())
    with assert_raises_regex(fc.Diverged, "C1 gave NaN"):
        run(own, rows, world, fc.Corollary(), np.nan if rank == 2 else 0.0, fail=True)


agents()
distributed_space()
print("passed")
