"""The meaning of formulas: a graph of NumPy operations in which nothing is computed twice."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from operator import eq, ge, gt, le, lt, ne
from typing import Any

import numpy as np

from obstacle.errors import InputError
from obstacle.problem.syntax import Instruction, parse
from obstacle.problem.values import shown, suggestion

MAX_OPERATIONS = 20_000
MAX_PARAMETER_DEPTH = 50

AXES = ("x", "y", "z")
# Adding zero turns -0.0 into 0.0, so that theta is +pi all along the negative x axis.
_DERIVED = {"r": "sqrt(x*x + y*y + z*z)", "theta": "atan2(y + 0, x)", "θ": "theta"}
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e, "inf": math.inf}
BUILT_IN = (*AXES, *_DERIVED, *_CONSTANTS)
# The names that only some formulas know, each with the reason why the others do not.
VARIABLES = {
    "t": "t is the time, which only the data of a problem with [time] can use",
    "u": "only diffusion, reaction and load can depend on u",
    "previous": "only the bounds of a problem with [time] can use the previous state",
}

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _TRIGONOMETRIC},
    **{arc + name: getattr(np, "arc" + name) for name in _TRIGONOMETRIC for arc in ("a", "arc")},
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "abs", "sign")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "mod", "hypot", "arctan2")},
    "ln": np.log,
    "atan2": np.arctan2,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
}
# The functions that can make a jump of continuous arguments, as x / abs(x) and 0^x do too.
JUMPING = (np.sign, np.floor, np.ceil, np.mod, np.arctan2, np.divide, np.power)
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "neg": np.negative}
_LOGIC = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
_COMPARISONS = {"<": lt, "<=": le, ">": gt, ">=": ge, "==": eq, "!=": ne}
_same = functools.partial(np.isclose, rtol=1e-9, atol=0.0)
# Nodes on a circle have r == 1 only up to rounding, which a condition on a place must allow for.
_ROUNDED_COMPARISONS = _COMPARISONS | {
    "<=": lambda a, b: (a <= b) | _same(a, b),
    ">=": lambda a, b: (a >= b) | _same(a, b),
    "==": _same,
    "!=": lambda a, b: ~_same(a, b),
}


class Variable(str):
    """In place of a parameter's value: it gets one only when the formula is evaluated."""


@dataclass(frozen=True, eq=False)
class Node:
    """A coordinate, a variable, a constant `value`, or `function` of earlier nodes."""

    index: int
    function: Callable[..., Any] | None = None
    arguments: tuple[Node, ...] = ()
    value: Any = None
    boolean: bool = False
    fault: str | None = None  # why a constant part has no value, unless `where` avoids it


class Graph:
    """Formulas over one set of parameters. The first three nodes are the coordinates."""

    def __init__(self, parameters: Mapping[str, float | str], rounded: bool = False) -> None:
        self.parameters = parameters
        self._comparisons = _ROUNDED_COMPARISONS if rounded else _COMPARISONS
        self.used: dict[str, Node] = {}
        self.nodes = [Node(axis) for axis in range(len(AXES))]
        self._known: dict[object, Node] = {}
        self._open: list[str] = []
        self._work = 0

    def formula(self, text: str) -> Node:
        """The node of a whole formula, whose constant parts must have a value."""
        node = self._read(text)
        if node.fault:
            raise InputError(f"bad formula {shown(text)}: {node.fault}")
        return node

    def parameter(self, name: str) -> Node:
        if name not in self.used:
            if name in self._open:
                circle = " -> ".join([*self._open[self._open.index(name) :], name])
                raise InputError(f"the parameters are defined in a circle: {circle}")
            if len(self._open) >= MAX_PARAMETER_DEPTH:
                raise InputError(f"parameters are nested more than {MAX_PARAMETER_DEPTH} deep")
            self._open.append(name)
            value = self.parameters[name]
            if isinstance(value, Variable):
                self.nodes.append(node := Node(len(self.nodes)))
            else:
                node = self.formula(value) if isinstance(value, str) else self._constant(value)
            self.used[self._open.pop()] = node
        return self.used[name]

    @property
    def culprit(self) -> str:
        """After an error in a parameter: the innermost one that was being read."""
        return self._open[-1]

    def number(self, node: Node) -> Node:
        """A condition counts as 1 or 0 in arithmetic."""
        return self._apply(np.multiply, node, self._constant(1.0)) if node.boolean else node

    def _read(self, text: str) -> Node:
        instructions = parse(text)
        self._work += len(instructions)
        if self._work > MAX_OPERATIONS:
            raise InputError(f"formula and parameters exceed {MAX_OPERATIONS:,} operations")
        stack: list[Node] = []
        for instruction in instructions:
            first = len(stack) - instruction.operands
            try:
                stack[first:] = [self._step(instruction, stack[first:])]
            except _MisuseError as error:
                raise InputError(f"bad formula {shown(text)}: {error}") from None
        return stack[0]

    def _step(self, instruction: Instruction, arguments: list[Node]) -> Node:
        kind, text, _ = instruction
        if kind == "number":
            return self._constant(float(text))
        if kind == "name":
            return self._name(text)
        if kind == "call":
            return self._call(text, arguments)
        if text in _LOGIC:
            if not all(node.boolean for node in arguments):
                raise _MisuseError(f"{text!r} takes conditions such as x < 0, not numbers")
            return self._apply(_LOGIC[text], *arguments, boolean=True)
        numbers = [self.number(node) for node in arguments]
        if kind == "compare":
            links = [
                self._apply(self._comparisons[sign], *numbers[i : i + 2], boolean=True)
                for i, sign in enumerate(text.split())
            ]
            both = functools.partial(self._apply, np.logical_and, boolean=True)
            return functools.reduce(both, links)
        return self._power(*numbers) if text == "^" else self._apply(_ARITHMETIC[text], *numbers)

    def _name(self, name: str) -> Node:
        if name in self.parameters:
            return self.parameter(name)
        if name not in BUILT_IN:
            alike = [known for known in self.parameters if known.lower() == name.lower()]
            if len(alike) == 1 and not isinstance(self.parameters[alike[0]], Variable):
                return self.parameter(alike[0])
        # R and E are far more often a forgotten radius or modulus than r and e.
        word = name if name in ("R", "E") else name.lower()
        if word in AXES:
            return self.nodes[AXES.index(word)]
        if word in _DERIVED:
            return self._read(_DERIVED[word])
        if word in _CONSTANTS:
            return self._constant(_CONSTANTS[word])
        if word in FUNCTIONS:
            raise _MisuseError(f"{name} is a function; write {word}(...)")
        if name in VARIABLES:
            raise _MisuseError(f"unknown name {shown(name)}: {VARIABLES[name]}")
        known = [*self.parameters, *filter(str.isascii, BUILT_IN)]
        raise _MisuseError(f"unknown name {shown(name)}; {suggestion(name, known)}")

    def _call(self, name: str, arguments: list[Node]) -> Node:
        if (function := FUNCTIONS.get(name.lower())) is None:
            if name in self.parameters or name in BUILT_IN:
                raise _MisuseError(f"{name} is not a function; a product needs '*'")
            raise _MisuseError(f"unknown function {shown(name)}; {suggestion(name, FUNCTIONS)}")
        if function is np.where:
            return self._where(arguments)
        numbers = [self.number(node) for node in arguments]
        if function in (np.minimum, np.maximum):
            if len(numbers) < 2:
                raise _MisuseError(f"{name} takes two or more arguments")
            return functools.reduce(functools.partial(self._apply, function), numbers)
        if len(numbers) != function.nin:
            wanted = "one argument" if function.nin == 1 else "two arguments"
            raise _MisuseError(f"{name} takes {wanted}, not {len(numbers)}")
        return self._apply(function, *numbers)

    def _where(self, arguments: list[Node]) -> Node:
        if len(arguments) != 3 or not arguments[0].boolean:
            raise _MisuseError("where takes a condition and two values, as in where(x < 0, 1, 2)")
        condition, *branches = arguments
        boolean = all(node.boolean for node in branches)
        if not boolean:
            branches = [self.number(node) for node in branches]
        if condition.value is not None and not condition.fault:
            return branches[0 if condition.value else 1]
        return self._node(np.where, (condition, *branches), None, boolean, condition.fault)

    def _power(self, base: Node, exponent: Node) -> Node:
        """Small whole powers are products, which cost a fraction of `pow`."""
        if base.value is not None or exponent.fault or exponent.value not in range(2, 17):
            return self._apply(np.power, base, exponent)
        result = base
        for bit in f"{int(exponent.value):b}"[1:]:
            result = self._apply(np.multiply, result, result)
            if bit == "1":
                result = self._apply(np.multiply, result, base)
        return result

    def _constant(self, value: float) -> Node:
        return self._node(None, (), np.float64(value), False, None)

    def _apply(self, function: Any, *arguments: Node, boolean: bool = False) -> Node:
        fault = next((node.fault for node in arguments if node.fault), None)
        values = [node.value for node in arguments]
        if any(value is None for value in values):
            return self._node(function, arguments, None, boolean, fault)
        with np.errstate(all="ignore"):
            value = function(*values)
        if not fault and (np.isnan(value) or (np.isinf(value) and np.isfinite(values).all())):
            operands = " and ".join(f"{operand:g}" for operand in values)
            outcome = "undefined (NaN)" if np.isnan(value) else "infinite or too large"
            fault = f"'{function.__name__}' of {operands} is {outcome}"
        return self._node(None, (), value, boolean, fault)

    def _node(
        self,
        function: Any,
        arguments: tuple[Node, ...],
        value: Any,
        boolean: bool,
        fault: str | None,
    ) -> Node:
        key = (function, arguments, None if value is None else value.tobytes(), fault)
        if key not in self._known:
            self.nodes.append(Node(len(self.nodes), function, arguments, value, boolean, fault))
            self._known[key] = self.nodes[-1]
        return self._known[key]


class _MisuseError(Exception):
    """A name or operation used wrongly; whoever reads the formula adds its text."""
