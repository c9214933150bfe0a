"""Minimising a sum of functions that each belong to one agent of a changing network."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count, islice
from typing import Any, Literal, Unpack

import numpy as np

from .. import steps
from ..driver import Options, RelativeMove, solve
from ..errors import Array, NotConverged, ProblemError, positive, vector, whole
from ..evaluator import Evaluator
from ..methods.class_t import ClassT
from ..operators import as_prox
from ..problem import PrimalDual
from ..spaces import Space
from ..state import Method, Result, State, States
from .network import Network
from .stacked import Stacked

_Prox = Callable[[Array], Array]

# The power of |L| in each scheme's bound on tau, and the bound in words.
_BOUNDS = {
    "tracking": (1, "1 / (gamma |L|)"),
    "averaging": (0, "1 / gamma"),
    "paper": (2, "1 / (gamma |L|^2)"),
}


def consensus(
    costs: Any,
    graphs: Any,
    start: Any,
    *,
    scheme: Literal["tracking", "averaging", "paper"] | None = None,
    gamma: float | None = None,
    tau: float | None = None,
    laplacian_norm: float | None = None,
    comm: Any = None,
    check_every: int | None = None,
    check_steps: bool = True,
    **options: Unpack[Options],
) -> Result:
    """Minimise sum_i f_i(x), where agent i knows only the proximal map `costs[i]` of f_i.

    `graphs` is the adjacency matrix of a connected graph, a sequence of them to cycle through, or
    a function of the time t. L_t is its Laplacian, and `laplacian_norm` bounds all the |L_t|; it
    is computed, or for a function taken as the number of agents times the first graph's top weight.

    "tracking", for gamma tau |L| < 1:   x+ = prox(x - gamma w),  w+ = w + tau L_t (2 x+ - x).
    "averaging", for gamma tau < 1:      the same, with I - prod (I - L_t / |L|) in place of L_t,
                                         where step k multiplies over the next 1 + sqrt(k) times.
    "paper", for gamma tau |L|^2 < 1:    `ClassT` of the Condat-Vu step for L_t x = 0.

    All are proved to converge on a fixed graph, where "tracking" is the default. On changing graphs
    "paper" stalls, and "tracking" is seen to converge on random ones but can diverge on periodic
    ones. "averaging" is the default there, and converges if no weight tends to zero.

    The answer has a row for each agent. With an mpi4py `comm`, rank i is agent i: `costs` is its
    own map, `graphs` is the same on all ranks, and the answer is its own vector. Vectors then go
    to neighbours only; the stopping test, every `check_every` steps (10, or 1 in one process),
    sums two numbers over all ranks, as does `acceleration` a few at every step.
    """
    with _own(comm) as comm:
        with _agreed(comm):
            x0 = vector(start, "the start")
            proxes = _proxes(costs, comm)
            agents = len(proxes) if comm is None else comm.size
            network = Network(graphs, agents, laplacian_norm, comm)
        if comm is not None and len(set(comm.allgather(x0.size))) > 1:
            raise ProblemError("the start must have the same length on every rank")
        scheme = scheme or ("tracking" if network.fixed else "averaging")
        if scheme not in _BOUNDS:
            raise ProblemError(f"scheme must be one of {', '.join(_BOUNDS)}, not {scheme!r}")
        if options.get("acceleration") is not None and (scheme == "averaging" or not network.fixed):
            raise ProblemError('acceleration needs a fixed graph, with "tracking" or "paper"')

        power, formula = _BOUNDS[scheme]
        load = network.norm**power
        if gamma is None:
            gamma = steps.default(load**-0.5 if tau is None else 1 / (load * positive(tau, "tau")))
        step = positive(gamma, "gamma")
        tau = steps.below(tau, 1 / (step * load), "tau", formula, check_steps)
        shape = (2, len(proxes), x0.size)

        def prox(x: Array) -> Array:
            name = "an agent's proximal map"
            return np.array([vector(f(x[i], step), name, x0.size) for i, f in enumerate(proxes)])

        if scheme == "paper":
            method = _printed(prox, network, shape, step, tau)
        else:
            disagreement = network.apply if scheme == "tracking" else _averaging(network)
            method = _Tracking(prox, disagreement, shape, step, tau)
        space = Space(comm=comm)
        period = (1 if comm is None else 10) if check_every is None else check_every
        if options.get("residual") is None:
            options["residual"] = RelativeMove(space, whole(period, "check_every", 1))
        z0 = np.zeros(shape)
        z0[0] = x0
        stacked = Stacked(method, lambda z: list(z.reshape(shape if comm is None else (2, -1))))
        try:
            return solve(PrimalDual(space), z0.ravel(), stacked, **options)
        except NotConverged as error:
            if network.fixed or scheme == "averaging":
                raise
            hint = 'On changing graphs only scheme="averaging" is sure to converge'
            raise type(error)(f"{error}. {hint}", error.result) from None


@dataclass(frozen=True)
class _Tracking:
    """On a fixed graph, Condat-Vu for the constraint L^(1/2) x = 0, with w = L^(1/2) y."""

    prox: _Prox
    disagreement: Callable[[int, Array], Array]
    shape: tuple[int, int, int]
    gamma: float
    tau: float

    def states(self, ops: Evaluator, z: Array) -> States:
        for t in count():
            x, w = z.reshape(self.shape)
            y = self.prox(x - self.gamma * w)
            following = np.ravel([y, w + self.tau * self.disagreement(t, 2 * y - x)])
            ops.checked("A", following)
            z = yield State(z, following, (), following=following)


def _averaging(network: Network) -> Callable[[int, Array], Array]:
    """x minus what ever more rounds of averaging with neighbours leave of it.

    Each round shrinks the distance from the mean by some q < 1. So the step differs from Condat-Vu
    on the complete graph by q^sqrt(k) times the distance from a solution, which is summable.
    """
    clock = count()

    def disagreement(k: int, x: Array) -> Array:
        removed = np.zeros_like(x)
        for t in islice(clock, 1 + math.isqrt(k)):
            removed += network.apply(t, x - removed) / network.norm
        return removed

    return disagreement


def _printed(
    prox: _Prox, network: Network, shape: tuple[int, int, int], gamma: float, tau: float
) -> Method:
    L = network.apply

    def condat_vu(t: int, z: Array) -> Array:
        x, y = z.reshape(shape)
        ahead = prox(x - gamma * L(t, y))
        return np.ravel([ahead, y + tau * L(t, 2 * ahead - x)])

    def metric(t: int, d: Array) -> Array:
        dx, dy = d.reshape(shape)
        return np.ravel([dx / gamma - L(t, dy), dy / tau - L(t, dx)])

    norm = steps.spectrum(np.array([[1 / gamma, 0], [network.norm, 1 / tau]]))[-1]
    return ClassT(condat_vu, metric, norm)


def _proxes(costs: Any, comm: Any) -> list[Callable[[Array, Any], Array]]:
    if comm is not None:
        return [as_prox(costs, "costs (this rank's own cost)")]
    if not isinstance(costs, list | tuple) or not costs:
        raise ProblemError("costs must be a list with one proximal map for each agent")
    return [as_prox(cost, f"costs[{i}]") for i, cost in enumerate(costs)]


@contextmanager
def _own(comm: Any) -> Iterator[Any]:
    """A duplicate of `comm`, so that our messages cannot meet the caller's."""
    own = None if comm is None else comm.Dup()
    try:
        yield own
    finally:
        if own is not None:
            own.Free()


@contextmanager
def _agreed(comm: Any) -> Iterator[None]:
    """Raise one rank's bad input on all of them, so that none is left waiting."""
    message = None
    try:
        yield
    except ProblemError as error:
        if comm is None:
            raise
        message = f"rank {comm.rank}: {error}"
    if comm is not None and (first := next(filter(None, comm.allgather(message)), None)):
        raise ProblemError(first)
