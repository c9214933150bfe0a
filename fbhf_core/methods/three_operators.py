"""A primal-dual problem in the form 0 in A z + B1 z + B2 z, on the product space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import Array
from ..evaluator import Evaluator, difference


@dataclass(frozen=True)
class Forward:
    """B1 z + B2 z, in the parts that the resolvent and the correction need."""

    z: Array
    force: Array  # the whole primal block
    primal: Array | None  # the operators in it that belong to B2
    images: list[Array]  # L_i x
    dampings: list[Array | None]  # D_i^-1 u_i


@dataclass(frozen=True)
class ThreeOperators:
    """With z = (x, u): A is (A, B_i^-1), B1 is (C1, D_i^-1), B2 is (C2 x + sum L_i* u_i, -L_i x).

    Unless `cocoercive_apart`, B1 counts as a part of B2.
    """

    ops: Evaluator
    cocoercive_apart: bool

    def forward(self, z: Array) -> Forward:
        """B1 z + B2 z."""
        ops = self.ops
        x, *u = ops.space.split(z)
        primal = self._primal_B2(x)
        force = ops.force(u, ops.C1(x) if self.cocoercive_apart else None, primal)
        images = [ops.L(i, x) for i in range(len(u))]
        return Forward(z, force, primal, images, [ops.D_inverse(i, u[i]) for i in range(len(u))])

    def backward(self, Bz: Forward, step: float) -> Array:
        """J_{step A}(z - step (B1 z + B2 z))."""
        ops = self.ops
        x, *u = ops.space.split(Bz.z)
        y = ops.backward(x, Bz.force, step)
        v = [ops.dual_backward(i, u[i], Bz.images[i], Bz.dampings[i], step) for i in range(len(u))]
        return np.concatenate([y, *v])

    def half_forward(self, Bz: Forward, point: Array, step: float) -> Array:
        """step (B2 z - B2 point), as a vector."""
        ops, correction = self.ops, np.zeros(point.size)
        (_, *u), (y, *v), (dx, *du) = map(ops.space.split, (Bz.z, point, correction))
        change = difference(self._primal_B2(y), Bz.primal)
        ops.add_correction(dx, -step, change, [v[i] - u[i] for i in range(len(u))])
        for i, dual in enumerate(ops.problem.duals):
            du[i] += step * (ops.L(i, y) - Bz.images[i])
            if not self.cocoercive_apart and dual.D_inverse is not None:
                damped = difference(ops.D_inverse(i, v[i]), Bz.dampings[i])
                du[i] -= step * dual.space.riesz(np.asarray(damped))
        return correction

    def _primal_B2(self, x: Array) -> Array | None:
        """In an array of our own."""
        C2x, C1x = self.ops.C2(x), None if self.cocoercive_apart else self.ops.C1(x)
        if C1x is None:
            return C2x
        return C1x.copy() if C2x is None else np.add(C2x, C1x, out=C2x)
