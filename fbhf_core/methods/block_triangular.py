"""The Gauss-Seidel primal-dual method that a block-triangular metric gives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import steps
from ..errors import Array, ProblemError, finite
from ..evaluator import Evaluator, difference
from ..norms import map_norm
from ..operators import adjoint, as_linear_map
from ..state import State, States
from .metric import Split


@dataclass(frozen=True)
class BlockTriangular:
    """Theorem 5.1 of the paper. With blocks 0 (primal) and 1..m (duals), z = (x, u), w = (y, v):

        y   = (P_00 + A)^-1 (P_00 x - C1 x - C2 x - sum L_i* u_i + shift)
        v_i = (P_ii + B_i^-1)^-1 (P_ii u_i - D_i^-1 u_i - r_i + L_i x + sum_{j<i} P_ij (z_j - w_j))
        x   <- x + lambda (P_00 (y - x) + C2 x - C2 y + sum L_i* (u_i - v_i))
        u_i <- u_i + lambda (sum_{j<=i} P_ij (w_j - z_j) + L_i (y - x))

    `diagonal` lists the P_ii, each a `Metric`, a matrix, or a number (the inverse of a step).
    `lower` maps (i, j), j < i, to P_ij, a matrix or `LinearMap`; a number at (i, 0) stands for that
    multiple of L_i. Missing blocks are zero.

    Form symmetric matrices: Upsilon_ij = |P_ij| / 2 off the diagonal; Sigma the same, but with
    Sigma_i0 = |L_i + P_i0 / 2| and Sigma_ii = |P_ii - P_ii*| / 2; Delta diagonal, with the least
    eigenvalues of (P_ii + P_ii*) / 2. With rho > 0 the least eigenvalue of Delta - Upsilon, it
    converges if (|Sigma| + delta)^2 < rho (rho - 1 / (2 beta)) and
    1 / lambda > max |P_ii| + |Upsilon|.

    Args:
        diagonal: The P_ii, the primal one first.
        lower: The P_ij under the diagonal.
        relaxation: lambda. By default 0.95 of its bound.
        check_steps: False lets a step exceed its bound.
    """

    diagonal: Sequence[Any]
    lower: Mapping[tuple[int, int], Any] | None = None
    relaxation: float | None = None
    _: KW_ONLY
    check_steps: bool = True

    def states(self, ops: Evaluator, z: Array) -> States:
        diagonal, rows = self._blocks(ops)
        relaxation, pace = self._relaxation(ops, diagonal, rows)
        while True:
            x, *u = ops.space.split(z)
            move = np.empty_like(z)
            dx, *du = ops.space.split(move)

            C2x = ops.C2(x)
            y = diagonal[0].backward(ops.backward, x, ops.force(u, ops.C1(x), C2x))
            v, gaps = [], [x - y]
            for i, (P, row) in enumerate(zip(diagonal[1:], rows, strict=True)):
                earlier = sum(block.apply(gaps[block.column]) for block in row)
                v.append(_dual_backward(ops, i, P, u[i], ops.L(i, x) + earlier))
                gaps.append(u[i] - v[i])
                du[i][:] = -relaxation * (earlier + P.P(gaps[-1]) + ops.L(i, gaps[0]))
            dx[:] = -relaxation * diagonal[0].P(gaps[0])
            ops.add_correction(dx, relaxation, difference(C2x, ops.C2(y)), gaps[1:])

            z = yield State(z, y, v, move=move, pace=pace)

    def _blocks(self, ops: Evaluator) -> tuple[list[Split], list[list[_Block]]]:
        count = len(ops.sizes)
        if len(self.diagonal) != count:
            raise ProblemError(
                f"diagonal needs {count} blocks, one for x and one for each dual, "
                f"not {len(self.diagonal)}"
            )
        rows: list[list[_Block]] = [[] for _ in range(count - 1)]
        for (i, j), block in (self.lower or {}).items():
            if not 0 <= j < i < count:
                raise ProblemError(f"block ({i}, {j}) is not below the diagonal of {count} blocks")
            rows[i - 1].append(_Block(ops, i, j, block))
        parts = zip(self.diagonal, ops.space.spaces, ops.sizes, strict=True)
        return [Split(*part) for part in parts], rows

    def _relaxation(
        self, ops: Evaluator, diagonal: list[Split], rows: list[list[_Block]]
    ) -> tuple[float, float]:
        if min(P.rho for P in diagonal) <= 0:
            raise ProblemError("every diagonal block must be strongly monotone")
        upsilon, sigma = np.zeros((len(diagonal),) * 2), np.diag([P.skew for P in diagonal])
        sigma[1:, 0] = ops.norms
        for i, row in enumerate(rows, 1):
            for block in row:
                j = block.column
                upsilon[i, j] = block.norm(with_L=False)
                sigma[i, j] = upsilon[i, j] if j else block.norm(with_L=True)
        if self.check_steps:
            rho = steps.spectrum(np.diag([P.rho for P in diagonal]) - upsilon)[0]
            K = steps.spectrum(sigma)[-1] + ops.lipschitz_delta("BlockTriangular")
            steps.check_metric(rho, K, ops.problem.beta, "the block metric")
        bound = 1 / (max(P.norm for P in diagonal) + steps.spectrum(upsilon)[-1])
        relaxation = steps.below(self.relaxation, bound, "relaxation", "1/M", self.check_steps)
        return relaxation, relaxation / steps.default(bound)


class _Block:
    """P_ij, as `factor` times a linear map."""

    def __init__(self, ops: Evaluator, row: int, column: int, block: Any) -> None:
        self.ops, self.row, self.column = ops, row, column
        self.name, self.of_L = f"block ({row}, {column})", np.isscalar(block)
        if self.of_L and column:
            raise ProblemError(f"{self.name} must be a matrix; only (i, 0) can be a multiple of L")
        self.L = ops.problem.duals[row - 1].L
        self.linear = self.L if self.of_L else as_linear_map(block)
        self.factor = float(finite(block, self.name)) if self.of_L else 1.0
        wanted = (ops.sizes[row], ops.sizes[column])
        if (shape := getattr(self.linear, "shape", wanted)) != wanted:
            raise ProblemError(f"{self.name} has shape {shape}, but must have {wanted}")

    def apply(self, x: Array) -> Array:
        return self.factor * self.ops.checked(
            "L" if self.of_L else "P", self.linear.apply(x), self.row
        )

    def norm(self, with_L: bool) -> float:
        """|P_ij / 2|, or |P_ij / 2 + L_i|."""
        if self.of_L:
            return abs(self.factor / 2 + with_L) * self.ops.norms[self.row - 1]
        spaces, size = self.ops.space.spaces, self.ops.sizes[self.column]
        H, G = spaces[self.column], spaces[self.row]
        terms = [(0.5, self.linear), (1.0, self.L)][: 1 + with_L]
        return map_norm(
            lambda x: np.sum([c * term.apply(x) for c, term in terms], axis=0),
            lambda g: np.sum([c * adjoint(term, g, size, H, G) for c, term in terms], axis=0),
            size,
            H,
        )


def _dual_backward(ops: Evaluator, i: int, P: Split, u: Array, image: Array) -> Array:
    """(P + B_i^-1)^-1 (P u + image - r_i - D_i^-1 u)."""
    dual, damping = ops.problem.duals[i], ops.D_inverse(i, u)
    shift = 0.0 if dual.shift is None else dual.shift
    force = dual.space.gram(shift - image) + (0.0 if damping is None else damping)
    unshifted = np.zeros_like(u) + shift  # dual_backward takes r_i off, and `force` has it already
    v = P.backward(lambda w, f, step: ops.dual_backward(i, w, unshifted, f, step), u, force)
    return v.copy()
