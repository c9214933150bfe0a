"""Compiling UFL, with a cache that a killed run cannot spoil."""

from __future__ import annotations

import fcntl
import os
import shlex
import subprocess
import sysconfig
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TextIO

from obstacle.backend import MPI, dolfinx, ufl
from obstacle.caches import private_folder
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.locks import has_local_locks
from obstacle.parallel import together

_LOADED: dict[str, Any] = {}  # by signature; they hold no mesh and no data


def compile_form(comm: MPI.Comm, form: Any) -> Any:
    """A form over all cells is looked up on disk only once, for every mesh and all data."""
    integrals = form.integrals() if isinstance(form, ufl.Form) else ()
    if {(i.integral_type(), i.subdomain_id()) for i in integrals} != {("cell", "everywhere")}:
        return compile_plainly(comm, form)
    if comm.allreduce((signature := form.signature()) not in _LOADED):
        with _cache(comm) as options:
            compiled = dolfinx.fem.compile_form(comm, form, jit_options=options)
        _LOADED[signature] = replace(compiled, ufl_form=None)
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    mesh = SimpleNamespace(_cpp_object=form.ufl_domain().ufl_cargo())
    data = ({item: item for item in items} for items in (form.coefficients(), form.constants()))
    return dolfinx.fem.create_form(
        replace(_LOADED[signature], ufl_form=form), spaces, mesh, {}, *data
    )


def compile_plainly(comm: MPI.Comm, form: Any) -> Any:
    """Just as the caller's own `dolfinx.fem.form` would."""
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
    with ExitStack() as stack:
        # Nodes may have caches of their own. A lock that is taken has been tidied by its holder.
        for is_turn in (comm.rank == 0, comm.rank > 0):
            with together(comm):
                if is_turn:
                    folder = _lock_and_tidy(stack, wait=comm.rank == 0)
        try:
            yield {"cache_dir": folder}
        except Exception as error:
            if (advice := _missing_tool()) is None:
                raise
            raise InputError(f"DOLFINx cannot compile its forms: {advice}") from error


def _lock_and_tidy(stack: ExitStack, wait: bool) -> Path:
    try:
        folder, lock = _open_lock(Path(dolfinx.jit.get_options()["cache_dir"]), stack)
    except OSError as error:
        try:
            folder, lock = _open_lock(private_folder(), stack)
        except OSError:
            raise InputError(
                f"cannot write compiled forms to {error.filename}: {error.strerror}. "
                "Set XDG_CACHE_HOME to a folder that you can write to."
            ) from None
    with suppress(OSError):  # some network file systems have no locks; then nothing is removed
        fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        # A lock that stays within one node says nothing of the runs on the others.
        names = set() if has_local_locks(folder) else set(os.listdir(folder))
        for name in names:
            if name.endswith(".c") and f"{name}.cached" not in names:
                (folder / name).unlink()
    return folder


def _open_lock(cache: Path, stack: ExitStack) -> tuple[Path, TextIO]:
    (folder := cache / "fbhf-obstacle").mkdir(parents=True, exist_ok=True)
    return folder, stack.enter_context((folder / "lock").open("a"))


def _missing_tool() -> str | None:
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    headers = f"-I{sysconfig.get_path('include')}"
    try:
        trial = subprocess.run(
            [*shlex.split(compiler), headers, "-fsyntax-only", "-xc", "-"],
            input=b"#include <Python.h>",
            capture_output=True,
        )
    except OSError:
        return f"there is no C compiler ({compiler}). Install gcc, or name another in CC"
    if trial.returncode:
        return f"the C compiler ({compiler}) fails on Python's headers. Install gcc and python3-dev"
    return None
