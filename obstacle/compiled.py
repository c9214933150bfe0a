"""How the kernels are compiled, and the array types that they take."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, cast

import numba
import numpy as np
from numpy.typing import NDArray

from fbhf_core.kernel_cache import enable_caching
from obstacle.caches import private_folder

type Reals = NDArray[np.float64]
type Flags = NDArray[np.bool_]
# Unsigned, so that Numba leaves out its test for negative indices.
type Indices = NDArray[np.uint32]

_TYPES = {
    "Reals": numba.float64[::1],
    "Flags": numba.boolean[::1],
    "Indices": numba.uint32[::1],
    "RealTable": numba.float64[:, ::1],
    "IndexTable": numba.uint32[:, ::1],
    "float": numba.float64,
    "int": numba.int64,
    "bool": numba.boolean,
}
type RealTable = Reals
type IndexTable = Indices


@dataclass
class Loading:
    """What it has cost this process to get its kernels."""

    seconds: float = 0.0
    has_compiled: bool = False


loading = Loading()

# Of the fast-math options only fused multiply-add, because bounds may be infinite.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}


def kernel[F: Callable[..., Any]](function: F, allocates: bool = False) -> F:
    """Compile for the annotated types on import, and cache the result on disk. A kernel that is
    in the cache is loaded when it is first called.

    Fixed types mean that no solve pays for compilation half-way. A plain kernel cannot create
    arrays; in return it counts no references, which can cost more than its arithmetic.
    """
    hints = function.__annotations__
    signature = tuple(_TYPES[hint] for name, hint in hints.items() if name != "return")
    compiled = numba.njit(_nrt=allocates, **_OPTIONS)(function)
    _cache_somewhere(compiled)

    @cache
    def ready() -> Any:
        began = time.perf_counter()
        if not _load_cached(compiled, signature):
            loading.has_compiled = True
            compiled.compile(signature)
        compiled.disable_compile()
        loading.seconds += time.perf_counter() - began
        return compiled

    if not _is_cached(compiled, signature):
        ready()
    return cast(F, wraps(function)(lambda *arguments: ready()(*arguments)))


def _cache_somewhere(dispatcher: Any) -> None:
    try:
        enable_caching(dispatcher)
    except RuntimeError:  # Numba can write neither beside the source nor in the home
        callers_folder = numba.config.CACHE_DIR
        with suppress(OSError, RuntimeError):
            numba.config.CACHE_DIR = str(private_folder())
            enable_caching(dispatcher)
        numba.config.CACHE_DIR = callers_folder


def _is_cached(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """This and the next use private parts of Numba. If those fail, it does the work its own way."""
    with suppress(Exception):
        processor = dispatcher.targetctx.codegen().magic_tuple()
        return bool(dispatcher._cache._cache_file.has((signature, processor)))
    return False


def _load_cached(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """Numba's own way first imports its whole compiler, which takes longer than a small solve."""
    with suppress(Exception):
        from numba.core.compiler_lock import global_compiler_lock
        from numba.core.runtime import rtsys

        with global_compiler_lock:
            rtsys.initialize(dispatcher.targetctx)
            result = dispatcher._cache._load_overload(signature, dispatcher.targetctx)
            if result is not None:
                dispatcher.targetctx.insert_user_function(
                    result.entry_point, result.fndesc, [result.library]
                )
                dispatcher.add_overload(result)
    return bool(dispatcher.overloads)


def allocating_kernel[F: Callable[..., Any]](function: F) -> F:
    return kernel(function, allocates=True)


# Pieces of the kernels' inner loops. A change to one compiles the kernels that use it again.
piece = numba.njit(forceinline=True, _nrt=False, **_OPTIONS)


@piece
def row_product(
    starts: Indices, columns: Indices, values: Reals, row: int, x: Reals, origin: float = 0.0
) -> float:
    """A row of a CSR matrix times x - origin.

    Rows are short, so the loop's own cost counts: it goes in fours, and as a `while`, which LLVM
    does not try to vectorise.
    """
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    total, k, end = 0.0, np.uint64(starts[row]), np.uint64(starts[np.uint64(row) + one])
    while k + four <= end:
        left = values[k] * (x[columns[k]] - origin)
        right = values[k + one] * (x[columns[k + one]] - origin)
        left += values[k + two] * (x[columns[k + two]] - origin)
        right += values[k + three] * (x[columns[k + three]] - origin)
        total += left + right
        k += four
    while k < end:
        total += values[k] * (x[columns[k]] - origin)
        k += one
    return total


# Row i of a prolongation table takes `weights[i, m]` of the coarse node `parents[i, m]`. Simplices
# have two parents, and writing that case out halves the time of the two functions below.


@piece
def interpolate(parents: IndexTable, weights: RealTable, i: int, coarse: Reals) -> float:
    """Row i of a prolongation times `coarse`."""
    total = weights[i, 0] * coarse[parents[i, 0]] + weights[i, 1] * coarse[parents[i, 1]]
    if parents.shape[1] > 2:
        for m in range(2, parents.shape[1]):
            total += weights[i, m] * coarse[parents[i, m]]
    return total


@piece
def restrict_row(
    parents: IndexTable, weights: RealTable, i: int, value: float, coarse: Reals
) -> None:
    """Add `value` times row i of a prolongation to `coarse`."""
    coarse[parents[i, 0]] += weights[i, 0] * value
    if parents.shape[1] == 4:  # algebraic levels, whose zeros come at random and defeat prediction
        for m in range(1, 4):
            coarse[parents[i, m]] += weights[i, m] * value
    elif weights[i, 1] != 0.0:
        coarse[parents[i, 1]] += weights[i, 1] * value
        if parents.shape[1] > 2:
            for m in range(2, parents.shape[1]):
                if weights[i, m] == 0.0:
                    break
                coarse[parents[i, m]] += weights[i, m] * value
