"""The grammar of formulas: from text to instructions for a stack, in postfix order."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from typing import NamedTuple, NoReturn

from obstacle.errors import InputError
from obstacle.problem.values import INVISIBLE, shown

MAX_LENGTH = 10_000
MAX_NESTING = 50
KEYWORDS = ("and", "or", "not")
NAME = re.compile(r"[^\W\d]\w*")

_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<symbol>\*\*|[<>=!]=|\S)"
)
# What word processors and typeset sources put in place of the ASCII signs.
_TYPESET = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u22c5": "*"}
    | {"≤": "<=", "≥": ">=", "≠": "!=", "²": "^2 ", "³": "^3 "}
)
_SYNONYMS = {"**": "^", "=": "=="}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_NOT, _COMPARE, _SIGN = 3, 4, 7
_PRECEDENCE = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "^": 8} | dict.fromkeys(
    _COMPARISONS, _COMPARE
)
_HINTS = {
    ",": "decimals take a point, as in 0.5",
    "&": "write 'and'",
    "|": "write 'or', or abs(...)",
    "!": "write 'not'",
    "%": "write mod(a, b)",
    "?": "write where(condition, a, b)",
    "if": "write where(condition, a, b)",
    "[": "use round brackets, and x, y, z for the coordinates",
    ".": "functions take no prefix such as 'np.'",
    ")": "it closes no bracket",
}


class Instruction(NamedTuple):
    """Push a `number` or a `name`, or replace the top `operands` values by their result."""

    kind: str  # number, name, call, operator, or compare with its signs joined by spaces
    text: str
    operands: int = 0


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


@functools.lru_cache(maxsize=256)
def parse(text: str) -> tuple[Instruction, ...]:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    if not text.strip():
        raise InputError("the formula is empty")
    parser = _Parser(text)
    parser.expression(0)
    if parser.next.kind != "end":
        parser.unexpected()
    return tuple(parser.instructions)


def _tokens(text: str) -> list[_Token]:
    tokens = []
    plain = unicodedata.normalize("NFC", INVISIBLE.sub("", text)).translate(_TYPESET)
    for found in _TOKEN.finditer(plain):
        kind, word = str(found.lastgroup), found.group()
        if word.lower() in KEYWORDS:
            kind, word = "symbol", word.lower()
        tokens.append(_Token(kind, _SYNONYMS.get(word, word), found.start() + 1))
    return [*tokens, _Token("end", "", len(text) + 1)]


class _Parser:
    """Precedence climbing, with Python's precedences."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.pending = _tokens(text)[::-1]
        self.instructions: list[Instruction] = []
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.pending[-1]

    def take(self, *symbols: str) -> str | None:
        return self.pending.pop().text if self.next.text in symbols else None

    def emit(self, kind: str, text: str, count: int = 0) -> None:
        self.instructions.append(Instruction(kind, text, count))

    def fail(self, reason: str) -> NoReturn:
        raise InputError(f"bad formula {shown(self.text)}: {reason}")

    def unexpected(self) -> NoReturn:
        kind, word, column = self.next
        if kind == "end":
            self.fail("it ends where a value should follow")
        product = kind != "symbol" or word == "("
        hint = _HINTS.get(word, "a product needs '*'" if product else "")
        self.fail(f"unexpected {shown(word)} at character {column}" + (hint and f"; {hint}"))

    def expression(self, floor: int) -> None:
        """Read a value and the operators after it that bind more tightly than `floor`."""
        if self.depth > MAX_NESTING:
            self.fail(f"it is nested more than {MAX_NESTING} deep")
        self.depth += 1
        self.operand()
        while (precedence := _PRECEDENCE.get(self.next.text, 0)) > floor:
            if precedence == _COMPARE:
                signs = []
                while sign := self.take(*_COMPARISONS):
                    signs.append(sign)
                    self.expression(_COMPARE)
                self.emit("compare", " ".join(signs), len(signs) + 1)
            else:
                sign = self.pending.pop().text
                self.expression(_SIGN if sign == "^" else precedence)
                self.emit("operator", sign, 2)
        self.depth -= 1

    def operand(self) -> None:
        kind, word, _ = self.next
        if self.take("not"):
            self.expression(_NOT)
            self.emit("operator", "not", 1)
        elif self.take("+", "-"):
            self.expression(_SIGN)
            if word == "-":
                self.emit("operator", "neg", 1)
        elif self.take("("):
            self.expression(0)
            self.close()
        elif kind == "number":
            if math.isinf(float(word)):
                self.fail(f"the number {shown(word)} is too large")
            self.emit(kind, self.pending.pop().text)
        elif kind == "name":
            self.pending.pop()
            if self.take("("):
                self.emit("call", word, self.arguments())
            else:
                self.emit(kind, word)
        elif word in (",", ")"):
            self.fail(f"a value is missing before {word!r} at character {self.next.column}")
        else:
            self.unexpected()

    def arguments(self) -> int:
        count = 0
        while count == 0 or self.take(","):
            self.expression(0)
            count += 1
        self.close()
        return count

    def close(self) -> None:
        if self.next.kind == "end":
            self.fail("a ')' is missing")
        if not self.take(")"):
            self.unexpected()
