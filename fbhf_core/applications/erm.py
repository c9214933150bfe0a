"""Incremental empirical risk minimisation: the block-triangular method with one dual a sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Unpack

import numpy as np

from .. import steps
from ..driver import Options, solve
from ..errors import Array, ProblemError, finite, positive, vector
from ..evaluator import Evaluator
from ..norms import map_norm, operator_norm
from ..operators import LinearMap, Matrix, as_prox
from ..problem import Dual, PrimalDual
from ..spaces import Space
from ..state import Result, State, States

_LOSSES = ("hinge", "absolute", "squared", "logistic")  # in the kernels' order

# For steps (s_0, s_1), bounds on rho, K and |U| of the variable-metric theorem.
_Constants = Callable[[float, float], tuple[float, float, float]]


def minimize_risk(
    data: Any,
    targets: Any,
    loss: str,
    *,
    penalty: Any = None,
    start: Any = None,
    bounds: Literal["norms", "paper"] = "norms",
    sigma: float | Sequence[float] | None = None,
    relaxation: float | None = None,
    weight: float | None = None,
    check_steps: bool = True,
    **options: Unpack[Options],
) -> Result:
    """Minimise mean_i loss(a_i . x, b_i) + f(x) over x, for the rows a_i of `data`.

    `loss(t, b)` is "hinge" max(0, 1 - b t), "logistic" log(1 + exp(-b t)), both with b = -1 or 1,
    "absolute" |t - b| or "squared" (t - b)^2 / 2. `penalty` is the proximal map of f. `data` is
    dense or SciPy sparse. A step is one compiled sweep, at the cost of a row's entries per sample.

    `sigma` is the primal and the dual step, or one number for both, for rows scaled to unit length.
    `bounds` chooses the condition that they are derived from and checked against: the paper's,
    from the lengths of the rows, or the less cautious one from the operators' true norms.
    The objective is multiplied by `weight`, which moves no minimiser but balances x against the
    duals; the default makes the run independent of the units of data and targets.
    The result's one dual holds the slope of each sample's loss.
    """
    rows = _Rows(data)
    samples, features = rows.shape
    b = np.ascontiguousarray(finite(vector(targets, "targets", samples), "targets"))
    if loss not in _LOSSES:
        raise ProblemError(f"loss must be one of {', '.join(_LOSSES)}, not {loss!r}")
    if loss in ("hinge", "logistic") and not np.all(np.abs(b) == 1):
        raise ProblemError(f"the {loss} loss needs targets of -1 or 1; for 0 and 1 give 2 * b - 1")
    if bounds not in ("norms", "paper"):
        raise ProblemError(f'bounds must be "norms" or "paper", not {bounds!r}')
    x0 = np.zeros(features) if start is None else vector(start, "the start", features)

    constants = _paper_constants(samples) if bounds == "paper" else _true_constants(rows)
    equal = _largest_equal_step(constants)
    s0, s1 = steps.per_block(steps.default(equal) if sigma is None else sigma, 2, "sigma")
    rho, K, top = constants(s0, s1)
    if check_steps:
        advice = f" Equal steps must be below {equal:.9g}."
        steps.check_metric(rho, K, math.inf, f"sigma = {[s0, s1]}", advice)
    relaxation = steps.below(relaxation, 1 / top, "relaxation", "1/M", check_steps)
    pace = relaxation / steps.default(1 / constants(*[steps.default(equal)] * 2)[2])

    w = _balance(rows, b, loss) if weight is None else positive(weight, "weight")

    # The sweep minimises the sum of the losses, so f is scaled up; it applies the losses itself.
    prox = as_prox(penalty, "penalty")
    problem = PrimalDual(A=lambda x, tau: prox(x, w * samples * tau), duals=Dual(rows))
    method = _Incremental(rows, _LOSSES.index(loss), b, w, s0, s1, relaxation, pace)
    return solve(problem, x0, method, **options)


class _Rows(LinearMap):
    """The data with its rows scaled to unit length, without a scaled copy."""

    def __init__(self, data: Any) -> None:
        self.data = Matrix(data)
        matrix, self.shape = self.data.matrix, self.data.shape
        if 0 in self.shape:
            raise ProblemError(f"the data is empty: its shape is {self.shape}")
        if isinstance(matrix, np.ndarray):
            lengths = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
            starts = np.arange(self.shape[0] + 1) * self.shape[1]
            arrays = np.ravel(matrix), np.empty(0, np.int32), starts
        elif hasattr(matrix, "indptr"):
            matrix = matrix.astype(np.float64)  # a copy: SciPy sorts and merges entries in place
            lengths = np.sqrt(np.ravel(matrix.multiply(matrix).sum(axis=1)))
            # One index type means one compilation.
            index = np.int32 if self.shape[1] < 2**31 else np.int64
            arrays = (
                matrix.data,
                matrix.indices.astype(index, copy=False),
                matrix.indptr.astype(np.int64),
            )
        else:
            raise ProblemError("the sweep reads single rows, so data must be an array or sparse")
        self.typical = float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
        self.scales = np.where(lengths > 0, lengths, self.typical)
        self.arrays = (*arrays, self.scales)

    def apply(self, x: Array) -> Array:
        return self.data.apply(x) / self.scales

    def add_transpose(self, f: Array, out: Array) -> None:
        self.data.add_transpose(f / self.scales, out)


@dataclass(frozen=True)
class _Incremental:
    """`BlockTriangular` with P_00 = 1 / s0, P_ii = 1 / s1, P_i0 = -a_i and P_ij = s0 a_i . a_j."""

    rows: _Rows
    loss: int
    targets: Array
    weight: float
    s0: float
    s1: float
    relaxation: float
    pace: float

    def states(self, ops: Evaluator, z: Array) -> States:
        from .erm_kernels import sweep

        rows, weight, s0, s1 = self.rows, self.weight, self.s0, self.s1
        while True:
            x, u = ops.space.split(z)
            y = np.ascontiguousarray(ops.backward(x, ops.force([u]), s0))
            v, du, carried = sweep(rows.arrays, self.loss, self.targets, weight, y, u, s0, s1)
            ops.counts["B"] += u.size
            move = self.relaxation * np.concatenate([(y - x) / s0 - carried, du])
            z = yield State(z, y, [v / (weight * rows.scales)], move=move, pace=self.pace)


def _balance(rows: _Rows, targets: Array, loss: str) -> float:
    """x is of the order of the targets over a row's length, and u of that length times a slope."""
    spread = float(np.abs(targets).mean()) if loss == "absolute" else 1.0
    # The factor did best overall in trials on Gaussian data, between 0.1 and 100.
    return 0.3 * (spread or 1.0) / rows.typical**2


def _paper_constants(samples: int) -> _Constants:
    root = math.sqrt(samples)

    def constants(s0: float, s1: float) -> tuple[float, float, float]:
        half = (root + samples * s0) / 2
        return 1 / max(s0, s1) - half, half, 1 / min(s0, s1) + half + s0 / 2

    return constants


def _true_constants(rows: _Rows) -> _Constants:
    """With T the lower triangle of A A^T minus the upper one, and D its diagonal,

    U = [[1/s0, -A^T/2], [-A/2, 1/s1 + s0 (A A^T - D)/2]],  C2 - S = [[0, A^T], [-A, -s0 T]] / 2.

    Each constant is bounded by an eigenvalue of the 2 x 2 matrix of bounds on the blocks.
    """
    from .erm_kernels import skew_product

    def T(u: Array) -> Array:
        return skew_product(rows.arrays, u, rows.shape[1])

    N = operator_norm(rows, tolerance=1e-3)
    twist = map_norm(T, lambda u: -T(u), rows.shape[0], Space(), 1e-3)

    def constants(s0: float, s1: float) -> tuple[float, float, float]:
        def spectrum(first: float, second: float) -> Array:
            return steps.spectrum(np.array([[first, 0], [N / 2, second]]))

        return (
            spectrum(1 / s0, 1 / s1 - s0 / 2)[0],
            spectrum(0, s0 * twist / 2)[1],
            spectrum(1 / s0, 1 / s1 + s0 * N**2 / 2)[1],
        )

    return constants


def _largest_equal_step(constants: _Constants) -> float:
    low, high = 0.0, 2.0  # rho is negative at 2
    for _ in range(60):
        middle = (low + high) / 2
        rho, K, _top = constants(middle, middle)
        low, high = (middle, high) if rho > K else (low, middle)
    return low
