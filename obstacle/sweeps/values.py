"""The values of a varied key: lists and ranges as typed, and iterables from Python."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from itertools import islice
from numbers import Integral, Real
from typing import Any

from obstacle.errors import InputError
from obstacle.problem import parse_override
from obstacle.problem.values import about, shown

MAX_RUNS = 10_000

_NUMBER = r"\s*([+-]?(?:[0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})(?:[eE][+-]?[0-9]{1,2})?)\s*"
_STEPPED = re.compile(rf"{_NUMBER}:{_NUMBER}(?::{_NUMBER})?")
_SPACED = re.compile(rf"(lin|geom)space\s*\({_NUMBER},{_NUMBER},\s*([0-9]{{1,9}})\s*\)", re.I)
# A quote inside a word, as in o'clock.msh, opens no string.
_TOKEN = re.compile(r"""(?<!\w)(?:"(?:\\.|[^"\\])*"|'[^']*')|.""", re.DOTALL)


def parse_vary(text: str) -> tuple[str, list[object]]:
    """KEY=A,B,C as a key and its values. An item is a value as for --set, or a range."""
    key, _, items = (part.strip() for part in text.partition("="))
    if not (key and items):
        raise InputError(f"expected KEY=A,B,C, such as mesh.refine=2,3,4, not {shown(text)}")
    with about(key):
        return key, checked(value for item in _items(items) for value in _expanded(item))


def checked(values: object) -> list[Any]:
    """The values as a list of what JSON can hold, each of them once."""
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"expected a list of values, not {shown(values)}")
    plain = [_plain(value) for value in islice(values, MAX_RUNS + 1)]
    if not plain:
        raise InputError("there are no values")
    if len(plain) > MAX_RUNS:
        raise InputError(f"there are too many values; a sweep has at most {MAX_RUNS:,} runs")
    seen = set()
    for value in plain:
        if identity(value) in seen:
            raise InputError(f"the value {shown(value)} is given twice")
        seen.add(identity(value))
    return plain


def identity(value: Any) -> Any:
    """A hashable form of a value, in which 2 and 2.0 are the same."""
    if isinstance(value, dict):
        return frozenset((key, identity(item)) for key, item in value.items())
    return tuple(map(identity, value)) if isinstance(value, list) else value


def are_numbers(values: Iterable[object]) -> bool:
    return all(type(value) in (int, float) for value in values)


def label(values: Mapping[str, object]) -> str:
    """Some keys with their values, for people."""
    return ", ".join(f"{key} = {value}" for key, value in values.items())


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Real | Decimal):
        try:
            number = float(value)
        except OverflowError:
            raise InputError("a number is too large") from None
        if not math.isfinite(number):
            return str(number)
        return int(value) if isinstance(value, Integral) else number
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    raise InputError(f"a value is a number, text, a list or a dict, not {shown(value)}")


def _items(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    items, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in "([{") - (token in ")]}")
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    if depth:
        raise InputError(f"the brackets in {shown(text)} do not match")
    if not all(item.strip() for item in items):
        raise InputError(f"a value is missing next to a comma in {shown(text)}")
    return [item.strip() for item in items]


def _expanded(item: str) -> Iterator[object]:
    if found := _STEPPED.fullmatch(item):
        yield from _stepped(*(Decimal(part) for part in found.groups("1")))
    elif found := _SPACED.fullmatch(item):
        yield from _spaced(found[1].lower(), float(found[2]), float(found[3]), int(found[4]))
    else:
        yield parse_override(f"value={item}")[1]


def _stepped(first: Decimal, last: Decimal, step: Decimal) -> Iterator[float]:
    """In decimal arithmetic, so that 0.1:0.3:0.1 ends at 0.3."""
    # This also catches MATLAB's FIRST:STEP:LAST, which would otherwise give a single value.
    if step == 0 or (first != last and (last - first) / step < 1):
        raise InputError(
            f"a step of {step} does not lead from {first} to {last}; write FIRST:LAST:STEP,"
            " or linspace(FIRST, LAST, COUNT)"
        )
    kind = int if all(part == int(part) for part in (first, step)) else float
    return (kind(first + k * step) for k in range(int((last - first) / step) + 1))


def _spaced(kind: str, first: float, last: float, count: int) -> Iterator[float]:
    if count < 2:
        raise InputError(f"{kind}space needs a count of at least 2")
    if kind == "geom" and not first * last > 0:
        raise InputError("geomspace needs two ends of the same sign, and neither may be zero")
    for k in range(count):
        t = k / (count - 1)
        value = first * (1 - t) + last * t if kind == "lin" else first * (last / first) ** t
        # Rounded, so that the table reads 0.3 and 0, and a longer range finds the same values.
        noise = kind == "lin" and abs(value) < 1e-15 * abs(last - first)
        yield first if k == 0 else last if t == 1 else 0.0 if noise else float(f"{value:.14g}")
