"""Enclosures of the elementary functions, in the terms that `arithmetic.compose` takes.

Each returns the function's value and derivative at the middle of [low, high], its range there,
and bounds on its Taylor coefficients of order 1 to 4 there. The parts of the interval on which the
function is undefined are left out.
"""

from __future__ import annotations

import math

from obstacle.compiled import piece
from obstacle.estimation.enclosure.arithmetic import times

type Expansion = tuple[tuple[float, float], tuple[float, float], tuple[float, float, float, float]]


@piece
def _least_magnitude(low: float, high: float) -> float:
    return max(low, -high, 0.0) + 0.0


@piece
def _raised(x: float, p: float) -> float:
    """The usual exponents are spared the general routine, which is slow."""
    if p == 2:
        return x * x
    if p == 0.5:
        return math.sqrt(x)
    return 1 / x if p == -1 else math.pow(x, p)


@piece
def power(low: float, high: float, p: float) -> Expansion:
    middle = (low + high) / 2
    if p != math.floor(p):
        low, high = max(low, 0.0), max(high, 0.0)
    # The sign of a zero chooses between the two infinities of a negative power.
    ends = _raised(low + 0.0, p), _raised(-0.0 if high == 0 and low < 0 else high, p)
    least, greatest = min(ends), max(ends)
    if low < 0 < high:
        is_even = p % 2 == 0
        least = (0.0 if p > 0 else least) if is_even else (least if p > 0 else -math.inf)
        greatest = greatest if p > 0 else math.inf

    if p == 2:
        return (middle * middle, 2 * middle), (least, greatest), (2 * max(-low, high), 1, 0, 0)
    near, far = _least_magnitude(low, high), max(-low, high)
    first = abs(p)
    second = first * abs(p - 1) / 2
    third = second * abs(p - 2) / 3
    fourth = third * abs(p - 3) / 4
    if p < 1 and near > 1e-30:  # a root or a reciprocal needs only one power
        s = 1 / near
        lead = _raised(near, p) * s
        series = first * lead, second * lead * s, third * lead * s**2, fourth * lead * s**3
    else:
        series = (
            times(first, math.pow(far if p > 1 else near, p - 1)),
            times(second, math.pow(far if p > 2 else near, p - 2)),
            times(third, math.pow(far if p > 3 else near, p - 3)),
            times(fourth, math.pow(far if p > 4 else near, p - 4)),
        )
    value = _raised(middle, p)
    derivative = p * value / middle if middle != 0 else times(p, math.pow(0.0, p - 1))
    return (value, derivative), (least, greatest), series


@piece
def exponential(low: float, high: float) -> Expansion:
    value, greatest = math.exp((low + high) / 2), math.exp(high)
    series = greatest, greatest / 2, greatest / 6, greatest / 24
    return (value, value), (math.exp(low), greatest), series


@piece
def logarithm(low: float, high: float) -> Expansion:
    middle, low, high = (low + high) / 2, max(low, 0.0) + 0.0, max(high, 0.0) + 0.0
    image = math.log(low), math.log(high)
    return (math.log(middle), 1 / middle), image, _logarithmic_series(1 / low)


@piece
def _logarithmic_series(s: float) -> tuple[float, float, float, float]:
    """For a function whose derivative is no worse than a pole at the distance 1 / s."""
    return s, s * s / 2, s * s * s / 3, s * s * s * s / 4


@piece
def _sine_range(low: float, high: float, at_low: float, at_high: float) -> tuple[float, float]:
    """On [low, high], from the values at its ends."""
    if not high - low < 2 * math.pi:
        return -1.0, 1.0
    has_crest = (math.pi / 2 - low) % (2 * math.pi) <= high - low
    has_trough = (-math.pi / 2 - low) % (2 * math.pi) <= high - low
    return -1.0 if has_trough else min(at_low, at_high), 1.0 if has_crest else max(at_low, at_high)


@piece
def wave(low: float, high: float, is_cosine: bool) -> Expansion:
    middle, quarter = (low + high) / 2, math.pi / 2
    sines = _sine_range(low, high, math.sin(low), math.sin(high))
    cosines = _sine_range(low + quarter, high + quarter, math.cos(low), math.cos(high))
    sine, cosine = math.sin(middle), math.cos(middle)
    image, slopes = (cosines, sines) if is_cosine else (sines, cosines)
    even, odd = max(-image[0], image[1]), max(-slopes[0], slopes[1])
    tangent = (cosine, -sine) if is_cosine else (sine, cosine)
    return tangent, image, (odd, even / 2, odd / 6, even / 24)


@piece
def arc_tangent(low: float, high: float) -> Expansion:
    middle = (low + high) / 2
    s = 1 / math.hypot(1.0, _least_magnitude(low, high))
    series = _logarithmic_series(s)
    image = math.atan(low), math.atan(high)
    tangent = math.atan(middle), 1 / (1 + middle * middle)
    return tangent, image, (s * s, series[1], series[2], series[3])


@piece
def area_sine(low: float, high: float) -> Expansion:
    middle = (low + high) / 2
    series = _logarithmic_series(1 / math.hypot(1.0, _least_magnitude(low, high)))
    tangent = math.asinh(middle), 1 / math.hypot(1.0, middle)
    return tangent, (math.asinh(low), math.asinh(high)), series


@piece
def hyperbolic_tangent(low: float, high: float) -> Expansion:
    """Each derivative is the first, times a polynomial in tanh that is bounded on [-1, 1]."""
    middle = (low + high) / 2
    steepest = 1 / math.cosh(_least_magnitude(low, high)) ** 2
    tangent = math.tanh(middle), 1 / math.cosh(middle) ** 2
    series = steepest, steepest, 2 * steepest / 3, steepest / 3
    return tangent, (math.tanh(low), math.tanh(high)), series
