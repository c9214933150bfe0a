"""The operators of an inclusion: single-valued, linear, and those known by their resolvent."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .errors import Array, ProblemError, finite, positive, vector
from .prox import Proximal
from .spaces import Space, diagonal_weights, is_distributed


class Cocoercive:
    """An operator with <Cx - Cy, x - y> >= beta |Cx - Cy|^2; `apply` returns a functional.

    The gradient of a convex function is one, with beta = 1 / (its Lipschitz constant).
    `apply` may also be a matrix.

    Args:
        apply: From x to Cx.
        beta: The constant, which is positive.

    Raises:
        ProblemError: An argument is of the wrong kind, or out of range.
    """

    def __init__(self, apply: Any, beta: float) -> None:
        self.apply = as_function(apply, "a cocoercive operator")
        self.beta = positive(beta, "beta", infinite=True)


class Lipschitz:
    """A monotone operator with |Cx - Cy| <= constant |x - y|; `apply` returns a functional.

    `apply` may also be a matrix. A constant of `math.inf` means "only continuous".

    Args:
        apply: From x to Cx.
        constant: The Lipschitz constant.

    Raises:
        ProblemError: An argument is of the wrong kind, or out of range.
    """

    def __init__(self, apply: Any, constant: float) -> None:
        self.apply = as_function(apply, "a Lipschitz operator")
        self.linear = as_linear_map(apply) if is_matrix(apply) else None
        self.constant = positive(constant, "the Lipschitz constant", zero=True, infinite=True)


class Resolvent(ABC):
    """A maximally monotone operator A, known by its resolvent."""

    @abstractmethod
    def backward(self, x: Array, force: Array, step: float) -> Array:
        """The y with gram(x - y) / step - force in A y. It must not write into its arguments."""


class LinearMap(ABC):
    """A bounded linear map L from a space H to a space G.

    `norm` bounds its norm between those spaces; if it is None, the norm is estimated.
    """

    norm: float | None = None

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """The vector L x of G."""

    @abstractmethod
    def add_transpose(self, f: Array, out: Array) -> None:
        """Add to the functional `out` on H the transpose of the functional `f` on G."""

    def add_adjoint(self, g: Array, out: Array, H: Space, G: Space) -> None:
        """Add to the vector `out` of H the vector L* g. In the methods, g tends to zero."""
        out += adjoint(self, g, out.size, H, G)


def adjoint(L: LinearMap, g: Array, size: int, H: Space, G: Space) -> Array:
    """L* g by its definition, whatever shortcut `add_adjoint` takes."""
    functional = np.zeros(size)
    L.add_transpose(G.gram(g), functional)
    return H.riesz(functional)


class Matrix(LinearMap):
    """A NumPy array, SciPy sparse matrix or LinearOperator as a `LinearMap`.

    Wrapping is automatic; do it yourself only to supply `norm`.

    Args:
        matrix: The array, sparse matrix or LinearOperator.
        norm: An upper bound of its norm. Without one, the norm is estimated.

    Raises:
        ProblemError: An argument is of the wrong kind, or out of range.
    """

    def __init__(self, matrix: Any, norm: float | None = None) -> None:
        if isinstance(matrix, np.ndarray | list | tuple):
            matrix = finite(matrix, "the matrix")
        elif hasattr(matrix, "tocsr"):
            matrix = matrix.tocsr()
            finite(matrix.data, "the matrix")
        if len(getattr(matrix, "shape", ())) != 2 or not hasattr(matrix, "T"):
            found = getattr(matrix, "shape", type(matrix).__name__)
            raise ProblemError(f"expected a two-dimensional matrix or LinearOperator, not {found}")
        self.matrix, self.transposed = matrix, matrix.T
        self.shape: tuple[int, int] = matrix.shape
        self.norm = None if norm is None else positive(norm, "the norm", zero=True)

    def apply(self, x: Array) -> Array:
        if x.size != self.shape[1]:
            raise ProblemError(f"a matrix of shape {self.shape} cannot act on {x.size} entries")
        return self.matrix @ x

    def add_transpose(self, f: Array, out: Array) -> None:
        out += self.transposed @ f


class _FromProx(Resolvent):
    def __init__(self, prox: Callable[[Array, Any], Array], space: Space, scale: Any = 1.0) -> None:
        self.prox, self.space, self.scale = prox, space, scale

    def backward(self, x: Array, force: Array, step: float) -> Array:
        return self.prox(x - step * self.space.riesz(force), step * self.scale)


def as_resolvent(operator: Any, space: Space, name: str) -> Resolvent:
    """Wrap None (the zero operator), `prox(x, tau)` or an object that has such a method."""
    if isinstance(operator, Resolvent):
        return operator
    if isinstance(operator, Proximal):
        # In another metric, or on one rank's part, the formula would give a wrong answer silently.
        weights = diagonal_weights(space)
        if weights is None or (
            not operator.separable and (np.ndim(weights) or is_distributed(space))
        ):
            raise ProblemError(
                f"{name}: {type(operator).__name__} has no proximal formula in this space, "
                "for its metric or its ranks; supply a Resolvent, or a prox(x, tau) for it"
            )
        return _FromProx(operator.prox, space, 1 / weights)
    return _FromProx(as_prox(operator, name), space)


def as_prox(operator: Any, name: str) -> Callable[[Array, Any], Array]:
    """The function `prox(x, tau)` of an object that is one or has one; None stands for f = 0."""
    if operator is None:
        return lambda x, tau: x
    prox = getattr(operator, "prox", operator)
    if not callable(prox) or hasattr(prox, "matvec") or isinstance(operator, type):
        raise ProblemError(
            f"{name} must be a function prox(x, tau) or an object with that method, such as "
            f"prox.Box(0, 1), not {type(operator).__name__}"
        )
    return prox


def as_linear_map(operator: Any) -> LinearMap:
    """Wrap a matrix of any kind."""
    return operator if isinstance(operator, LinearMap) else Matrix(operator)


def as_function(operator: Any, name: str) -> Callable[[Array], Array]:
    """A callable as it is; a matrix as its product."""
    if callable(operator):
        return operator
    if is_matrix(operator):
        return as_linear_map(operator).apply
    raise ProblemError(f"{name} must be a function or a matrix, not {type(operator).__name__}")


def is_matrix(operator: Any) -> bool:
    return hasattr(operator, "shape") or isinstance(operator, list | tuple | LinearMap)


def has_resolvent(operator: Any) -> bool:
    return isinstance(operator, Resolvent) or hasattr(operator, "prox")


def as_projection(onto: Any, space: Space) -> Callable[[Array], Array]:
    """The projection onto a set given by a function of x, or by its normal cone's resolvent."""
    if has_resolvent(onto):
        if isinstance(onto, Proximal) and not onto.is_set:
            raise ProblemError(f"project must be a set, and {type(onto).__name__} is not one")
        cone = as_resolvent(onto, space, "project")
        return lambda x: vector(cone.backward(x, np.zeros_like(x), 1.0), "project(x)", x.size)
    if not callable(onto):
        raise ProblemError("project must be a function of x, or a set such as prox.Box")
    return lambda x: vector(onto(x), "project(x)", x.size)
