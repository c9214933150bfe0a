"""The paper's three objects: the space H1, the Neumann solve Q and the trace T."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fbhf_core import LinearMap, Space
from obstacle.compiled import Reals
from obstacle.mesh.layout import Layout, Numbers
from obstacle.multigrid.cycle import Multigrid
from obstacle.multigrid.matrix import Matrix

_MOST_ITERATIONS = 200


class NeumannSolve:
    """Q, the inverse of the Gram matrix: one V-cycle, or conjugate gradients to `accuracy`."""

    def __init__(self, multigrid: Callable[[], Multigrid], level: int, accuracy: float = 0.0):
        """`multigrid` is called at first use: most problems never need a hierarchy for Q."""
        self._multigrid, self._level, self._accuracy = multigrid, level, accuracy

    def __call__(self, f: Reals) -> Reals:
        if not self._accuracy:
            return self._cycle(f)
        matrix = self._multigrid().levels[self._level].matrix
        total = matrix.layout.total
        x, residual, direction = np.zeros_like(f), f.copy(), self._cycle(f)
        size = first = total(residual @ direction)
        for _ in range(_MOST_ITERATIONS):
            if not abs(size) > self._accuracy**2 * abs(first):
                break
            image = matrix @ direction
            slope, curvature = total(np.array([direction @ residual, direction @ image]))
            x += slope / curvature * direction
            residual -= slope / curvature * image
            smoothed = self._cycle(residual)
            # The flexible form, because the cycle is not quite symmetric.
            size, overlap = total(np.array([smoothed @ residual, smoothed @ image]))
            direction = smoothed - overlap / curvature * direction
        return x

    def _cycle(self, f: Reals) -> Reals:
        x = np.empty_like(f)
        self._multigrid().cycle(self._level, f, x)
        return x


class H1(Space):
    """Finite element functions under the inner product u' S v."""

    def __init__(self, S: Matrix, Q: NeumannSolve) -> None:
        self.S, self.Q = S, Q

    def gram(self, x: Reals) -> Reals:
        return self.S @ x

    def riesz(self, f: Reals) -> Reals:
        return self.Q(f)

    def total(self, values: Reals) -> Reals:
        return np.asarray(self.S.layout.total(values))


class BoundarySpace(Space):
    """Values on the owned Dirichlet nodes, under a lumped inner product."""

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

    If S is `heavy` on the boundary, nearly all the norm of a lift lies in its boundary values,
    and S's diagonal gives those: the lift then never leaves the boundary.
    """

    def __init__(self, nodes: Numbers, norm: float | None = None, heavy: Matrix | None = None):
        self.nodes, self.norm, self._heavy = nodes, norm, heavy
        self.lifts = 0

    def apply(self, x: Reals) -> Reals:
        return x[self.nodes]

    def add_transpose(self, f: Reals, out: Reals) -> None:
        out[self.nodes] += f

    def add_adjoint(self, g: Reals, out: Reals, H: Space, G: Space) -> None:
        self.lifts += 1
        if self._heavy is None:
            super().add_adjoint(g, out, H, G)
        else:
            out[self.nodes] += G.gram(g) / self._heavy.diagonal[self.nodes]


class Volume(LinearMap):
    """The integral of u, into the real numbers under the weight that gives it the norm `norm`."""

    def __init__(self, H: H1, weights: Reals, representer: Reals, norm: float) -> None:
        """`representer` is Q applied to `weights`."""
        self._H, self.weights, self._representer, self.norm = H, weights, representer, norm
        self.square = float(H.total(weights @ representer))
        self.space = Space(np.array([norm**2 / self.square]))

    def apply(self, x: Reals) -> Reals:
        return self._H.total(np.array([self.weights @ x]))

    def add_transpose(self, f: Reals, out: Reals) -> None:
        out += f[0] * self.weights

    def add_adjoint(self, g: Reals, out: Reals, H: Space, G: Space) -> None:
        out += G.gram(g)[0] * self._representer
