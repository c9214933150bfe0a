"""Translating a formula into the few operations that the interpreter knows."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.enclosure import interpreter as op
from obstacle.estimation.enclosure.record import Enclosure
from obstacle.problem.formula import Formula

type Value = int  # the index of the instruction that computes it


class FormulaEncloser:
    """Encloses a formula without variables, or a number."""

    def __init__(self, data: Formula | float, is_pointwise: bool) -> None:
        program = _Program()
        if isinstance(data, Formula):
            result = data.interpreted(program.axis, program.constant, program.apply)
        else:
            result = program.constant(data)
        self._instructions, self._numbers = program.needed_for(result)
        self._is_pointwise = is_pointwise

    def __call__(self, corners: Reals, are_simplices: bool) -> Enclosure:
        """`corners` is (piece, corner, axis)."""
        count, width = corners.shape[:2]
        result = Enclosure.empty(count, width)
        op.enclose(
            self._instructions,
            self._numbers,
            np.ascontiguousarray(corners).reshape(count, 3 * width),
            are_simplices,
            self._is_pointwise,
            Enclosure.empty(len(self._numbers), width).rows,
            Enclosure.empty(op.SCRATCH_ROWS, width).rows,
            result.rows,
        )
        return result


class _Program:
    """A list of instructions, in which none occurs twice."""

    def __init__(self) -> None:
        self._instructions: list[tuple[int, tuple[Value, ...], float]] = []
        self._known: dict[object, Value] = {}
        self._conditions: set[Value] = set()
        self._rules = self._translations()

    def needed_for(self, result: Value) -> tuple[Any, Reals]:
        """The instructions that lead to `result`, as the interpreter's two arrays."""
        needed = {result}
        for index in range(result, -1, -1):
            if index in needed:
                needed.update(self._instructions[index][1])
        places = {old: new for new, old in enumerate(sorted(needed))}
        table, numbers = np.zeros((len(places), 5), np.uint32), np.zeros(len(places))
        for old, new in places.items():
            operation, arguments, numbers[new] = self._instructions[old]
            table[new, : 1 + len(arguments)] = operation, *(places[a] for a in arguments)
        return table, numbers

    def axis(self, number: int) -> Value:
        return self._emit(op.AXIS, number=number)

    def constant(self, value: Any) -> Value:
        if isinstance(value, bool | np.bool_):
            return self._positive(self.constant(1.0 if value else -1.0), strictly=True)
        return self._emit(op.CONSTANT, number=float(value))

    def apply(self, function: Callable[..., Any], *arguments: Value) -> Value:
        return self._rules[function](*arguments)

    def _emit(self, operation: int, *arguments: Value, number: float = 0.0) -> Value:
        key = operation, arguments, repr(float(number))
        if key not in self._known:
            self._known[key] = len(self._instructions)
            self._instructions.append((operation, arguments, number))
        return self._known[key]

    def _translations(self) -> dict[Any, Callable[..., Value]]:
        add, negate, subtract = self._add, self._negate, self._subtract
        multiply, divide, power, number = self._multiply, self._divide, self._power, self.constant

        def unary(operation: int) -> Callable[[Value], Value]:
            return lambda a: self._emit(operation, a)

        exp, log, sin, cos, atan, floor = map(
            unary, (op.EXP, op.LOG, op.SIN, op.COS, op.ATAN, op.FLOOR)
        )

        def half(a: Value) -> Value:
            return multiply(a, number(0.5))

        def arc_sine(a: Value) -> Value:
            cosine = power(subtract(number(1), power(a, 2)), 0.5)
            return multiply(atan(divide(a, add(number(1), cosine))), number(2))

        def raised(base: Value, exponent: Value) -> Value:
            operation, _, value = self._instructions[exponent]
            if operation == op.CONSTANT and math.isfinite(value):
                return power(base, value)
            return self._emit(op.RAISE, base, exponent, exp(multiply(exponent, log(base))))

        def angle(y: Value, x: Value) -> Value:
            is_plain = all(term[0] in (op.AXIS, op.CONSTANT) for term in self._terms(y, op.NEGATE))
            return self._emit(
                op.ANGLE, y, x, atan(divide(y, x)), atan(divide(x, y)), number=is_plain
            )

        def sign(a: Value) -> Value:
            is_positive, is_negative = (self._positive(b, strictly=True) for b in (a, negate(a)))
            return self._where(
                is_positive, number(1), self._where(is_negative, number(-1), number(0))
            )

        def less(a: Value, b: Value, strictly: bool = True) -> Value:
            return self._positive(subtract(b, a), strictly)

        def equal(a: Value, b: Value) -> Value:
            return self._and(less(a, b, strictly=False), less(b, a, strictly=False))

        return {
            np.add: add,
            np.subtract: subtract,
            np.multiply: multiply,
            np.divide: divide,
            np.negative: negate,
            np.power: raised,
            np.sqrt: lambda a: power(a, 0.5),
            np.hypot: lambda a, b: power(add(power(a, 2), power(b, 2)), 0.5),
            np.exp: exp,
            np.log: log,
            np.log10: lambda a: multiply(log(a), number(1 / math.log(10))),
            np.sin: sin,
            np.cos: cos,
            np.tan: lambda a: divide(sin(a), cos(a)),
            np.arcsin: arc_sine,
            np.arccos: lambda a: subtract(number(math.pi / 2), arc_sine(a)),
            np.arctan: atan,
            np.arctan2: angle,
            np.sinh: lambda a: half(subtract(exp(a), exp(negate(a)))),
            np.cosh: lambda a: half(add(exp(a), exp(negate(a)))),
            np.tanh: unary(op.TANH),
            np.arcsinh: unary(op.ASINH),
            np.arccosh: lambda a: log(add(a, power(subtract(power(a, 2), number(1)), 0.5))),
            np.arctanh: lambda a: half(
                subtract(log(add(number(1), a)), log(subtract(number(1), a)))
            ),
            np.abs: lambda a: self._maximum(a, negate(a), at_least=0.0),
            np.maximum: self._maximum,
            np.minimum: lambda a, b: negate(self._maximum(negate(a), negate(b))),
            np.sign: sign,
            np.floor: floor,
            np.ceil: lambda a: negate(floor(negate(a))),
            np.mod: lambda a, b: subtract(a, multiply(b, floor(divide(a, b)))),
            np.where: self._where,
            np.logical_and: self._and,
            np.logical_or: self._or,
            np.logical_not: self._not,
            operator.lt: less,
            operator.le: lambda a, b: less(a, b, strictly=False),
            operator.gt: lambda a, b: less(b, a),
            operator.ge: lambda a, b: less(b, a, strictly=False),
            operator.eq: equal,
            operator.ne: lambda a, b: self._not(equal(a, b)),
        }

    def _add(self, a: Value, b: Value) -> Value:
        return self._emit(op.ADD, a, b)

    def _negate(self, a: Value) -> Value:
        operation, _, value = self._instructions[a]
        return self.constant(-value) if operation == op.CONSTANT else self._emit(op.NEGATE, a)

    def _subtract(self, a: Value, b: Value) -> Value:
        return self._add(a, self._negate(b))

    def _multiply(self, a: Value, b: Value) -> Value:
        if a in self._conditions:  # that is how a formula makes a number of it
            return self._where(a, b, self.constant(0))
        return self._power(a, 2) if a == b else self._emit(op.MULTIPLY, a, b)

    def _divide(self, a: Value, b: Value) -> Value:
        operation, _, value = self._instructions[b]
        is_number = operation == op.CONSTANT and value != 0
        return self._multiply(a, self.constant(1 / value) if is_number else self._power(b, -1))

    def _power(self, a: Value, exponent: float) -> Value:
        """The square of a root is the radicand, so r^2 is smooth at the origin."""
        operation, arguments, inner = self._instructions[a]
        is_root = (operation, inner) == (op.POWER, 0.5)
        if is_root and exponent == 2 and set(self._terms(arguments[0])) == {(op.POWER, 2)}:
            return arguments[0]
        if exponent in (0, 1):
            return a if exponent else self.constant(1)
        return self._emit(op.POWER, a, number=exponent)

    def _terms(self, a: Value, *also_through: int) -> Iterator[tuple[int, float]]:
        """The operation and the number of each term of a sum."""
        pending, seen = [a], {a}
        while pending:
            operation, arguments, number = self._instructions[pending.pop()]
            if operation in (op.ADD, *also_through):
                pending.extend(set(arguments) - seen)
                seen.update(arguments)
            else:
                yield operation, number

    def _maximum(self, a: Value, b: Value, at_least: float = -math.inf) -> Value:
        return self._emit(op.MAXIMUM, self._subtract(a, b), a, b, number=at_least)

    def _where(self, condition: Value, a: Value, b: Value) -> Value:
        if a in self._conditions:
            return self._or(self._and(condition, a), self._and(self._not(condition), b))
        return self._emit(op.WHERE, condition, a, b)

    def _positive(self, a: Value, strictly: bool) -> Value:
        return self._condition(self._emit(op.POSITIVE, a, number=strictly))

    def _and(self, a: Value, b: Value) -> Value:
        return self._condition(self._emit(op.AND, self._subtract(b, a), a, b))

    def _or(self, a: Value, b: Value) -> Value:
        return self._not(self._and(self._not(a), self._not(b)))

    def _not(self, a: Value) -> Value:
        return self._condition(self._emit(op.NEGATE, a))

    def _condition(self, a: Value) -> Value:
        self._conditions.add(a)
        return a
