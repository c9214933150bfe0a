"""TOML as people type it, and the line on which each key stands.

`tomllib` reads valid TOML as it is. In other text, slips that have one possible meaning are first
rewritten, line for line: missing or typographic quotes, accents and spaces in keys, Windows paths,
numbers such as `.5`.
"""

from __future__ import annotations

import json
import math
import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

from obstacle.errors import InputError
from obstacle.problem.text import UNDECODED
from obstacle.problem.values import INVISIBLE, Key, folded, shown

_MAX_DEPTH = 10
_PATHS = ("file", "tags", "table", "result")
_CURLY = "\u201c\u201d\u201e\u2018\u2019\u00ab\u00bb"
_QUOTES = "\"'" + _CURLY
_TOKEN = re.compile(
    r'"""(?:[^\\]|\\.)*?(?:"{3,5}|\\?\Z)' + r"|'''.*?(?:'{3,5}|\Z)"
    r"""|"(?:[^"\\\n]|\\[^\n])*+"|'[^'\n]*+'"""
    r'|[\u201c\u201d\u201e\u00ab"][^\u201c\u201d\u00bb"\n]*+[\u201c\u201d\u00bb"]'
    r"|[\u2018\u2019][^\u2018\u2019\n]*+[\u2018\u2019]"
    rf"|#[^\n]*|[\[\]{{}},=\n]|[{_QUOTES}][^\n]*|[^\[\]{{}},=\n#{_QUOTES}]+",
    re.DOTALL,
)


class LineError(InputError):
    def __init__(self, reason: str, line: int = 0) -> None:
        super().__init__(reason)
        self.line = line


class Document:
    """The `content` of a TOML text."""

    def __init__(self, text: str) -> None:
        self._text = text
        # A key with many thousands of dots would take tomllib minutes; `_key` refuses it.
        if all(line.count(".") < 2000 for line in text.split("\n")):
            with suppress(ValueError, RecursionError):
                self.content = tomllib.loads(text, parse_float=_float)
                if _is_as_meant(self.content):
                    return
        try:
            self.content = tomllib.loads("".join(statement for _, statement in self._statements))
        except (ValueError, RecursionError) as error:
            if isinstance(error, LineError):
                raise
            raise self._syntax_error(str(error), text.split("\n")) from None

    @cached_property
    def _statements(self) -> list[tuple[int, str]]:
        return [(line, _mended(tokens, line)) for line, tokens in _statements(self._text)]

    def line(self, key: Key) -> int | None:
        """The line that sets `key`, or else the nearest table above it."""
        wanted = [folded(str(part)) for part in key]
        best, best_depth = None, 0
        for line, path in self._paths():
            if path[:1] == wanted[:1] and wanted[1:2] == ["0"] and not "".join(path[1:2]).isdigit():
                path.insert(1, "0")  # a single [table] in place of [[tables]]
            depth = 0
            while depth < min(len(path), len(wanted)) and path[depth] == wanted[depth]:
                depth += 1
            if depth > best_depth or path == wanted:
                best, best_depth = line, depth
        return best

    def _paths(self) -> Iterator[tuple[int, list[str]]]:
        table: list[str] = []
        entries: Counter[tuple[str, ...]] = Counter()
        for line, statement in self._statements:
            for path in _leaves(tomllib.loads(statement)):
                if not statement.startswith("["):
                    yield line, table + path
                    continue
                name = tuple(path[:1])
                if statement.startswith("[["):
                    entries[name] += 1
                    path = path[:-1]
                table = [*name, str(entries[name] - 1), *path[1:]] if entries[name] else path
                yield line, [*table]

    def _syntax_error(self, message: str, lines: list[str]) -> LineError:
        found = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", message)
        if found is None:
            return LineError("a number or key is too long to read")
        reason, line = message[: found.start()], min(int(found[1] or len(lines)), len(lines))
        if "overwrite" in reason or "twice" in reason or "Duplicate" in reason:
            reason = "this is given twice"
        elif "Expected '='" in reason:
            reason = "expected key = value, or a comment that starts with #"
        elif "Illegal character '\\n'" in reason or "Unterminated" in reason:
            reason = "a closing quote is missing"
        else:
            reason = f"not valid TOML ({reason[0].lower()}{reason[1:]})"
        return LineError(f"{shown(lines[line - 1].strip())}: {reason}", line)


def _float(text: str) -> float | str:
    """1e999 must not pass for infinity."""
    return text if math.isinf(float(text)) and "inf" not in text else float(text)


def _is_as_meant(value: Any, key: str = "", depth: int = 0) -> bool:
    """A date is arithmetic here, and in "meshes\\new.msh" nobody means a new line."""
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else [(key, item) for item in value]
        twins = not depth and len({*map(folded, value)}) < len(value)  # [[Boundary]], [[boundary]]
        return (
            not twins
            and depth <= _MAX_DEPTH
            and all(_is_as_meant(v, k, depth + 1) for k, v in items)
        )
    if isinstance(value, str):
        slip = folded(key) in _PATHS and re.search("[\b\t\n\f\r]", value)
        return not (slip or UNDECODED.search(key + value))
    return isinstance(value, int | float) and not UNDECODED.search(key)


def _leaves(value: Any) -> Iterator[list[str]]:
    if isinstance(value, list) and all(isinstance(item, Mapping) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        for key, item in value.items():
            for path in list(_leaves(item)) or [[]]:
                yield [folded(str(key)), *path]


def _statements(text: str) -> Iterator[tuple[int, list[str]]]:
    """The tokens of each header or assignment, without comments, and its first line."""
    tokens: list[str] = []
    first = line = 1
    depth = 0
    for token in _TOKEN.findall(text + "\n"):
        token = token if token[0] in _QUOTES else INVISIBLE.sub("", token)
        if token[:1] in "#" or (token != "\n" and token.isspace()):
            continue
        if UNDECODED.search(token):
            reason = "has a letter in an unknown code page; save the file as UTF-8"
            raise LineError(
                f"{shown(UNDECODED.sub('?', token.strip().strip(_QUOTES)))} {reason}", line
            )
        tokens.append(token)
        line += token.count("\n")
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if depth > _MAX_DEPTH:
            raise LineError(f"brackets are nested more than {_MAX_DEPTH} deep", line)
        if token == "\n" and depth <= 0:
            yield first, tokens
            tokens, first, depth = [], line, 0
    if tokens:
        raise LineError("a bracket or quote that opens here is never closed", first)


def _mended(tokens: list[str], line: int) -> str:
    header = tokens[0] == "["
    if header:  # [[Boundary]] and [[boundary]] are entries of one list
        tokens = [
            re.sub(r"^[\s\w]+", lambda name: name[0].lower(), token) for token in tokens[:3]
        ] + tokens[3:]
    if not header and "=" in tokens:
        start = tokens.index("=") + 1
        if tokens[start][0] not in "[{\n" + _QUOTES:  # unquoted text runs to the end of the line
            tokens = [*tokens[:start], "".join(tokens[start:-1]), "\n"]
    # Brackets and braces may span lines; the statement moves to its first, and keeps its height.
    breaks = tokens.count("\n")
    tokens = [*(token for token in tokens if token != "\n"), "\n" * breaks]
    parts: list[str] = []
    words: list[str] = []
    key = ""
    for token, following in zip(tokens, [*tokens[1:], ""], strict=True):
        if token[0] not in "[]{},=\n":
            words.append(token)
            continue
        if words and (header or token == "="):
            parts.append(_key(words, line))
            key = folded(words[-1].strip(_QUOTES).rpartition(".")[2])
        else:
            parts += [_value(word, is_path=key in _PATHS) for word in words]
        words = []
        if (token, following) != (",", "}"):
            parts.append(token)
    return "".join(parts)


def _key(words: list[str], line: int) -> str:
    if sum(word.count(".") for word in words if word[0] not in _QUOTES) > _MAX_DEPTH:
        raise LineError(f"keys are nested more than {_MAX_DEPTH} deep", line)
    return "".join(
        _string(word, is_path=False)
        if word[0] in _QUOTES
        else ".".join(name.strip() and _quoted(name.strip()) for name in word.split("."))
        for word in words
    )


def _value(word: str, is_path: bool) -> str:
    # The space keeps two numbers that lack their comma from running into one.
    return " " + (_string(word, is_path) if word[0] in _QUOTES else _bare_value(word.strip()))


def _string(token: str, is_path: bool) -> str:
    if len(token) < 2 or token[-1] not in _QUOTES or token.startswith(('"""', "'")):
        return token
    if token[0] in _CURLY or token[-1] in _CURLY:
        return _quoted(token[1:-1])
    # In "meshes\new.msh" nobody means a new line.
    if is_path and "\\" in re.sub(r"\\(\\|\"|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})", "", token):
        return _quoted(token[1:-1])
    return token


def _bare_value(text: str) -> str:
    try:
        value = tomllib.loads(f"value = {text}", parse_float=_float)["value"]
    except ValueError:
        return _quoted(text)
    return text if isinstance(value, int | float) else _quoted(text)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
