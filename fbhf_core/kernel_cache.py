"""A store for Numba's compiled functions that never gives back stale or foreign code.

Numba's own store looks only at the file that defines a function, so it misses a change to a helper
or a constant in another. It also lists all versions of a function in one index, and numbers their
files: two hosts that write at once can get each other's machine code, and a damaged index raises.

Here there is no index. A file's name says what it was compiled from and for, and a checksum says
whether it is whole. Importing this module needs Numba.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import re
import sys
import uuid
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.serialize import dumps

_LIBRARIES = {"numba", "numpy", *sys.stdlib_module_names}  # Numba brings its own code for these


def enable_caching(dispatcher: Any) -> None:
    """Keep a jitted function in the folder that Numba chooses, but in a `KernelFiles`.

    Raises:
        RuntimeError: Numba finds no folder that it can write to.
    """
    dispatcher.enable_caching()
    dispatcher._cache._cache_file = KernelFiles(dispatcher, Path(dispatcher.stats.cache_path))


class KernelFiles:
    """One function's files. Numba calls `load` and `save`, with keys (signature, processor, …)."""

    def __init__(self, dispatcher: Any, folder: Path) -> None:
        self._dispatcher, self._folder, function = dispatcher, folder, dispatcher.py_func
        # A factory makes functions of one name, such as one for each dimension.
        parameters = [value for value in _closure(function) if not callable(value)]
        identity = sys.implementation.cache_tag, function.__qualname__, parameters
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._stem = f"{name}.{_digest(*_described(identity, set()))}"

    def has(self, key: tuple[Any, ...]) -> bool:
        try:
            return self._path(key).stat().st_size > 0
        except OSError:
            return False

    def load(self, key: tuple[Any, ...]) -> Any:
        """None for a file that is missing or damaged, which Numba then compiles again."""
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, data = content[:4], content[4:]
        if not data or checksum != _checksum(data):
            return None
        _log(f"data loaded from {self._path(key)}")
        return pickle.loads(data)

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        """Others see the whole file or none. A full disk costs only the caching."""
        path, data = self._path(key), dumps(compiled)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            for other in self._folder.glob(f"{self._stem}.*.nbc"):
                if not other.name.startswith(f"{self._stem}.{self._source}."):
                    other.unlink(missing_ok=True)
            draft.write_bytes(_checksum(data) + data)
            draft.replace(path)
            _log(f"data saved to {path}")
        except OSError as error:
            _warn_once(error.strerror)
        finally:
            with suppress(OSError):
                os.unlink(draft)

    @cached_property
    def _source(self) -> str:
        """Not before the first use, since a function may name what is defined below it."""
        return _digest(*_described(self._dispatcher, set()))

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature, processor = key[:2]
        target = _digest(str(signature), processor, numba.__version__, numba.config.BOUNDSCHECK)
        return self._folder / f"{self._stem}.{self._source}.{target}.nbc"


def _log(event: str) -> None:
    """As Numba's own store does under NUMBA_DEBUG_CACHE."""
    if numba.config.DEBUG_CACHE:
        print(f"[cache] {event}")


@cache
def _warn_once(reason: str) -> None:
    """Python's own filter would not hold back repeats, because Numba resets it at each compile."""
    warnings.warn(
        f"cannot keep compiled code ({reason}), so every run will compile it again. "
        "Set NUMBA_CACHE_DIR to a folder that has room.",
        RuntimeWarning,
        stacklevel=1,
    )


def _described(value: Any, seen: set[int]) -> Iterator[object]:
    """All that Numba compiles into a function that uses `value`, but no line numbers.

    `seen` has the functions that are described already.
    """
    if isinstance(getattr(value, "py_func", None), FunctionType):  # a jitted function
        yield from _described(dict(value.targetoptions), seen)
        yield from _described(value.py_func, seen)
    elif isinstance(value, FunctionType) and not _is_library(value.__module__):
        yield value.__qualname__
        if id(value) not in seen:
            seen.add(id(value))
            names = sorted(_names(value.__code__))
            parts = value.__code__, value.__defaults__, _closure(value)
            yield from _described((*parts, _looked_up(names, value.__globals__)), seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        yield from _described(value.co_consts, seen)
    elif isinstance(value, dict):
        yield from _described(sorted(value.items(), key=lambda item: repr(item[0])), seen)
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _described(item, seen)
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, np.ndarray | np.generic):
        yield value.dtype.str, value.shape, value.tobytes()
    elif value is None or isinstance(value, int | float | complex | str | bytes):
        yield value
    else:  # such as a library's module, function or type; an address would differ in each process
        yield getattr(value, "__name__", None) or re.sub(r" at 0x\w+", "", repr(value))


def _looked_up(names: list[str], namespace: dict[str, Any], depth: int = 3) -> dict[str, Any]:
    """The values of those `names` that are in it. A module of ours is searched for them in turn."""
    found = {name: namespace[name] for name in names if name in namespace}
    for name, value in found.items():
        if depth and isinstance(value, ModuleType) and not _is_library(value.__name__):
            found[name] = _looked_up(names, vars(value), depth - 1)
    return found


def _names(code: CodeType) -> set[str]:
    """Of the globals and attributes that the code uses, also in its inner functions."""
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _closure(function: FunctionType) -> list[Any]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4)
