"""Running a formula, as a list of instructions, on enclosures in place of numbers."""

from __future__ import annotations

import math

from obstacle.compiled import IndexTable, Reals, RealTable, kernel, piece
from obstacle.estimation.enclosure import arithmetic as rules
from obstacle.estimation.enclosure import functions
from obstacle.estimation.enclosure.record import (
    CORNERS,
    ERROR,
    EVERYWHERE,
    HIGH,
    IN_PLACES,
    LOW,
    MEAN,
    MEAN_ERROR,
    SLOPE_ERROR,
    UNDEFINED,
)

# An instruction is one of these operations, the indices of up to four earlier instructions, and
# a number. The comments name the arguments, and n is the number.
AXIS = 0  # coordinate n
CONSTANT = 1  # n
NEGATE, ADD, MULTIPLY = 2, 3, 4
POWER = 5  # a ** n
EXP, LOG, SIN, COS, ATAN, ASINH, TANH = range(6, 13)
POSITIVE = 13  # the condition a > 0 if n is 1, and a >= 0 if it is 0
WHERE = 14  # (condition, a, b)
MAXIMUM = 15  # (a - b, a, b), which is known to be at least n
AND = 16  # (b - a, a, b), for the conditions a and b
FLOOR = 17
ANGLE = 18  # (y, x, atan(y / x), atan(x / y)); n is 1 if a zero y is sure to have NumPy's sign
RAISE = 19  # (a, b, exp(b log a)), for a ** b

SCRATCH_ROWS = 4
_ROUNDING = 1e-14  # of the coordinates


@piece
def _set_axis(corners: Reals, axis: int, out: Reals) -> None:
    rules.set_constant(out, 0.0)
    for k in range(out.size - CORNERS):
        out[CORNERS + k] = corners[3 * k + axis]
    out[LOW], out[HIGH] = rules.affine_range(out)


@piece
def _elementary(operation: int, a: Reals, number: float, out: Reals) -> None:
    low, high = a[LOW], a[HIGH]
    if operation == POWER:
        expansion = functions.power(low, high, number)
    elif operation == EXP:
        expansion = functions.exponential(low, high)
    elif operation == LOG:
        expansion = functions.logarithm(low, high)
    elif operation == ATAN:
        expansion = functions.arc_tangent(low, high)
    elif operation == ASINH:
        expansion = functions.area_sine(low, high)
    elif operation == TANH:
        expansion = functions.hyperbolic_tangent(low, high)
    else:
        expansion = functions.wave(low, high, operation == COS)
    rules.compose(a, expansion[0], expansion[1], expansion[2], out)
    if operation == POWER and number == 2 and out[ERROR] < (out[HIGH] - out[LOW]) / 2:
        half = (high - low) ** 2 / 8  # a parabola lies on one side of its tangent
        out[MEAN] += half
        out[ERROR], out[MEAN_ERROR] = (
            max(out[ERROR] - half, half),
            max(out[MEAN_ERROR] - half, half),
        )
        for k in range(CORNERS, out.size):
            out[k] += half
    needs_sign = operation == LOG or (operation == POWER and number != math.floor(number))
    if needs_sign and low < 0:
        out[UNDEFINED] = max(out[UNDEFINED], EVERYWHERE if high < 0 else IN_PLACES)
    elif operation == POWER and number < 0 and low <= 0 <= high:  # it may be part of 0 / 0
        out[UNDEFINED] = max(out[UNDEFINED], IN_PLACES)
        if low == high or (number % 2 == 1 and a[SLOPE_ERROR] == math.inf):
            # It may be zero in a whole region, and the sign of a zero is not kept.
            rules.set_rough(out, -math.inf, math.inf)


@piece
def _floor(a: Reals, rounding: float, scratch: RealTable, out: Reals) -> bool:
    """Returns True if it has left a single step in `scratch`, as the arguments of WHERE."""
    margin = rules.slack(a, rounding)
    if not math.isfinite(a[HIGH] - a[LOW]) or max(-a[LOW], a[HIGH]) > 1e15:
        least, greatest = a[LOW] - 1, a[HIGH]
    else:
        least, greatest = float(math.floor(a[LOW] + margin)), float(math.floor(a[HIGH] - margin))
    if greatest <= least:
        rules.set_constant(out, least)
    elif greatest - least == 1:
        rules.set_constant(scratch[1], -greatest)
        rules.add(a, scratch[1], scratch[0])
        rules.set_constant(scratch[1], greatest)
        rules.set_constant(scratch[2], least)
        scratch[1, UNDEFINED] = scratch[2, UNDEFINED] = a[UNDEFINED]
        return True
    else:
        rules.set_rough(out, least, greatest)
    out[UNDEFINED] = a[UNDEFINED]
    return False


@piece
def _angle(
    y: Reals,
    x: Reals,
    arc_tangents: tuple[Reals, Reals],
    has_signed_zero: bool,
    rounding: float,
    branch: float,
    out: Reals,
) -> bool:
    """atan2(y, x). Returns True if the piece meets the negative x axis, where the angle jumps.

    It is then continued from above for a `branch` of 1, from below for -1, and not at all for 0.
    """
    x_clearance, y_clearance = max(x[LOW], -x[HIGH]), max(y[LOW], -y[HIGH])
    flat, steep = arc_tangents
    is_cut, margin = False, rules.slack(y, rounding)
    if y_clearance > max(x_clearance, 0.0):
        rules.negate(steep, out)
        turn = math.copysign(math.pi / 2, y[LOW])
    elif x_clearance > 0:
        rules.copy(flat, out)
        if x[LOW] > 0:
            turn = 0.0
        elif y[LOW] == y[HIGH] and has_signed_zero:
            turn = math.copysign(math.pi, y[CORNERS])
        elif y[LOW] == 0 and not has_signed_zero and (margin == 0 or y[HIGH] == 0):
            is_cut, turn = True, branch * math.pi
        elif y[LOW] + margin >= 0 or y[HIGH] - margin < 0:
            turn = math.copysign(math.pi, y[LOW] + y[HIGH])
        else:
            is_cut, turn = True, branch * math.pi
    if max(x_clearance, y_clearance) <= 0 or (is_cut and branch == 0):
        rules.set_rough(out, -math.pi, math.pi)
    else:
        for k in (LOW, HIGH, MEAN):
            out[k] += turn
        for k in range(CORNERS, out.size):
            out[k] += turn
    out[UNDEFINED] = max(x[UNDEFINED], y[UNDEFINED])
    return is_cut


@piece
def _choose(operation: int, level: Reals, a: Reals, b: Reals, rounding: float, out: Reals) -> bool:
    """WHERE, MAXIMUM or AND. Returns True if both a and b occur in the piece."""
    if operation == WHERE:
        takes_a, takes_b = level[LOW] > 0, level[HIGH] < 0
    elif operation == AND:
        takes_a, takes_b = a[HIGH] < 0 or b[LOW] > 0, b[HIGH] < 0 or a[LOW] > 0
    else:
        margin = rules.slack(level, rounding)
        takes_a = level[LOW] + margin >= 0 or a[LOW] >= b[HIGH]
        takes_b = level[HIGH] - margin <= 0 or b[LOW] >= a[HIGH]
    if takes_a or takes_b:
        rules.copy(a if takes_a else b, out)
    else:
        rules.either(a, b, operation == MAXIMUM, out)
        if operation == MAXIMUM:
            out[LOW] = max(a[LOW], b[LOW])
        elif operation == AND:
            out[HIGH] = min(a[HIGH], b[HIGH])
    if operation == MAXIMUM:
        out[UNDEFINED] = max(a[UNDEFINED], b[UNDEFINED])
    return not (takes_a or takes_b)


@piece
def _relative_rounding(corners: Reals) -> float:
    """The share of a piece's size by which rounding may have moved its corners."""
    magnitude = size = 0.0
    for k in range(corners.size):
        magnitude = max(magnitude, abs(corners[k]))
        size = max(size, abs(corners[k] - corners[k % 3]))
    return min(_ROUNDING * (1 + magnitude / size), 1e-3) if size > 0 else 0.0


@kernel
def enclose(
    instructions: IndexTable,
    numbers: Reals,
    pieces: RealTable,
    are_simplices: bool,
    is_pointwise: bool,
    registers: RealTable,
    scratch: RealTable,
    results: RealTable,
) -> None:
    """A row of `pieces` has the three coordinates of each corner. `registers` has a row for each
    instruction.

    Unless the function `is_pointwise`, its values on a piece's rim do not matter, so a jump along
    that rim is left out.
    """
    for index in range(len(pieces)):
        rounding = _relative_rounding(pieces[index])
        jump_rounding = 0.0 if is_pointwise else rounding
        # A formula such as cos(theta) is continuous across the cut of an angle. So a piece on the
        # cut is enclosed twice, with the angle continued from either side.
        for branch in (1.0, -1.0):
            is_cut = False
            for step in range(len(instructions)):
                operation, number, out = instructions[step, 0], numbers[step], registers[step]
                a, b = registers[instructions[step, 1]], registers[instructions[step, 2]]
                c = registers[instructions[step, 3]]
                if operation == FLOOR and _floor(a, jump_rounding, scratch, out):
                    operation, a, b, c = WHERE, scratch[0], scratch[1], scratch[2]
                if operation == RAISE and b[LOW] == b[HIGH] and abs(b[LOW]) < 1e15:
                    operation, number = POWER, b[LOW]
                if operation == AXIS:
                    _set_axis(pieces[index], int(number), out)
                    out[MEAN_ERROR] = math.inf
                elif operation == CONSTANT:
                    rules.set_constant(out, number)
                    continue
                elif operation == NEGATE:
                    rules.negate(a, out)
                    continue
                elif operation == ADD:
                    rules.add(a, b, out)
                elif operation == MULTIPLY:
                    if a[LOW] == a[HIGH]:
                        a, b = b, a
                    rules.multiply(a, b, out)
                elif operation <= TANH:
                    _elementary(operation, a, number, out)
                elif operation == POSITIVE:
                    rules.decide(a, number == 1, jump_rounding, out)
                elif operation == ANGLE:
                    steep, side = registers[instructions[step, 4]], 0.0 if is_cut else branch
                    is_cut |= _angle(a, b, (c, steep), number == 1, jump_rounding, side, out)
                elif operation == RAISE:
                    rules.copy(c, out)
                    if a[LOW] < 0 or (a[LOW] == 0 and b[LOW] <= 0):
                        rules.set_rough(out, -math.inf, math.inf)
                        out[UNDEFINED] = IN_PLACES
                elif operation != FLOOR:
                    is_switch = _choose(operation, a, b, c, rounding, out)
                    has_mean = are_simplices and operation != AND and a[ERROR] < math.inf
                    if is_switch and has_mean and not is_pointwise:
                        rules.set_mean_of_switch(a, b, c, scratch[3], out)
                    if operation == MAXIMUM:
                        out[LOW] = max(out[LOW], number)
                rules.tighten(out)
            if branch < 0:
                rules.copy(results[index], scratch[0])
                rules.either(scratch[0], registers[-1], False, results[index])
                rules.tighten(results[index])
            else:
                rules.copy(registers[-1], results[index])
            if not is_cut:
                break
