"""The paper's three objects: the space H1, the Neumann solve Q and the trace T."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fbhf_core import LinearMap, Space
from obstacle.compiled import Reals
from obstacle.mesh.layout import Layout, Numbers
from obstacle.multigrid.cycle import Multigrid
from obstacle.multigrid.krylov import LinearSolver
from obstacle.multigrid.matrix import SparseMatrix

_MOST_ITERATIONS = 200


class NeumannSolve:
    """Q, the inverse of the Gram matrix: one V-cycle, or conjugate gradients to `accuracy`."""

    def __init__(self, multigrid: Callable[[], Multigrid], accuracy: float = 0.0) -> None:
        """`multigrid` is called at first use: most problems never need a hierarchy for Q."""
        self._multigrid, self._accuracy = multigrid, accuracy

    def __call__(self, f: Reals) -> Reals:
        multigrid = self._multigrid()
        if not self._accuracy:
            return multigrid.cycle(f)
        top = multigrid.top
        movable = np.pad(top.inverse != 0, (0, f.size - top.inverse.size))
        return LinearSolver(top.matrix, multigrid, movable).solve(
            f, self._accuracy, _MOST_ITERATIONS
        )


class H1(Space):
    """Finite element functions under the inner product u' S v."""

    def __init__(self, S: SparseMatrix, Q: NeumannSolve) -> None:
        self.S, self.Q = S, Q

    def gram(self, x: Reals) -> Reals:
        return self.S @ x

    def riesz(self, f: Reals) -> Reals:
        return self.Q(f)

    def total(self, values: Reals) -> Reals:
        return np.asarray(self.S.layout.total(values))


class LumpedSpace(Space):
    """Values at nodes, such as the owned Dirichlet nodes, under a diagonal inner product."""

    def __init__(self, layout: Layout, weights: Reals) -> None:
        self._layout, self.weights = layout, weights

    def gram(self, x: Reals) -> Reals:
        return self.weights * x

    def riesz(self, f: Reals) -> Reals:
        return f / self.weights

    def total(self, values: Reals) -> Reals:
        return np.asarray(self._layout.total(values))


class Trace(LinearMap):
    """T, which reads the values on the boundary nodes. Its adjoint is Q applied to them.

    Where the Gram matrix has the heavy `diagonal` on these nodes, nearly all the norm of a lift
    lies in its boundary values. The lift is then a division, and never leaves the boundary.
    """

    def __init__(self, nodes: Numbers, norm: float | None = None, diagonal: Reals | None = None):
        self.nodes, self.norm, self._diagonal = nodes, norm, diagonal
        self.lifts = 0

    def apply(self, x: Reals) -> Reals:
        return x[self.nodes]

    def add_transpose(self, f: Reals, out: Reals) -> None:
        out[self.nodes] += f

    def add_adjoint(self, g: Reals, out: Reals, H: Space, G: Space) -> None:
        self.lifts += 1
        if self._diagonal is None:
            super().add_adjoint(g, out, H, G)
        else:
            out[self.nodes] += G.gram(g) / self._diagonal
