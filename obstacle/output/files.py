"""Replacing files so that a kill or a full disk leaves the old ones or the new ones, whole.

One file needs one rename. A set of files is switched through symbolic links: each name first
becomes a link to `current/NAME`, where `current` points at hard links of the old files. One rename
then points `current` at the new files, and the links are replaced by what they point to. At every
moment all names show one set, and the next writer clears up after a kill.
"""

from __future__ import annotations

import errno
import glob
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from obstacle import locks
from obstacle.errors import InputError

WORK = ".obstacle-writing"
_TOKEN_BYTES = 4
_NO_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.EXDEV)


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Report the system's refusal to write as one message that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write to {path}: {error.strerror or error}") from error


def check_writable(folder: Path) -> None:
    """Raise InputError unless `folder` exists or can be made, and takes files. Leaves nothing."""
    with writing_to(folder):
        target = folder.absolute()
        nearest = next(path for path in (target, *target.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"cannot write to {folder}: {nearest} is not a folder")
        if max(len(os.fsencode(part)) for part in target.parts) > 255:
            raise InputError(f"cannot write to {folder}: the name is too long")
        with tempfile.TemporaryFile(dir=nearest) as trial:
            trial.write(b"\n")


def write_atomic(path: Path, content: str | bytes) -> None:
    """Replace one file. Text is written as UTF-8, with its line ends as they are."""
    draft = path.with_name(_draft_name(path.name, secrets.token_hex(_TOKEN_BYTES)))
    with writing_to(path):
        try:
            with draft.open("wb") as file:
                file.write(
                    content.encode(errors="replace") if isinstance(content, str) else content
                )
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def drop_drafts(folder: Path, names: Iterable[Path]) -> None:
    """Remove what a kill during `write_atomic` has left. The caller keeps other writers out."""
    any_token = "[0-9a-f]" * 2 * _TOKEN_BYTES
    with writing_to(folder):
        for name in names:
            for draft in folder.glob(_draft_name(glob.escape(name.name), any_token)):
                draft.unlink()


def locked(folder: Path) -> AbstractContextManager[None]:
    """Wait for other writers of `folder`, and keep them out."""
    return locks.locked(folder / ".obstacle-lock")


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield an empty folder to fill with the new set of files; `switch` then puts it in place."""
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        _settle(folder)
        try:
            (folder / WORK / "new").mkdir(parents=True)
            yield folder / WORK / "new"
        finally:
            _settle(folder)


def switch(folder: Path, stale: Iterable[Path], key: Path) -> None:
    """Put the staged files in place and remove the `stale` ones, all in one step.

    Names are relative to `folder`. On a file system without links the files move one by one, with
    `key` removed first and put back last, so that a mixed set never passes for a whole one.
    """
    work = folder / WORK
    new = _names(work / "new")
    names = sorted({*new, *stale})
    try:
        (work / "old").mkdir()
        (work / "current").symlink_to("old")
        (work / "next").symlink_to("new")
        for name in names:
            if (folder / name).exists():
                os.link(folder / name, _with_parents(work / "old" / name))
            _with_parents(work / "links" / name).symlink_to(_link_target(name))
    except OSError as error:
        if error.errno not in _NO_LINKS:
            raise
        for name in (key, *names):
            (folder / name).unlink(missing_ok=True)
        for name in sorted(new, key=lambda name: name == key):
            (work / "new" / name).replace(_with_parents(folder / name))
        return
    for name in names:
        (work / "links" / name).replace(_with_parents(folder / name))
    (work / "next").replace(work / "current")


def duplicate(source: Path, target: Path) -> None:
    """Give a file a second name, or copy it where that cannot be done."""
    try:
        os.link(source, _with_parents(target))
    except OSError:
        shutil.copy2(source, target)


def is_switching(folder: Path, name: Path) -> bool:
    """Whether `name` is one of the links of a switch that is under way or was killed."""
    try:
        return (folder / name).readlink() == _link_target(name)
    except OSError:
        return False


def _draft_name(name: str, token: str) -> str:
    return f".{name}.{token}.part"


def _settle(folder: Path) -> None:
    work = folder / WORK
    if not work.exists():
        return
    for name in {*_names(work / "old"), *_names(work / "new")}:
        if not is_switching(folder, name):
            continue
        if (folder / name).exists():
            (work / "current" / name).replace(folder / name)
            continue
        (folder / name).unlink()
        for parent in name.parents[:-1]:
            with suppress(OSError):  # it still holds files
                (folder / parent).rmdir()
    shutil.rmtree(work)


def _names(tree: Path) -> list[Path]:
    return [path.relative_to(tree) for path in tree.rglob("*") if path.is_file()]


def _link_target(name: Path) -> Path:
    return Path(*[".."] * (len(name.parts) - 1), WORK, "current", name)


def _with_parents(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
