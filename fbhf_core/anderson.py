"""Safeguarded Anderson acceleration (type II) of any method's map T."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from .errors import Array, ProblemError, positive, whole
from .spaces import Space
from .state import State


@dataclass(frozen=True)
class Anderson:
    """Step to sum a_j (z_j + mixing f_j), where f_j = T z_j - z_j are the last `memory` + 1 moves
    and the a_j, which sum to one, minimise |sum a_j f_j| in the space's own norm.

    The n-th extrapolated point is accepted only if its move is at most `envelope` |f_0| / n^1.1,
    and at most `growth` times the smallest since the last restart. Otherwise `on_refusal()` is
    called, the run takes the plain step from the last accepted point, and the memory restarts.
    It also restarts whenever FBHF's or Tseng's step changes, as T then does.

    As long as every step takes the driver's residual down to `wait` times the last, there is
    little to gain: the run steps to z + mixing f, and neither stores nor measures anything.

    The guarantee, for a fixed T: either finitely many extrapolations are accepted, and then the
    accepted points end as the plain iteration and converge by the method's theorem; or the moves
    at the accepted extrapolations are summable, so they fall below any tolerance. In the second
    case neither convergence of the points themselves nor Fejer monotonicity is claimed.

    Args:
        memory: The number of earlier moves that it combines with the latest.
        mixing: The factor of the moves.
        growth: The safeguard's limit against the best move.
        envelope: Its limit against the first move.
        regularisation: Of the least-squares problem, relative to its size.
        wait: In [0, 1). Zero starts at once.
        on_refusal: Called for each point that the safeguard turns down.

    Raises:
        ProblemError: An argument is of the wrong kind, or out of range.
    """

    memory: int = 8
    mixing: float = 1.0
    _: KW_ONLY
    growth: float = 2.0
    envelope: float = 1e3
    regularisation: float = 1e-10
    wait: float = 0.0
    on_refusal: Callable[[], object] | None = None

    def __post_init__(self) -> None:
        whole(self.memory, "memory", 0)
        for name in ("mixing", "growth", "envelope", "regularisation"):
            positive(getattr(self, name), name)
        if not 0 <= self.wait < 1:
            raise ProblemError(f"wait must lie in [0, 1), not {self.wait}")


class Extrapolator:
    """The memory of one accelerated run."""

    def __init__(self, options: Anderson, space: Space, size: int) -> None:
        self.options, self.space = options, space
        rows = int(options.memory) + 1
        self.shape = rows, size
        self.products = np.empty((rows, rows))
        self.stored = self.accepted = self.refusals = 0
        self.on_trial = False  # whether the current point is an extrapolation
        self.first = self.best = math.inf
        self.fallback: State | None = None
        # The residual under which it goes on waiting.
        self.wait_below = math.inf if options.wait else 0.0

    # Two rings, made at first use. Rows that a short run never reaches are never paged in.
    @cached_property
    def moves(self) -> Array:
        return np.empty(self.shape)

    @cached_property
    def images(self) -> Array:
        return np.empty(self.shape)

    def next_point(self, state: State, residual: float) -> Array:
        """The point to step from after `state`, which has this residual."""
        rows, mixing = self.shape[0], self.options.mixing
        if 0 < residual < self.wait_below:
            self.wait_below = self.options.wait * residual
            if mixing == 1:
                return state.following
            point = mixing * state.move
            point += state.point
            return point if state.project is None else state.project(point)
        self.wait_below = 0.0
        if self.fallback is not None and state.step != self.fallback.step:
            self.stored = 0  # the stored moves are those of another map
        slot, count = self.stored % rows, min(self.stored + 1, rows)
        self.moves[slot] = state.move
        row = self.space.products(self.moves[:count], self.moves[slot])
        length = math.sqrt(abs(row[slot]))
        if self.on_trial and self.fallback is not None:
            if not length <= self._limit():  # also refuses NaN
                return self._refuse(self.fallback)
            self.accepted += 1
        if not 0 < length < math.inf:
            # Nothing to extrapolate from: a fixed point, or a failure that the driver will report.
            self._restart()
            return state.following

        self.first = length if self.first == math.inf else self.first
        self.best, self.fallback = min(self.best, length), state
        self.stored += 1
        self.products[slot, :count] = self.products[:count, slot] = row
        np.multiply(state.move, mixing, out=self.images[slot])
        self.images[slot] += state.point
        self.on_trial = count > 1 or mixing != 1
        if not self.on_trial:
            return state.following
        point = self._weights(count, slot) @ self.images[:count]
        return point if state.project is None else state.project(point)

    def _weights(self, count: int, latest: int) -> Array:
        # The moves shrink by many orders within the memory; scaling to a unit diagonal makes the
        # regularisation relative to each of them. It spares the latest, so that where all moves
        # are alike the result is the plain step, not an average that lags behind it.
        ridge = self.options.regularisation * (np.arange(count) != latest)
        products = self.products[:count, :count]
        scale = 1 / np.sqrt(np.abs(products.diagonal()))
        scaled = products * scale * scale[:, None] + np.diag(ridge)
        weights = scale * np.linalg.solve(scaled, scale / scale.max())
        return weights / weights.sum()

    def _limit(self) -> float:
        envelope = self.options.envelope * self.first / (self.accepted + 1) ** 1.1
        return min(envelope, self.options.growth * self.best)

    def _refuse(self, fallback: State) -> Array:
        self.refusals += 1
        self._restart()
        if self.options.on_refusal is not None:
            self.options.on_refusal()
        return fallback.following

    def _restart(self) -> None:
        self.stored, self.best, self.on_trial = 0, math.inf, False
