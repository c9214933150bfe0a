"""Tests that users can run on their own operators. Each raises `ProblemError` on a counterexample.

They sample, with a fixed seed, so passing is evidence and not proof. `at` is a typical point: it
gives the length of the vectors, and the samples are taken around it, at distances up to `radius`
in each entry.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .errors import Array, ProblemError, finite, positive, vector
from .norms import operator_norm
from .operators import Cocoercive, Lipschitz, as_function, as_linear_map, as_resolvent
from .spaces import Space

__all__ = ["adjoint", "cocoercive", "lipschitz", "monotone", "resolvent"]

_SLACK = 1e-6


def adjoint(L: Any, at: Any, H: Space | None = None, G: Space | None = None) -> None:
    """Check that L's transpose and adjoint belong to it, and its `norm` if it states one."""
    linear, H, G = as_linear_map(L), H or Space(), G or Space()
    random, size = np.random.default_rng(0), vector(at, "at").size
    for _ in range(5):
        x = random.standard_normal(size)
        image = vector(linear.apply(x), "the value of L").copy()
        g = random.standard_normal(image.size)
        transposed, lifted = np.zeros(size), np.zeros(size)
        linear.add_transpose(G.gram(g), transposed)
        linear.add_adjoint(g, lifted, H, G)
        wanted, scale = G.inner(image, g), G.norm(image) * G.norm(g)
        paired = float(H.total(np.array([transposed @ x]))[0])
        for name, found in ("transpose", paired), ("adjoint", H.inner(lifted, x)):
            if not abs(found - wanted) <= _SLACK * scale:
                raise ProblemError(
                    f"the {name} does not belong to L: <L x, g> = {wanted:.9g}, "
                    f"but <x, L* g> = {found:.9g}"
                )
    if linear.norm is not None:
        norm = operator_norm(linear, H, G, size=size)
        if norm > linear.norm * (1 + 1e-4):
            raise ProblemError(f"L states the norm {linear.norm:.6g}, but it is {norm:.6g}")


def monotone(operator: Any, at: Any, space: Space | None = None, radius: float = 1.0) -> None:
    """Check <Cx - Cy, x - y> >= 0 for a function, matrix, `Lipschitz` or `Cocoercive`."""
    apply = as_function(getattr(operator, "apply", operator), "the operator")
    if found := _search(apply, at, space, radius, (1, 0, 0)):
        raise ProblemError(f"not monotone: <Cx - Cy, x - y> = {found[0]:.6g} |x - y|^2 at one pair")


def cocoercive(
    operator: Cocoercive, at: Any, space: Space | None = None, radius: float = 1.0
) -> None:
    """Check <Cx - Cy, x - y> >= beta |Cx - Cy|^2."""
    beta = min(operator.beta, 1e100)
    if found := _search(operator.apply, at, space, radius, (1, -beta, 0)):
        raise ProblemError(
            f"not cocoercive with beta = {operator.beta:.6g}: "
            f"one pair allows at most {found[0] / found[1]:.6g}"
        )


def lipschitz(
    operator: Lipschitz, at: Any, space: Space | None = None, radius: float = 1.0
) -> None:
    """Check that the operator is monotone and that |Cx - Cy| <= constant |x - y|."""
    monotone(operator, at, space, radius)
    square = min(operator.constant, 1e100) ** 2
    if found := _search(operator.apply, at, space, radius, (0, -1, square)):
        raise ProblemError(
            f"not Lipschitz with the constant {operator.constant:.6g}: "
            f"one pair needs {math.sqrt(found[1]):.6g}"
        )


def resolvent(A: Any, at: Any, space: Space | None = None, radius: float = 1.0) -> None:
    """Check that a proximal map or `Resolvent` is firmly nonexpansive in the space's norm."""
    H = space or Space()
    backward = as_resolvent(A, H, "A").backward
    if _search(lambda x: H.gram(backward(x, np.zeros_like(x), 1.0)), at, H, radius, (1, -1, 0)):
        raise ProblemError(
            "not the resolvent of a monotone operator in this inner product: "
            "it is not firmly nonexpansive"
        )


def _search(
    apply: Callable[[Array], Array],
    at: Any,
    space: Space | None,
    radius: float,
    form: tuple[float, float, float],
) -> tuple[float, float] | None:
    """Look for a <e, d> + b |e|^2 + c |d|^2 < 0, where d = y - x and e = Cy - Cx.

    Returns <e, d> and |e|^2 over |d|^2. Random pairs in many dimensions see only the average of
    the spectrum, so the worst direction is taken from a Krylov space of difference quotients.
    """
    H, centre = space or Space(), finite(vector(at, "at"), "at")
    random, (a, b, c) = np.random.default_rng(0), form

    def value(x: Array) -> Array:
        found = H.riesz(vector(apply(x), "the operator's value", x.size)).copy()
        if not math.isfinite(H.norm(found)):
            raise ProblemError("the operator gave NaN or infinity; is `radius` within its domain?")
        return found

    for reach in positive(radius, "radius") * np.array([0.5, 0.5, 0.05, 0.005]):
        x = centre + reach * random.uniform(-1, 1, centre.size)
        Cx = value(x)
        basis, images = np.empty((0, x.size)), np.empty((0, x.size))
        d = random.standard_normal(x.size)
        while len(basis) < 40:
            before = H.norm(d)
            for _ in range(2):
                d = d - H.products(basis, d) @ basis
            if H.norm(d) <= 1e-8 * before:
                break
            d /= H.norm(d)
            t = _within(H, d, reach)
            basis, images = np.vstack([basis, d]), np.vstack([images, (value(x + t * d) - Cx) / t])
            d = images[-1] + 1e-3 * H.norm(images[-1]) * random.standard_normal(x.size) * t / reach
        mixed = np.array([H.products(basis, e) for e in images])
        squares = np.array([H.products(images, e) for e in images])
        worst = np.linalg.eigh(a * (mixed + mixed.T) / 2 + b * squares)[1][:, 0] @ basis

        # The operator may be nonlinear, so only a real pair counts.
        for d in (worst, -worst, *basis[:5]):
            t = _within(H, d, reach)
            e = (value(x + t * d) - Cx) / t
            inner, size = H.inner(e, d), H.norm(e)
            slack = _SLACK * size + 1e-12 * H.norm(Cx) / t
            if a * (inner + slack) + b * max(size - slack, 0) ** 2 + c < 0:
                return inner, size**2
    return None


def _within(space: Space, d: Array, reach: float) -> float:
    """A t for which no entry of t d exceeds `reach`, the same on every process."""
    return reach / math.sqrt(space.total(np.array([np.abs(d).max(initial=0.0) ** 2]))[0])
