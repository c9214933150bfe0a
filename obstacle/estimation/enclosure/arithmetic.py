"""The rules by which each operation of a formula passes enclosures on.

Each rule takes rows in the layout of `record.py` and fills another. It combines three classical
kinds of arithmetic: intervals for the range, a Taylor model of first order for the affine part,
and majorant series for the higher derivatives. Rounding is not directed.

A condition is enclosed as a *level function*, which is positive where the condition holds and
negative where it fails. One that is decided on the whole piece is the constant 1 or -1.
"""

from __future__ import annotations

import math

from obstacle.compiled import Reals, piece
from obstacle.estimation.enclosure.record import (
    CORNERS,
    ERROR,
    EVERYWHERE,
    FOURTH,
    HIGH,
    IN_PLACES,
    LOW,
    MEAN,
    MEAN_ERROR,
    NOWHERE,
    SECOND,
    SLOPE_ERROR,
    THIRD,
    UNDEFINED,
)


@piece
def times(a: float, b: float) -> float:
    """Zero times an infinite bound is zero."""
    return 0.0 if a == 0 or b == 0 else a * b


@piece
def affine_range(f: Reals) -> tuple[float, float]:
    low = high = f[CORNERS]
    for k in range(CORNERS + 1, f.size):
        low, high = min(low, f[k]), max(high, f[k])
    return low, high


@piece
def affine_rise(f: Reals) -> float:
    """The affine function's greatest derivative along a chord."""
    low, high = affine_range(f)
    return high - low


@piece
def greatest_slope(f: Reals) -> float:
    return affine_rise(f) + f[SLOPE_ERROR]


@piece
def copy(source: Reals, out: Reals) -> None:
    for k in range(out.size):
        out[k] = source[k]


@piece
def set_range(out: Reals, low: float, high: float, slope: float) -> None:
    """Replace the affine function by a constant. `slope` bounds the derivative of f."""
    is_bounded = math.isfinite(high - low)
    middle = (low + high) / 2 if is_bounded else 0.0
    out[LOW], out[HIGH], out[SLOPE_ERROR] = low, high, slope
    out[ERROR] = (high - low) / 2 if is_bounded else math.inf
    for k in range(CORNERS, out.size):
        out[k] = middle


@piece
def set_smoothness(out: Reals, bound: float) -> None:
    out[SECOND] = out[THIRD] = out[FOURTH] = bound


@piece
def set_constant(out: Reals, value: float) -> None:
    set_range(out, value, value, 0.0)
    set_smoothness(out, 0.0)
    out[MEAN], out[MEAN_ERROR], out[UNDEFINED] = out[CORNERS], out[ERROR], NOWHERE


@piece
def set_rough(out: Reals, low: float, high: float) -> None:
    """A function of which only the range is known."""
    set_range(out, low, high, math.inf)
    set_smoothness(out, math.inf)
    out[MEAN_ERROR] = math.inf


@piece
def tighten(f: Reals) -> None:
    """Let the range and the affine part correct each other, and take NaN for "unknown"."""
    low = f[LOW] if f[LOW] == f[LOW] else -math.inf
    high = f[HIGH] if f[HIGH] == f[HIGH] else math.inf
    total = 0.0
    for k in range(CORNERS, f.size):
        total += f[k]
    has_affine_part = math.isfinite(total + f[ERROR])
    if has_affine_part:
        least, greatest = affine_range(f)
        # An end of the range can be far smaller than the affine part, and drown in its rounding.
        reach = f[ERROR] + (1e-14 * (max(-least, greatest) + f[ERROR]) if f[ERROR] > 0 else 0.0)
        low, high = max(low, least - reach), min(high, greatest + reach)
    f[LOW], f[HIGH] = min(low, high), max(low, high)
    for k in range(SLOPE_ERROR, FOURTH + 1):
        if f[k] != f[k]:
            f[k] = math.inf
    if not (has_affine_part and f[ERROR] <= (f[HIGH] - f[LOW]) / 2):
        slope = greatest_slope(f) if math.isfinite(total) else math.inf
        set_range(f, f[LOW], f[HIGH], slope)
        total = f[CORNERS] * (f.size - CORNERS)
    if f[LOW] == f[HIGH]:
        f[SLOPE_ERROR] = 0.0
        set_smoothness(f, 0.0)
    if not (f[MEAN_ERROR] < f[ERROR] and math.isfinite(f[MEAN])):
        f[MEAN], f[MEAN_ERROR] = total / (f.size - CORNERS), f[ERROR]


@piece
def negate(a: Reals, out: Reals) -> None:
    copy(a, out)
    out[LOW], out[HIGH], out[MEAN] = -a[HIGH], -a[LOW], -a[MEAN]
    for k in range(CORNERS, out.size):
        out[k] = -a[k]


@piece
def add(a: Reals, b: Reals, out: Reals) -> None:
    for k in range(out.size):
        out[k] = a[k] + b[k]
    out[UNDEFINED] = max(a[UNDEFINED], b[UNDEFINED])


@piece
def multiply(a: Reals, b: Reals, out: Reals) -> None:
    """The product is linearised about the middles of the two ranges. A constant should be b."""
    middle_a, radius_a = (a[LOW] + a[HIGH]) / 2, (a[HIGH] - a[LOW]) / 2
    middle_b, radius_b = (b[LOW] + b[HIGH]) / 2, (b[HIGH] - b[LOW]) / 2
    for k in range(CORNERS, out.size):
        out[k] = middle_a * (b[k] - middle_b) + middle_b * a[k]
    out[MEAN] = middle_a * (b[MEAN] - middle_b) + middle_b * a[MEAN]

    a0, a1 = max(-a[LOW], a[HIGH]), greatest_slope(a)
    b0, b1 = max(-b[LOW], b[HIGH]), greatest_slope(b)
    for k in (ERROR, SLOPE_ERROR, MEAN_ERROR):
        out[k] = times(abs(middle_a), b[k]) + times(abs(middle_b), a[k])
    out[ERROR] += times(radius_a, radius_b)
    out[MEAN_ERROR] += times(radius_a, radius_b)
    out[SLOPE_ERROR] += times(radius_a, b1) + times(radius_b, a1)

    for k in (SECOND, THIRD, FOURTH):  # Leibniz's rule
        out[k] = times(a0, b[k]) + times(a[k], b0)
    out[SECOND] += times(a1, b1)
    out[THIRD] += times(a1, b[SECOND]) + times(a[SECOND], b1)
    out[FOURTH] += times(a1, b[THIRD]) + times(a[SECOND], b[SECOND]) + times(a[THIRD], b1)

    p, q = times(a[LOW], b[LOW]), times(a[LOW], b[HIGH])
    r, s = times(a[HIGH], b[LOW]), times(a[HIGH], b[HIGH])
    out[LOW], out[HIGH] = min(p, q, r, s), max(p, q, r, s)
    out[UNDEFINED] = max(a[UNDEFINED], b[UNDEFINED])


@piece
def compose(
    a: Reals,
    tangent: tuple[float, float],
    image: tuple[float, float],
    series: tuple[float, float, float, float],
    out: Reals,
) -> None:
    """g(a). `tangent` has the value and derivative of g at the middle of a's range. On that
    range, g takes values in `image`, and `series` bounds its Taylor coefficients of order 1 to 4.
    """
    middle, radius = (a[LOW] + a[HIGH]) / 2, (a[HIGH] - a[LOW]) / 2
    (value, derivative), (g1, g2, g3, g4) = tangent, series
    a1, a2, a3, a4 = greatest_slope(a), a[SECOND], a[THIRD], a[FOURTH]
    curvature = times(g2, radius * radius)
    out[LOW], out[HIGH] = image
    out[ERROR] = times(abs(derivative), a[ERROR]) + curvature
    out[MEAN] = value + derivative * (a[MEAN] - middle)
    out[MEAN_ERROR] = times(abs(derivative), a[MEAN_ERROR]) + curvature
    out[SLOPE_ERROR] = times(g1, a[SLOPE_ERROR]) + times(2 * g2, times(radius, affine_rise(a)))
    for k in range(CORNERS, out.size):
        out[k] = value + derivative * (a[k] - middle)
    if not out[ERROR] <= (out[HIGH] - out[LOW]) / 2:
        set_range(out, out[LOW], out[HIGH], times(g1, a1) if a1 < math.inf else a1)

    square = a1 * a1  # Faà di Bruno's rule
    out[SECOND] = times(g1, a2) + times(g2, square)
    out[THIRD] = times(g1, a3) + times(g2, 2 * times(a1, a2)) + times(g3, square * a1)
    out[FOURTH] = (
        times(g1, a4)
        + times(g2, 2 * times(a1, a3) + a2 * a2)
        + times(g3, 3 * times(square, a2))
        + times(g4, square * square)
    )
    out[UNDEFINED] = a[UNDEFINED]


@piece
def _share_negative(level: Reals, sign: float, shift: float, corner: int, work: Reals) -> float:
    """The share of a simplex on which sign * affine + shift < 0, by Varsi's recurrence.

    With a `corner` other than -1, the measure is weighted by that corner's hat function, which
    comes to the same as listing the corner twice.
    """
    count = level.size - CORNERS
    knots = count + (corner >= 0)
    for k in range(knots + 1):
        work[k] = 0.0 if k else 1.0
    above = 0
    for i in range(knots):
        above += sign * level[CORNERS + (i if i < count else corner)] + shift >= 0
    for i in range(knots):
        negative = sign * level[CORNERS + (i if i < count else corner)] + shift
        k = 0
        for j in range(knots if negative < 0 else 0):
            positive = sign * level[CORNERS + (j if j < count else corner)] + shift
            if positive >= 0:
                k += 1
                work[k] = (positive * work[k] - negative * work[k - 1]) / (positive - negative)
    return work[above]


@piece
def either(a: Reals, b: Reals, is_continuous: bool, out: Reals) -> None:
    """A function that is a at some points and b at the others."""
    least, greatest = math.inf, -math.inf
    for k in range(CORNERS, out.size):
        out[k] = (a[k] + b[k]) / 2
        least, greatest = min(least, a[k] - b[k]), max(greatest, a[k] - b[k])
    out[LOW], out[HIGH] = min(a[LOW], b[LOW]), max(a[HIGH], b[HIGH])
    out[ERROR] = max(-least, greatest) / 2 + max(a[ERROR], b[ERROR])
    out[SLOPE_ERROR] = (greatest - least) / 2 + max(a[SLOPE_ERROR], b[SLOPE_ERROR])
    if not is_continuous:
        out[SLOPE_ERROR] = math.inf
    set_smoothness(out, math.inf)
    out[MEAN_ERROR] = math.inf
    out[UNDEFINED] = min(max(a[UNDEFINED], b[UNDEFINED]), IN_PLACES)


@piece
def set_mean_of_switch(level: Reals, a: Reals, b: Reals, work: Reals, out: Reals) -> None:
    """On a simplex, for a where `level` is positive and b elsewhere.

    The affine parts are integrated exactly on the two sides of the level's affine part. That
    leaves an error of second order, where the range alone would leave the whole jump.
    """
    count, mean, jump = out.size - CORNERS, 0.0, 0.0
    for k in range(count):
        difference = a[CORNERS + k] - b[CORNERS + k]
        mean += (a[CORNERS + k] - difference * _share_negative(level, 1.0, 0.0, k, work)) / count
        jump = max(jump, abs(difference))
    undecided = 1.0
    for sign in (1.0, -1.0):
        undecided -= _share_negative(level, sign, level[ERROR], -1, work)
    out[MEAN] = mean
    out[MEAN_ERROR] = max(a[ERROR], b[ERROR]) + jump * max(undecided, 0.0)


@piece
def slack(level: Reals, rounding: float) -> float:
    """How far an affine function may cross zero and still count as on one side of it."""
    return rounding * affine_rise(level) if level[ERROR] == 0 else 0.0


@piece
def decide(level: Reals, is_strict: bool, rounding: float, out: Reals) -> None:
    """The condition level > 0, or level >= 0. As in NumPy, it fails where the level is NaN."""
    margin = slack(level, rounding)
    low, high = level[LOW] + margin, level[HIGH] - margin
    if level[UNDEFINED] == EVERYWHERE or high < 0 or (high == 0 and is_strict):
        set_constant(out, -1.0)
    elif level[UNDEFINED] == IN_PLACES:
        set_rough(out, -1.0, 1.0)
    elif low > 0 or (low == 0 and not is_strict):
        set_constant(out, 1.0)
    else:
        copy(level, out)
    out[UNDEFINED] = NOWHERE
