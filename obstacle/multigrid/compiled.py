"""How the kernels are compiled, and the array types that they take."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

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


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile for the annotated types on import, and cache the result on disk.

    Fixed types mean that no solve pays for compilation half-way. Of the fast-math options only
    fused multiply-add is allowed, because bounds may be infinite.
    """
    hints = function.__annotations__
    signature = tuple(_TYPES[hint] for name, hint in hints.items() if name != "return")
    compiled: F = numba.njit(signature, cache=True, fastmath={"contract"}, error_model="numpy")(
        function
    )
    return compiled


@numba.njit(inline="always")
def row_product(starts: Indices, columns: Indices, values: Reals, row: int, x: Reals) -> float:
    """A row of a CSR matrix times x. Rows are short, and LLVM leaves a `while` loop as it is."""
    total, k, end = 0.0, np.uint64(starts[row]), np.uint64(starts[np.uint64(row) + np.uint64(1)])
    while k < end:
        total += values[k] * x[columns[k]]
        k += np.uint64(1)
    return total
