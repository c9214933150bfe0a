"""Calling a library on a user's file in a process of its own, where it can do no harm.

The library may crash or hang there. Where Linux has Landlock, the process can also start no
program, and write nowhere but in its scratch folder.
"""

from __future__ import annotations

import ctypes
import os
import pickle
import signal
import struct
import subprocess
import sys
from importlib import import_module
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Any

from obstacle.errors import InputError

TIME_LIMIT = 600.0  # seconds

_ADVICE = {
    "Gmsh": "Install it with `pip install gmsh`, and its system libraries with `apt-get install "
    "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1`; or save the mesh elsewhere as "
    "a .msh file of version 4.1",
    "rasterio": "It comes with the extra 'rasters': run `pip install '.[rasters]'` in a checkout, "
    "or `pip install rasterio`",
}
# Landlock's system calls, and its rights: to execute, and to change files, by version of its ABI.
_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF, _NO_NEW_PRIVILEGES = 444, 445, 446, 38
_EXECUTE, _CHANGE = 0x1, {1: 0x1FF2, 2: 0x3FF2, 3: 0x7FF2}


def isolated(library: str, function: str, *arguments: object) -> Any:
    """The result of `function`, named as "module:name", which starts in an empty scratch folder.

    Whatever goes wrong is an InputError that names the `library` and speaks of the file as "it".
    """
    # Files without a name, which nothing that runs in the scratch folder can open.
    with TemporaryFile() as call, TemporaryFile() as answer, TemporaryDirectory() as scratch:
        pickle.dump((TIME_LIMIT, library, function, arguments), call)
        call.seek(0)
        status = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            stdin=call,
            stdout=answer,
            stderr=subprocess.DEVNULL,
            cwd=scratch,
            env=child_environment() | {"TMPDIR": scratch, "OPENBLAS_NUM_THREADS": "1"},
            process_group=0,  # Ctrl-C is for the caller to act on
        ).returncode
        if status == -signal.SIGALRM:
            raise InputError(f"{library} did not finish with it in {TIME_LIMIT:g} s")
        if status or not os.fstat(answer.fileno()).st_size:
            raise InputError(f"{library} crashed on it, so it is probably damaged")
        answer.seek(0)
        result = pickle.load(answer)
    if isinstance(result, InputError):
        raise result
    return result


def child_environment() -> dict[str, str]:
    """In which another Python finds this very package, also when it is not installed."""
    paths = [os.environ.get("PYTHONPATH", ""), *map(os.path.abspath, sys.path)]
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}


def confine(folder: str) -> bool:
    """Deny this thread and its children new programs, and changes to files outside `folder`.

    Returns whether the system could do that.
    """
    if sys.platform != "linux":
        return False
    libc = ctypes.CDLL(None)

    def call(*arguments: int | bytes | None) -> int:
        return libc.syscall(*(ctypes.c_long(a) if isinstance(a, int) else a for a in arguments))

    if (version := call(_CREATE_RULESET, None, 0, 1)) < 1:
        return False
    change = _CHANGE[min(version, 3)]
    rules = call(_CREATE_RULESET, struct.pack("=Q", _EXECUTE | change), 8, 0)
    call(_ADD_RULE, rules, 1, struct.pack("=Qi", change, os.open(folder, os.O_PATH)), 0)
    libc.prctl(_NO_NEW_PRIVILEGES, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    return call(_RESTRICT_SELF, rules, 0) == 0


def _answer(library: str, function: str, arguments: tuple[object, ...]) -> object:
    module, _, name = function.partition(":")
    try:
        call = getattr(import_module(module), name)
    except (ImportError, OSError) as error:
        advice = _ADVICE.get(library, f"Install it with `pip install {library}`")
        return InputError(f"it needs {library}, which cannot be loaded ({error}). {advice}")
    confine(".")
    try:
        return call(*arguments)
    except InputError as error:
        return InputError(str(error))
    except Exception as error:  # the libraries raise all kinds
        while error.__cause__ is not None and isinstance(error.__cause__, Exception):
            error = error.__cause__
        detail = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        return InputError(f"{library} cannot read it, so it may be damaged ({detail})")


if __name__ == "__main__":
    with open(os.dup(1), "wb") as out:
        os.dup2(2, 1)  # the libraries print
        limit, *request = pickle.load(sys.stdin.buffer)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_REAL, limit)
        pickle.dump(_answer(*request), out, protocol=5)
    os._exit(0)
