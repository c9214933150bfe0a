"""Formulas as functions of position. Their text is parsed, and never run by Python."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from obstacle.errors import InputError
from obstacle.problem.graph import AXES, BUILT_IN, JUMPING, VARIABLES, Graph, Node, Variable
from obstacle.problem.syntax import KEYWORDS, NAME, parse
from obstacle.problem.values import INVISIBLE, about, as_number, shown

type Parameters = Mapping[str, float | str]

MAX_PARAMETERS = 1000
_BLOCK = 8192  # points at a time, so that intermediate values stay in the cache


class Constant(float):
    """The value of a formula without position, which keeps its text for other parameters."""

    text: str

    def __new__(cls, value: float, text: str) -> Self:
        self = super().__new__(cls, value)
        self.text = text
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Constant, (float(self), self.text)


class _Step(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[int, ...]
    result: int
    last_uses: tuple[int, ...]


class Formula:
    """A function of points x with shape (3, n): n floats, or n booleans for a `condition`.

    Where it is undefined it gives NaN or infinity. Formulas are equal when their text and the
    parameters that they use are. `value` is None unless the formula is a constant. Its
    `variables`, such as u, take their n values as keywords.
    """

    def __init__(
        self, text: str, parameters: Parameters | None = None, condition: bool = False
    ) -> None:
        graph = Graph(parameters or {}, rounded=condition)
        root = graph.formula(text)
        if not condition:
            root = graph.number(root)
        elif not root.boolean:
            raise InputError(f"{shown(text)} is a number, not a condition such as 'x < 0'")
        self.text = text
        self.condition = condition
        self.parameters = {name: graph.parameters[name] for name in sorted(graph.used)}
        self.value = None if root.value is None else float(root.value)
        self._root = root.index
        self._slots = {
            name: node.index
            for name, node in graph.used.items()
            if isinstance(graph.parameters[name], Variable)
        }
        self.variables = frozenset(self._slots)
        self._constants = [node.value for node in graph.nodes[len(AXES) :]]
        self._steps = _schedule(graph.nodes, root)
        inputs = {root.index, *(index for step in self._steps for index in step.arguments)}
        self.uses_position = min(inputs) < len(AXES)
        self.may_jump = any(
            graph.nodes[step.result].boolean or step.function in JUMPING for step in self._steps
        )

    def __call__(self, x: ArrayLike, **variables: NDArray[np.float64]) -> NDArray[Any]:
        points = coordinates(x)
        result = np.empty(points.shape[1], dtype=bool if self.condition else np.float64)
        with np.errstate(all="ignore"):
            for start in range(0, len(result), _BLOCK):
                block = slice(start, start + _BLOCK)
                values = [*map(np.ascontiguousarray, points[:, block]), *self._constants]
                for name, index in self._slots.items():
                    values[index] = variables[name][block]
                for function, arguments, target, last_uses in self._steps:
                    values[target] = function(*[values[i] for i in arguments])
                    for i in last_uses:
                        values[i] = None
                result[block] = values[self._root]
        return result

    def interpreted[T](
        self, axis: Callable[[int], T], constant: Callable[[Any], T], apply: Callable[..., T]
    ) -> T:
        """The value of a formula without variables in another arithmetic.

        `apply` takes one of NumPy's functions or a comparison of `operator`, and its arguments.
        """
        values = {k: axis(k) for k in range(len(AXES))}
        for k, number in enumerate(self._constants, len(AXES)):
            if number is not None:
                values[k] = constant(number)
        for function, arguments, target, _ in self._steps:
            values[target] = apply(function, *[values[i] for i in arguments])
        return values[self._root]

    def _identity(self) -> tuple[object, ...]:
        return self.text, tuple(self.parameters.items()), self.condition

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, self.parameters, self.condition)

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"


def coordinates(x: ArrayLike) -> NDArray[np.float64]:
    """Points as an array (3, n); axes that are left out are zero."""
    points = np.asarray(x, dtype=np.float64)
    if points.ndim != 2 or len(points) > 3:
        raise ValueError(f"points must have shape (3, n), not {points.shape}")
    return points if len(points) == 3 else np.pad(points, ((0, 3 - len(points)), (0, 0)))


def _schedule(nodes: list[Node], root: Node) -> list[_Step]:
    """The operations that `root` needs, each with the values that nothing needs after it."""
    needed = {root.index}
    steps = []
    for node in reversed(nodes):
        if node.index in needed and node.function is not None:
            arguments = tuple(argument.index for argument in node.arguments)
            steps.append(_Step(node.function, arguments, node.index, (*set(arguments) - needed,)))
            needed.update(arguments)
    return steps[::-1]


def checked_parameters(given: object) -> dict[str, float | str]:
    """Numbers and formula texts by name, each known to have a meaning."""
    if not isinstance(given, Mapping):
        raise InputError(f"expected names with their values, not {shown(given)}")
    if len(given) > MAX_PARAMETERS:
        raise InputError(f"there are {len(given):,}; the limit is {MAX_PARAMETERS:,}")
    parameters: dict[str, float | str] = {}
    for key, value in given.items():
        name = unicodedata.normalize("NFC", INVISIBLE.sub("", str(key)))
        with about(name):
            if not NAME.fullmatch(name):
                raise InputError("a name has only letters, digits and '_', and no digit first")
            if name in BUILT_IN or name.lower() in KEYWORDS:
                raise InputError(f"{name!r} already has a meaning in formulas; choose another name")
            if (number := as_number(value)) is not None:
                parameters[name] = number
            elif isinstance(value, str):
                parse(value)
                parameters[name] = value
            else:
                raise InputError(f"expected a number or a formula, not {shown(value)}")
    graph = Graph({**{name: Variable(name) for name in VARIABLES}, **parameters})
    for name in parameters:
        try:
            graph.parameter(name)
        except InputError:
            with about(graph.culprit):
                raise
    return parameters
