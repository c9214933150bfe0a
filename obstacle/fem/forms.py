"""Compiling UFL, with a cache that a killed run cannot spoil."""

from __future__ import annotations

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from obstacle.backend import MPI, dolfinx
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.parallel import together


def compile_form(comm: MPI.Comm, form: Any) -> Any:
    with _cache(comm) as options:
        return dolfinx.fem.form(form, jit_options=options)


def compile_expression(comm: MPI.Comm, expression: Any, points: Reals) -> Any:
    with _cache(comm) as options:
        return dolfinx.fem.Expression(expression, points, comm=comm, jit_options=options)


@contextmanager
def _cache(comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    """Hold the lock on our own folder of compiled forms.

    FFCx takes a C file without its ".cached" mark to mean that another process is at work, and
    waits for it in vain if that process was killed. Under the lock such a file is a leftover.
    """
    folder = Path(dolfinx.jit.get_options()["cache_dir"], "fbhf-obstacle")
    with ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                _lock_and_tidy(folder, stack)
        yield {"cache_dir": folder}


def _lock_and_tidy(folder: Path, stack: ExitStack) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = stack.enter_context((folder / "lock").open("a"))
    except OSError as error:
        raise InputError(
            f"cannot write compiled forms to {folder}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder that you can write to."
        ) from None
    with suppress(OSError):  # some network file systems have no locks; then nothing is removed
        fcntl.flock(lock, fcntl.LOCK_EX)
        names = {path.name for path in folder.iterdir()}
        for name in names:
            if name.endswith(".c") and f"{name}.cached" not in names:
                (folder / name).unlink()
