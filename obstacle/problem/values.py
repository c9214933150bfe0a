"""Single values as people type them, and errors that know which key they are about."""

from __future__ import annotations

import difflib
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from obstacle.errors import InputError

type Key = tuple[str | int, ...]

# Marks that come along with pasted text. In the names of files and groups they may be meant.
INVISIBLE = re.compile("[\u200b-\u200f\u2060]")
_SPELLINGS = {
    "centre": "center",
    "disc": "disk",
    "discretization": "discretisation",
    "hex": "hexahedron",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
}


class FieldError(InputError):
    """A wrong value with the path of its key, from which the file's reader finds the line."""

    def __init__(self, reason: str, key: Key = ()) -> None:
        super().__init__(f"{'.'.join(map(str, key))}: {reason}" if key else reason)
        self.reason = reason
        self.key = key


@contextmanager
def about(*key: str | int) -> Iterator[None]:
    """Put `key` in front of the key of any input error raised inside."""
    try:
        yield
    except FieldError as error:
        raise FieldError(error.reason, key + error.key) from None
    except InputError as error:
        raise FieldError(str(error), key) from None


def shown(value: object) -> str:
    """A value for a message: on one line, and short."""
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge number"
    try:
        text = " ".join(repr(value).splitlines())
    except ValueError:  # Python refuses to print integers of thousands of digits
        return "a huge value"
    return text if len(text) <= 80 else f"{text[:70]}...{text[-5:]}"


def folded(word: str) -> str:
    """A key or choice without its case, accents and separators."""
    letters = unicodedata.normalize("NFKD", word).casefold()
    plain = re.sub(r"[\s_\-\u0300-\u036f\u200b-\u2015\u2060]", "", letters)
    return _SPELLINGS.get(plain, plain)


def match(word: object, known: Iterable[str]) -> str | None:
    """The known word that `word` is a spelling of."""
    if not isinstance(word, str):
        return None
    wanted = folded(word)
    return next((name for name in known if folded(name) == wanted), None)


def suggestion(word: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    names = list(known)
    by_spelling = {folded(name): name for name in names}
    text = word[:100] if isinstance(word, str) else ""
    if nearest := difflib.get_close_matches(folded(text), by_spelling, n=1):
        return f"did you mean {by_spelling[nearest[0]]!r}?"
    return f"choose from {', '.join(names[:40])}" if names else "there are none"


def choice(value: object, known: Iterable[str]) -> str:
    names = list(known)
    if (name := match(value, names)) is None:
        raise InputError(f"unknown choice {shown(value)}; {suggestion(value, names)}")
    return name


def as_number(value: object) -> float | None:
    """The number that `value` is, quoted or not, or None where it is something else."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
        return None
    value = INVISIBLE.sub("", value).replace("\u2212", "-") if isinstance(value, str) else value
    try:
        number = float(value)
    except ValueError:
        return None
    except OverflowError:
        raise InputError("the number is too large") from None
    if math.isnan(number):
        raise InputError("the value is NaN, not a number")
    if math.isinf(number) and isinstance(value, str) and "inf" not in value.lower():
        raise InputError(f"the number {shown(value)} is too large")
    return number


def whole(value: object, least: int, most: int) -> int:
    number = as_number(value)
    if number is None or not least <= number <= most or number != int(number):
        raise InputError(f"expected a whole number from {least} to {most:,}, not {shown(value)}")
    return int(number)


def truth(value: object) -> bool:
    if isinstance(value, bool | np.bool_ | int) and value in (0, 1):
        return bool(value)
    if word := match(value, ["true", "yes", "on", "false", "no", "off"]):
        return word in ("true", "yes", "on")
    raise InputError(f"expected true or false, not {shown(value)}")


def as_list(value: object) -> list[object] | None:
    """The items of a list, tuple or array, or None for a single value."""
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim):
        return list(value)
    return None
