"""Text files and their paths, as editors and spreadsheets on any system save them."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from pathlib import Path

from obstacle.errors import InputError
from obstacle.problem.values import INVISIBLE, as_list, shown

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes of a legacy code page are kept as these, and matter only where the text is used.
UNDECODED = re.compile("[\udc80-\udcff]")


def as_path(value: object, folder: Path = Path()) -> Path:
    """An absolute path, so that it names the same file after a change of directory."""
    text = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if not isinstance(text, str) or not text.strip() or "\0" in text:
        raise InputError(f"expected the path of a file, not {shown(value)}")
    # Windows writes backslashes, and macOS stores accents apart from their letters.
    portable = text.strip().replace("\\", "/")
    spellings = (text, *(unicodedata.normalize(form, portable) for form in ("NFC", "NFD")))
    spellings += (INVISIBLE.sub("", portable),)
    paths = [(folder / os.path.expanduser(spelling)).absolute() for spelling in spellings]
    return next((path for path in paths if os.path.exists(path)), paths[0])


def as_paths(value: object, folder: Path = Path()) -> tuple[Path, ...]:
    return tuple(as_path(item, folder) for item in as_list(value) or [value])


def read_text(path: Path, kind: str, megabytes: int) -> str:
    """The file's text, with "\\n" for every line ending."""
    limit = megabytes * 10**6
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"the {kind} {path} does not exist") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the {kind} {path}: {reason}") from None
    if len(content) > limit:
        raise InputError(f"{path} is larger than {megabytes} MB, the limit for a {kind}")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf")):
        raise InputError(f"{path} is an office document or archive; save the {kind} as plain text")
    encoding = _encoding(content)
    try:
        text = content.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError:
        raise InputError(f"{path} is cut off or damaged: it is not valid {encoding}") from None
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{path} is not a text file, so it cannot be a {kind}")
    return re.sub("\r+\n?", "\n", text) if "\n" in text else text.replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every ASCII character.
    even, odd = content[0:4000:2], content[1:4000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 > 2 * low.count(0):
            return encoding
    return "utf-8"
