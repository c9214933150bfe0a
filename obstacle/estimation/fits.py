"""A linear function for a coefficient on each cell or facet, and how far the two can differ."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.enclosure.data import EnclosedData
from obstacle.estimation.lattice import composite_rule
from obstacle.estimation.subdivision import Pieces, Simplices, Subdivision, subdivide


@dataclass(frozen=True)
class Fit:
    """Of a coefficient f. The arrays' last axis is the simplex, and has length 1 for a constant."""

    linear: Reals  # (vertex, simplex)
    deviation: Reals  # at least the root mean square of f - linear
    mean_error: Reals  # at least |mean of f - linear|
    moment_error: Reals  # the same after multiplying by any linear function up to 1 in size
    low: Reals
    high: Reals

    @classmethod
    def constant(cls, values: Reals, width: int) -> Fit:
        """One value for each simplex, or one for all."""
        zero = np.zeros(1)
        return cls(np.broadcast_to(values, (width, len(values))), zero, zero, zero, values, values)

    @classmethod
    def sampled(cls, samples: Reals, points: Reals, weights: Reals) -> Fit:
        """From values (point, simplex), taking the quadrature rule for exact."""
        if len(samples) == 1:
            return cls.constant(samples[0], points.shape[1])
        zero = np.zeros(1)
        linear = linear_part((weights * points.T) @ samples)
        deviation = np.sqrt(weights @ (samples - points @ linear) ** 2)
        return cls(linear, deviation, zero, zero, samples.min(axis=0), samples.max(axis=0))

    def __getitem__(self, some: slice) -> Fit:
        return Fit(*(a if a.shape[-1] == 1 else a[..., some] for a in vars(self).values()))

    def not_negative(self) -> Fit:
        """The linear function of a coefficient that is not negative may be so at a vertex."""
        lift = np.maximum(-self.linear, 0.0)
        if not lift.any():
            return self
        return replace(
            self,
            linear=self.linear + lift,
            deviation=self.deviation + lift.max(axis=0),
            mean_error=self.mean_error + lift.mean(axis=0),
            moment_error=self.moment_error + lift.mean(axis=0),
        )


class _PieceFit(NamedTuple):
    """As `Fit`, on pieces."""

    linear: Reals
    deviation: Reals
    mean_error: Reals
    moment_error: Reals
    low: Reals
    high: Reals
    excess: Reals  # at least |f - linear|
    doubt: Reals


def fit_source(
    data: EnclosedData, simplices: Simplices, tolerance: float, effort: float = 1.0
) -> Fit:
    """For a load, a flux, a reaction or a Robin coefficient. The mean errors are brought down to
    `tolerance` in the root mean square, if the budget allows. It is collective."""
    measure = simplices.space.layout.total(simplices.measures.sum())
    assess = partial(_assess, data, simplices, None)
    return _combined(subdivide(simplices, assess, tolerance**2 * measure, effort))[0]


def fit_diffusion(
    data: EnclosedData,
    simplices: Simplices,
    tolerance: float,
    scale: Reals | None = None,
    effort: float = 1.0,
) -> tuple[Fit, Reals, Reals]:
    """For a diffusion f, or an entry of a tensor. `tolerance` is relative to f, or to the
    simplices' `scale`. It is collective.

    Also returns bounds on |f - linear|, and on the mean of (f - linear)² / f.
    """
    measure = simplices.space.layout.total(simplices.measures.sum())
    assess = partial(_assess, data, simplices, np.empty(0) if scale is None else scale)
    cut = subdivide(simplices, assess, tolerance**2 * measure, effort)
    fit, excess = _combined(cut)
    with np.errstate(all="ignore"):
        misfit = _misfit(cut.whole, cut.whole.linear)
        misfit[cut.is_cut] = 0.0
        for pieces, found in cut.leaves:
            on_pieces = _misfit(found, pieces.at_corners(fit.linear[:, pieces.owners]))
            np.add.at(misfit, pieces.owners, pieces.share * on_pieces)
    return fit, excess, misfit


def linear_part(tested: Reals) -> Reals:
    """The vertex values of the linear function with these means of itself times each hat."""
    count = len(tested)
    return np.asarray(count * ((count + 1) * tested - tested.sum(axis=0)))


def hat_means(linear: Reals) -> Reals:
    """The means of a linear function times each hat, from its vertex values."""
    count = len(linear)
    return np.asarray((linear + linear.sum(axis=0)) / (count * (count + 1)))


def mean_square(linear: Reals) -> Reals:
    return np.asarray((linear * hat_means(linear)).sum(axis=0))


def positions(points: Reals, corners: Reals) -> Reals:
    """Barycentric points in simplices (piece, corner, axis), as (axis, point, piece)."""
    by_axis = corners.transpose(2, 1, 0)
    return np.asarray(points @ (by_axis - by_axis[:, :1]) + by_axis[:, :1])


def _assess(
    data: EnclosedData, simplices: Simplices, scale: Reals | None, pieces: Pieces
) -> _PieceFit:
    """Where f is smooth, quadrature gives the linear function and the enclosure bounds its error.
    Elsewhere the enclosure gives both."""
    cells, corners = simplices.cells[pieces.owners], simplices.corners(pieces)
    enclosure = (data.enclose if pieces.level else data.enclose_quickly)(cells, corners)
    points, weights = composite_rule(pieces.width - 1, 1)
    sampled = Fit.sampled(data.values(cells, positions(points, corners)), points, weights)
    # The rule is exact up to degree 4, so its errors come from f's distance from a polynomial.
    from_linear = enclosure.distance_from_affine()
    third, fourth = _remainder_factors(pieces.width)
    rule_deviation = np.fmin(2 * from_linear, third * enclosure.taylor(3))
    rule_error = np.fmin(rule_deviation, fourth * enclosure.taylor(4))
    is_smooth = (rule_error <= enclosure.mean_error) & np.isfinite(sampled.deviation)
    is_smooth &= np.isfinite(enclosure.taylor(4))

    shift = np.clip(enclosure.mean, enclosure.low, enclosure.high) - enclosure.affine.mean(axis=0)
    least_shift = np.maximum(np.abs(shift) - enclosure.mean_error, 0.0)
    spread = np.sqrt(np.maximum(enclosure.error**2 - least_shift**2, 0) + enclosure.mean_error**2)
    linear = np.where(is_smooth, sampled.linear, enclosure.affine + shift)
    unseen = np.where(is_smooth, rule_deviation, spread)
    mean_error = np.where(is_smooth, rule_error, enclosure.mean_error)
    excess = np.where(
        is_smooth, _amplification(pieces.width) * from_linear, enclosure.error + np.abs(shift)
    )
    low = np.fmax(enclosure.low, linear.min(axis=0) - excess)
    high = np.fmin(enclosure.high, linear.max(axis=0) + excess)
    # On a small piece, a linear function on the owner is nearly constant.
    variation = min(4 * 0.5**pieces.level, 1.0)

    measures = simplices.measures[pieces.owners]
    if scale is None:  # what has mean zero counts less, by the simplex's size over the domain's
        size = measures ** (1 / max(pieces.width - 1, 1)) / simplices.space.length
        doubt = mean_error + 0.1 * size * unseen
    else:
        doubt = unseen / (scale[pieces.owners] if scale.size else np.maximum(low, 0.0))
    return _PieceFit(
        linear=linear,
        deviation=np.where(is_smooth, sampled.deviation, 0.0) + unseen,
        mean_error=mean_error,
        moment_error=mean_error + np.where(is_smooth, 0.0, variation * spread),
        low=low,
        high=high,
        excess=excess,
        doubt=measures * pieces.share * doubt**2,
    )


@cache
def _remainder_factors(width: int) -> tuple[float, float]:
    """Taylor's remainder of order k about the centroid is at most the coefficient times the k-th
    power of the distance, in chords. This has its root mean square for k = 3 and its mean for
    k = 4, each as the sum of the true one and the quadrature rule's."""
    third = fourth = 0.0
    for points, weights in (composite_rule(width - 1, 8), composite_rule(width - 1, 1)):
        distances = np.abs(points - 1 / width).sum(axis=1) / 2
        third, fourth = third + np.sqrt(weights @ distances**6), fourth + weights @ distances**4
    return 1.01 * float(third), 1.01 * float(fourth)


@cache
def _amplification(width: int) -> float:
    """f is at most so many times further from its discrete projection than from any linear one."""
    points, weights = composite_rule(width - 1, 1)
    return 1 + float(np.abs(linear_part(weights * points.T)).sum(axis=1).max())


def _combined(cut: Subdivision[_PieceFit]) -> tuple[Fit, Reals]:
    """A cut simplex gets the projection of its pieces' linear functions. With it comes `excess`."""
    whole, is_cut = cut.whole, cut.is_cut
    fit = Fit(*whole[:6])
    if not cut.leaves:
        return fit, whole.excess
    tested, square = np.zeros(whole.linear.shape), np.zeros(is_cut.size)
    fit, excess = Fit(*(array.copy() for array in whole[:6])), np.where(is_cut, 0.0, whole.excess)
    fit.mean_error[is_cut] = fit.moment_error[is_cut] = 0.0
    fit.low[is_cut], fit.high[is_cut] = np.inf, -np.inf
    for pieces, found in cut.leaves:
        means = np.einsum("pij,ip->jp", np.asarray(pieces.barycentric), hat_means(found.linear))
        for row, values in zip(tested, means, strict=True):
            np.add.at(row, pieces.owners, pieces.share * values)
        np.add.at(fit.mean_error, pieces.owners, pieces.share * found.mean_error)
        np.add.at(fit.moment_error, pieces.owners, pieces.share * found.moment_error)
        np.minimum.at(fit.low, pieces.owners, found.low)
        np.maximum.at(fit.high, pieces.owners, found.high)
    fit.linear[:, is_cut] = linear_part(tested[:, is_cut])
    for pieces, found in cut.leaves:
        difference = found.linear - pieces.at_corners(fit.linear[:, pieces.owners])
        deviation = np.sqrt(mean_square(difference)) + found.deviation
        np.add.at(square, pieces.owners, pieces.share * deviation**2)
        np.maximum.at(excess, pieces.owners, np.abs(difference).max(axis=0) + found.excess)
    fit.deviation[is_cut] = np.sqrt(square[is_cut])
    return fit, excess


def _misfit(found: _PieceFit, linear: Reals) -> Reals:
    """At least the mean of (f - linear)² / f. That is convex in both, so greatest at their ends."""
    deviation = np.sqrt(mean_square(found.linear - linear)) + found.deviation
    ends = [
        (f - end) ** 2 / f
        for f in (found.low, found.high)
        for end in (linear.min(axis=0), linear.max(axis=0))
    ]
    return np.asarray(np.minimum(deviation**2 / found.low, np.max(ends, axis=0)))
