"""Communication graphs, and products with their Laplacians in one process or across ranks."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import steps
from ..errors import Array, ProblemError, finite, positive


class Network:
    """The graph at each time: one adjacency matrix, a sequence to cycle through, or a function.

    `norm` bounds the norm of every Laplacian. With `comm`, agent i is rank i.
    """

    def __init__(self, graphs: Any, agents: int, norm: float | None, comm: Any) -> None:
        self.agents, self.comm = agents, comm
        self.function = graphs if callable(graphs) else None
        if self.function is not None:
            graphs = [self.function(0)]
        elif not (isinstance(graphs, list | tuple | np.ndarray) and _holds_matrices(graphs)):
            graphs = [graphs]
        self.cycle = [self._laplacian(graph, t) for t, graph in enumerate(graphs)]
        self.fixed = self.function is None and len(self.cycle) == 1
        self.time = 0
        if norm is not None:
            self.norm = positive(norm, "laplacian_norm")
        elif self.function is not None:  # no graph with such weights has a larger one
            self.norm = agents * float(-self.cycle[0].min()) or 1.0
        else:
            self.norm = max(steps.spectrum(L)[-1] for L in self.cycle) or 1.0
        for t, laplacian in enumerate(self.cycle):
            self._check_norm(laplacian, t)

    def apply(self, t: int, x: Array) -> Array:
        """L_t x, where x has a row for each agent of this process."""
        if self.function is not None and t != self.time:
            self.time, self.cycle = t, [self._laplacian(self.function(t), t)]
            self._check_norm(self.cycle[0], t)
        laplacian = self.cycle[t % len(self.cycle)]
        if self.comm is None:
            return laplacian @ x
        rank, x = self.comm.rank, np.ascontiguousarray(x)
        row = laplacian[rank]
        neighbours = np.flatnonzero(row < 0)
        theirs = np.empty((neighbours.size, x.size))
        requests = [self.comm.Irecv(theirs[k], int(j)) for k, j in enumerate(neighbours)]
        requests += [self.comm.Isend(x, int(j)) for j in neighbours]
        for request in requests:
            request.Wait()
        return row[rank] * x + row[neighbours] @ theirs

    def _laplacian(self, graph: Any, t: int) -> Array:
        name = f"the graph at time {t}"
        weights = finite(graph.toarray() if hasattr(graph, "toarray") else graph, name).copy()
        if weights.shape != (self.agents, self.agents):
            raise ProblemError(f"{name} has shape {weights.shape}, for {self.agents} agents")
        np.fill_diagonal(weights, 0.0)
        if (weights < 0).any() or not np.array_equal(weights, weights.T):
            raise ProblemError(
                f"{name} must be a symmetric adjacency matrix without negative entries"
            )
        reached = frontier = np.arange(self.agents) == 0
        while frontier.any():
            frontier = weights[frontier].any(axis=0) & ~reached
            reached = reached | frontier
        if not reached.all():
            raise ProblemError(f"{name} is not connected: agent {reached.argmin()} cannot reach 0")
        return np.diag(weights.sum(axis=1)) - weights

    def _check_norm(self, laplacian: Array, t: int) -> None:
        if 2 * laplacian.max() > self.norm:  # Gershgorin's bound usually spares the eigenvalues
            norm = steps.spectrum(laplacian)[-1]
            if norm > self.norm * (1 + 1e-12):
                raise ProblemError(
                    f"the Laplacian at time {t} has the norm {norm:.6g}, but the steps rest on "
                    f"{self.norm:.6g}; give a larger laplacian_norm"
                )


def _holds_matrices(graphs: Any) -> bool:
    return len(graphs) > 0 and len(getattr(graphs[0], "shape", None) or np.shape(graphs[0])) == 2
