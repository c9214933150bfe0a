"""The keywords of an Abaqus input file, with its included files put in their place."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from obstacle.errors import InputError
from obstacle.mesh.files.source import check_size, decode, read_bytes

_MOST_INCLUDES = 1000
_COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", re.MULTILINE)
_INCLUDE = re.compile(r"^[ \t]*\*include\s*,.*", re.MULTILINE | re.IGNORECASE)
# A line that ends in a comma goes on, if what follows is another parameter.
_KEYWORD = re.compile(r"^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*.*)", re.MULTILINE)


@dataclass(frozen=True)
class Keyword:
    name: str  # in upper case, without spaces, like the keys of `options`
    options: dict[str, str]
    body: str

    def rows(self) -> Iterator[list[str]]:
        return (fields(line) for line in self.body.splitlines() if line.strip(" \t,"))


def fields(line: str) -> list[str]:
    if '"' in line:
        return [field.replace('"', "").strip() for field in re.findall(r'(?:"[^"]*"|[^,])+', line)]
    return [field.strip() for field in line.rstrip(" \t,").split(",")]


def read_deck(data: bytes, folder: Path) -> list[Keyword]:
    opened, size = 0, len(data)

    def load(name: str) -> str:
        nonlocal opened, size
        included = read_bytes(folder / name.replace("\\", "/"), f"its included file {name}")
        opened, size = opened + 1, size + len(included)
        check_size(size, "with its included files it")
        if opened > _MOST_INCLUDES:
            raise InputError(
                f"it includes more than {_MOST_INCLUDES} files; does {name} include itself?"
            )
        return _clean(included)

    text, count = _clean(data), 1
    while count:
        text, count = _INCLUDE.subn(lambda line: load(_keyword(line[0], "").options["INPUT"]), text)
    parts = _KEYWORD.split(text)
    deck = []
    for line, body in zip(parts[1::2], parts[2::2], strict=True):
        keyword = _keyword(line, body)
        if keyword.name in ("NODE", "ELEMENT") and "INPUT" in keyword.options:
            keyword = _keyword(line, load(keyword.options["INPUT"]))
        deck.append(keyword)
    return deck


def _clean(data: bytes) -> str:
    return _COMMENT.sub("", decode(data).replace("\r\n", "\n").replace("\r", "\n"))


def _keyword(line: str, body: str) -> Keyword:
    name, *options = fields(line) or [""]
    pairs = (option.partition("=") for option in options)
    return Keyword(_word(name), {_word(key): value.strip() for key, _, value in pairs}, body)


def _word(text: str) -> str:
    return "".join(text.split()).upper()
