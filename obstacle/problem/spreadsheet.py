"""The numbers in a CSV file, however a spreadsheet or an instrument saved them."""

from __future__ import annotations

import csv
import itertools
import re
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from operator import methodcaller
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from obstacle.errors import InputError
from obstacle.problem.text import UNDECODED, read_text
from obstacle.problem.values import folded, shown

type Row = tuple[int, list[str]]  # the line and its cells
type Numbers = tuple[NDArray[np.float64], NDArray[np.int64]]

MAX_MEGABYTES = 100
_MAX_VALUE = 1e100
_SAMPLE = 200
_AXES = np.array([True, True, False])  # a huge height stands for no data
_HEIGHTS = ("height", "heights", "elevation", "z", "h", "value", "lower", "upper", "obstacle")
_COUNTERS = ("id", "index", "no", "nr", "point")
# A cell such as #DIV/0!, #N/A or #### is a spreadsheet's error, and its row must not vanish.
_ERROR_CELL = re.compile(r"#(?:\S+[!?]|[^\sa-z0-9]+)")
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


def read_rows(path: Path, missing: str | None = None) -> Numbers:
    """Rows of x, y, height or of x, height, and the line on which each stands."""
    with _lines(path) as (lines, delimiter):
        rows = _rows(lines, delimiter)
        top = list(itertools.islice(rows, 2 * _SAMPLE))
        if len(top) == 2 * _SAMPLE and (clean := _read_clean(lines, top, delimiter)):
            return clean
        header, body = _split([*top, *rows])
        values = _numbers(body, _columns(header, body), delimiter, missing)
    return values, np.array([line for line, _ in body])


def read_matrix(path: Path) -> NDArray[np.float64]:
    with _lines(path) as (lines, delimiter):
        lines = [line.strip().rstrip(delimiter) for line in lines if line.strip(" \t;,")]
        cells = methodcaller("split", delimiter.strip() or None)
        while lines and lines[0][:1].isalpha() and len(cells(lines[0])) != len(cells(lines[-1])):
            del lines[0]  # a title
        if delimiter != "," and not any("." in line for line in lines):
            lines = [line.replace(",", ".") for line in lines]
        try:
            return np.loadtxt(lines or ["?"], delimiter=delimiter.strip() or None, quotechar='"')
        except ValueError as error:
            reason = str(error).partition("; use")[0]
            raise _RowError(
                None, f"with corners it must be a matrix of numbers: {reason}"
            ) from None


@contextmanager
def _lines(path: Path) -> Iterator[tuple[list[str], str]]:
    # The words of a title or header are only compared with English ones.
    lines = UNDECODED.sub("?", read_text(path, "table", MAX_MEGABYTES)).split("\n")
    try:
        yield lines, _delimiter(lines)
    except _RowError as error:
        line, reason = error.args
        raise InputError(f"{path}{f', line {line}' if line else ''}: {reason}") from None


def _read_clean(lines: list[str], top: list[Row], delimiter: str) -> Numbers | None:
    """A long table by NumPy, if below its header there are only full rows of plain numbers."""
    header, body = _split(top)
    columns = _columns(header, body)
    first, cells = body[0]
    text = "\n".join(lines[first - 1 :]).rstrip()
    mark = "," if delimiter != "," and "," in text else "."
    if mark == "," or delimiter == ";":
        settled = re.search(rf"[{mark}](?![0-9]{{3}}(?![0-9]))", text)
        if mark in text and (not settled or (mark == "," and "." in text)):
            return None
    data = text.replace(mark, ".").split("\n")
    try:
        values = np.loadtxt(data, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
    except ValueError:
        return None
    full = values.shape == (len(data), len(cells)) and max(columns) < len(cells)
    if not full or not (np.abs(values[:, columns]) <= _MAX_VALUE).all():
        return None
    return values[:, columns], first + np.arange(len(data))


class _RowError(Exception):
    """A line, or None for the whole table, and what is wrong with it."""


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold something, without their empty cells at the end."""
    if delimiter == " ":  # a unit in brackets belongs to the name before it
        lines = [re.sub(r" (?=[(\[])", "", " ".join(line.split())) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells[:1] == ["#"] and delimiter != " " and _names(cells):
                cells[0] = ""  # the title of the row numbers
            if cells and _is_comment(cells):  # NumPy writes its header as a comment
                cells = cells[1:] if cells[0] == "#" else cells
                cells = cells if _names(cells) and all(map(_word, cells)) else []
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise _RowError(line, "a cell is too long, or its closing quote is missing") from None


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not (len(cells) > 1 and _ERROR_CELL.fullmatch(cells[0]))


def _plain(cell: str) -> str:
    return _THOUSANDS.sub("", cell.lstrip("'").replace("\u2212", "-").replace("\u2013", "-"))


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(_plain(cell))) for cell in cells)


def _delimiter(lines: list[str]) -> str:
    """The one that leaves most rows with several numbers. Commas lose ties: they may be decimal."""
    filled = (line[:1000].replace('"', "") for line in lines if line.strip(' \t;,"|'))
    sample = list(itertools.islice(filled, _SAMPLE))

    def score(delimiter: str) -> int:
        rows = [line.split(None if delimiter == " " else delimiter) for line in sample]
        if delimiter == " ":  # in "1, 2, 3" the spaces only pad
            rows = [row for row in rows if not any(cell.endswith(",") for cell in row)]
        return sum(_count_numbers([cell.strip() for cell in row]) >= 2 for row in rows)

    scores = {delimiter: score(delimiter) for delimiter in ";\t| ,"}
    return next(delimiter for delimiter, n in scores.items() if 2 * n > max(scores.values()) - 1)


def _words(cell: str) -> list[str]:
    """The words of a column's title, without a unit in brackets."""
    return [folded(word) for word in re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", cell))]


def _word(cell: str) -> str:
    """What a column holds, as far as its title says."""
    words = _words(cell)
    return next((word for word in ("x", "y", *_HEIGHTS, *_COUNTERS) if word in words), "")


def _names(cells: list[str]) -> bool:
    """Whether the row is a header that says which column is x."""
    return len(cells) > 1 and "x" in map(_word, cells) and not _count_numbers(cells)


def _split(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows of data. Titles above them are dropped."""
    sample = [cells for _, cells in rows[:_SAMPLE]]
    counts = [_count_numbers(cells) for cells in sample]
    if max(counts, default=0) < 2:
        raise _RowError(None, "it has no rows of numbers; expected the columns x, y, height")
    if named := [i for i, cells in enumerate(sample) if _names(cells)]:
        # Above the header even numbers are part of the title; below it may stand a row of units.
        first = next((i for i in range(named[0], len(sample)) if counts[i]), len(sample))
        header: Row | None = rows[max(i for i in named if i < first)]
    else:
        first = counts.index(statistics.mode(count for count in counts if count > 1))
        # A first row with a slip in it must be refused, not taken for a title.
        while first and _looks_like(sample[first - 1], sample[first]):
            first -= 1
        header = rows[first - 1] if first and len(sample[first - 1]) >= counts[first] else None
    # Tables joined end to end repeat their header.
    body = [row for row in rows[first:] if header is None or row[1] != header[1]]
    if not body:
        raise _RowError(None, "it has no rows of numbers below its header")
    return header, body


def _looks_like(cells: list[str], data: list[str]) -> bool:
    if len(cells) == len(data):
        return _count_numbers(cells) > 0
    return len(cells) > 1 and _count_numbers(cells[:1]) > 0


def _columns(header: Row | None, body: list[Row]) -> list[int]:
    """Where x, perhaps y, and the height stand."""
    line, titles = header or (body[0][0], [])
    width = len(titles) or statistics.mode(len(cells) for _, cells in body)
    for number, cells in body:
        if len(cells) > width and _count_numbers(cells[width:]):
            raise _RowError(
                number,
                f"it has {len(cells)} cells where the table has {width} columns; "
                "with decimal commas, separate the columns by semicolons",
            )
    numeric = {
        i for _, cells in body[:_SAMPLE] for i, cell in enumerate(cells) if _count_numbers([cell])
    }
    words = [_word(title) for title in titles]
    axes = [i for axis in "xy" for i, word in enumerate(words) if word == axis]
    if len(axes) != len({words[i] for i in axes}):
        raise _RowError(line, "several columns are called x or y; keep one of each")
    heights = [i for i, word in enumerate(words) if word in _HEIGHTS]
    heights = [i for i in heights if len(_words(titles[i])) == 1] or heights  # not "height error"
    heights = [i for i in heights if words[i] == "height"] or heights
    # The columns that the header leaves open count in the order x, y, height.
    rest = sorted(numeric - {*axes, *heights})
    if axes:  # beside named columns, one without a title is a row number
        rest = [i for i in rest if titles[i]]
    rest = [i for i in rest if not titles or words[i] not in _COUNTERS]
    if axes and heights:
        rest = [i for i in rest if len(axes) == 1 and axes[0] < i < heights[0]]
    columns = [*axes, *rest, *heights]
    if len(columns) not in (2, 3) or len(heights) > 1 or (axes and "x" not in words):
        raise _RowError(
            line,
            "cannot tell which columns to use; give one point a row, under the header "
            "x, y, height (or x, height for an interval). A matrix of heights needs corners",
        )
    return columns


def _numbers(
    body: list[Row], columns: list[int], delimiter: str, missing: str | None
) -> NDArray[np.float64]:
    width = len(columns)
    cells = [row[i] if i < len(row) else "" for _, row in body for i in columns]
    if missing is not None:
        heights = cells[width - 1 :: width]
        cells[width - 1 :: width] = ["0" if c.lower() == missing.lower() else c for c in heights]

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
    values = values.reshape(-1, width)
    for index in np.flatnonzero(np.isinf(values) | (np.abs(values) > _MAX_VALUE) & _AXES[-width:]):
        raise refuse(int(index), f"{shown(cells[index])} is too large")
    if missing is not None:
        values[[c.lower() == missing.lower() for c in heights], -1] = np.nan
    return values
