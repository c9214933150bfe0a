"""The numbers in a CSV file, however a spreadsheet or an instrument saved them."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from obstacle.errors import InputError
from obstacle.problem.text import UNDECODED, read_text
from obstacle.problem.values import folded, shown

type Row = tuple[int, list[str]]  # the line and its cells

MAX_MEGABYTES = 100
_MAX_VALUE = 1e100
_SAMPLE = 200
_HEIGHTS = ("height", "heights", "elevation", "z", "h", "value", "lower", "upper", "obstacle")
_NUMBER = re.compile(r"[+-]?(?:[0-9][0-9.,]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_THOUSANDS = re.compile(r"(?<=[0-9])[ '\u2019\u00a0\u202f\u2009](?=[0-9]{3}(?![0-9]))")
# Numbers with the key as their decimal mark, and perhaps the other mark between thousands.
_STYLES = {
    mark: re.compile(
        rf"[+-]?(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        r"(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


def read_rows(path: Path) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Rows of x, y, height or of x, height, and the line on which each stands."""
    # The words of a title or header are only compared with English ones.
    lines = UNDECODED.sub("?", read_text(path, "table", MAX_MEGABYTES)).split("\n")
    try:
        delimiter = _delimiter(lines)
        header, body = _split(list(_rows(lines, delimiter)))
        columns = _columns(header, body)
        values = _numbers(body, columns, delimiter)
    except _RowError as error:
        line, reason = error.args
        raise InputError(
            f"{path}, line {line}: {reason}" if line else f"{path}: {reason}"
        ) from None
    return values, np.array([line for line, _ in body])


class _RowError(Exception):
    """A line, or None for the whole table, and what is wrong with it."""


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold something, without their empty cells at the end."""
    reader = csv.reader(
        (" ".join(line.split()) if delimiter == " " else line.strip(" ") for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    line = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and (cells[0][:1] != "#" or _names(cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise _RowError(line, "a cell is too long, or its closing quote is missing") from None


def _plain(cell: str) -> str:
    return _THOUSANDS.sub("", cell.lstrip("'").replace("\u2212", "-").replace("\u2013", "-"))


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(_plain(cell))) for cell in cells)


def _delimiter(lines: list[str]) -> str:
    """The one that leaves most rows with several numbers. Commas lose ties: they may be decimal."""
    sample = [line[:1000].replace('"', "") for line in lines if line.strip(' \t;,"|')][:_SAMPLE]

    def score(delimiter: str) -> int:
        rows = [line.split(None if delimiter == " " else delimiter) for line in sample]
        if delimiter == " ":  # in "1, 2, 3" the spaces only pad
            rows = [row for row in rows if not any(cell.endswith(",") for cell in row)]
        return sum(_count_numbers([cell.strip() for cell in row]) >= 2 for row in rows)

    scores = {delimiter: score(delimiter) for delimiter in ";\t| ,"}
    return next(delimiter for delimiter, n in scores.items() if 2 * n > max(scores.values()) - 1)


def _word(cell: str) -> str:
    """The name of a column, without its unit."""
    name = re.sub(r"[(\[].*", "", cell)
    words = [folded(word) for word in re.findall(r"[^\W_]+", name)]
    return next((word for word in words if word in ("x", "y", *_HEIGHTS)), "")


def _names(cells: list[str]) -> bool:
    """Whether the row is a header that says which column is x."""
    return len(cells) > 1 and "x" in map(_word, cells) and not _count_numbers(cells)


def _split(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows of data. Titles above them are dropped."""
    first = next((i for i, (_, cells) in enumerate(rows) if _count_numbers(cells) >= 2), None)
    if first is None:
        raise _RowError(None, "it has no rows of numbers; expected the columns x, y, height")
    # Above the header even numbers are part of the title; below it, a row with one is data.
    named = [i for i, (_, cells) in enumerate(rows[: first + 20]) if _names(cells)]
    above = [i for i in named if i < first]
    if (
        above
        or (named and len(rows[first][1]) != len(rows[-1][1]))
        or (named and _titled(rows[first]))
    ):
        at = above[-1] if above else named[0]
        header, body = rows[at], rows[at + 1 :]
        while body and not _count_numbers(body[0][1]) and _is_units(body[0][1]):
            body = body[1:]
    else:
        while first and not _titled(rows[first - 1]):
            first -= 1
        body = rows[first:]
        header = rows[first - 1] if first and len(rows[first - 1][1]) > 1 else None
    # Tables joined end to end repeat their header.
    body = [row for row in body if header is None or row[1] != header[1]]
    if not body:
        raise _RowError(None, "it has no rows of numbers below its header")
    return header, body


def _titled(row: Row) -> bool:
    """Whether the row starts with words."""
    return not _count_numbers([next(filter(None, row[1]))])


def _is_units(cells: list[str]) -> bool:
    return not any(character.isdigit() for cell in cells for character in cell)


def _columns(header: Row | None, body: list[Row]) -> list[int]:
    """Where x, perhaps y, and the height stand."""
    line, titles = header or (body[0][0], [])
    words = [_word(title) for title in titles]
    used = sorted(
        {i for _, cells in body[:_SAMPLE] for i, cell in enumerate(cells) if _count_numbers([cell])}
    )
    if "x" in words:
        width = len(words)
        for number, cells in body:
            if len(cells) > width and _count_numbers(cells[width:]):
                raise _RowError(
                    number,
                    f"it has {len(cells)} cells under a header of {width}; with decimal commas, "
                    "separate the columns by semicolons",
                )
        axes = [i for axis in "xy" for i, word in enumerate(words) if word == axis]
        others = [i for i in range(width) if i not in axes and (titles[i] or i in used)]
        if len(axes) != len({words[i] for i in axes}):
            raise _RowError(line, "several columns are called x or y; keep one of each")
        if not others and len(axes) == 2:  # a profile, with y as its height
            return axes
        heights = [i for i in others if folded(titles[i]) == "height"]
        heights = heights or [i for i in others if words[i] in _HEIGHTS]
        heights = heights or [i for i in others if i in used]
        if len(heights) == 1 and (len(axes) == 2 or len(set(used) - {*axes, *heights}) == 0):
            return [*axes, *heights]
    else:
        named = [i for i in used if i < len(words) and words[i] in _HEIGHTS]
        widths = {len(cells) for _, cells in body}
        if len(used) in (2, 3) and len(named) <= 1 and "y" not in words:
            if max(widths) > max(used[-1] + 1, len(titles)):
                longest = next(number for number, cells in body if len(cells) == max(widths))
                raise _RowError(longest, "it has more cells than the other rows")
            return [i for i in used if i not in named] + named
    raise _RowError(
        line,
        "cannot tell which columns to use; give one point a row, under the header x, y, height "
        "(or x, height for an interval)",
    )


def _numbers(body: list[Row], columns: list[int], delimiter: str) -> NDArray[np.float64]:
    width = len(columns)
    cells = [row[i] if i < len(row) else "" for _, row in body for i in columns]

    def refuse(index: int, reason: str) -> _RowError:
        name = "height" if index % width == width - 1 else "xy"[index % width]
        return _RowError(body[index // width][0], f"the {name} {reason}")

    # Coordinates repeat, so each spelling is looked at once.
    plain = {cell: _plain(cell) for cell in dict.fromkeys(cells)}
    misfits: dict[str, str] = {}
    for cell, text in plain.items():
        marks = [mark for mark, style in _STYLES.items() if style.fullmatch(text)]
        if not marks or not _NUMBER.fullmatch(text):
            reason = f"{shown(cell)} is not a finite number" if cell else "is missing"
            raise refuse(cells.index(cell), reason)
        if len(marks) == 1:
            misfits.setdefault("," if marks == ["."] else ".", cell)
    if len(misfits) == 2:
        first, second = misfits.values()
        reason = f"{shown(second)} has another decimal mark than {shown(first)} before it"
        raise refuse(cells.index(second), reason)
    if not misfits:  # every mark has three digits after it
        for cell in plain:
            if "," in cell or ("." in cell and delimiter == ";"):
                reason = "may have a decimal mark or a thousands separator"
                fix = "save the table without separators, or with another number of decimals"
                raise refuse(cells.index(cell), f"{shown(cell)} {reason}; {fix}")
    marks_to_python = str.maketrans({".": None, ",": "."} if "." in misfits else {",": None})
    numbers = {cell: float(text.translate(marks_to_python)) for cell, text in plain.items()}
    values = np.array([numbers[cell] for cell in cells])
    for index in np.flatnonzero(np.abs(values) > _MAX_VALUE):
        raise refuse(int(index), f"{shown(cells[index])} is too large")
    return values.reshape(-1, width)
