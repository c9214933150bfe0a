"""Reading a caller's Functions as PETSc reads a vector: by the entries that each rank owns.

PETSc's operations leave a Function's ghosts out of date. Nothing here changes the caller's arrays.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from obstacle.backend import MPI, dolfinx, ufl
from obstacle.compiled import Reals

NO_BOUND = 0.999e30  # people write 1e30 for infinity, in single precision too
_HUGE = 1e150  # stands for infinity in an expression; it survives a factor, and a factor of zero
_ROUNDING = 1e-10


def with_fresh_ghosts(function: Any) -> Any:
    """A copy whose ghosts mirror their owners."""
    fresh = function.copy()
    fresh.x.scatter_forward()
    return fresh


def has_stale_ghosts(function: Any) -> bool:
    """On any rank, by more than rounding."""
    given, fresh = function.x.array, with_fresh_ghosts(function).x.array
    allowed = _ROUNDING * np.abs(fresh[np.isfinite(fresh)]).max(initial=0.0)
    is_fresh = np.allclose(given, fresh, rtol=0.0, atol=allowed, equal_nan=True)
    return bool(function.function_space.mesh.comm.allreduce(not is_fresh, MPI.LOR))


def shares_nodes(data: Any, V: Any) -> bool:
    """Whether `data` is a Function in V, or in a space with the same mesh and element."""
    if not isinstance(data, dolfinx.fem.Function):
        return False
    own = data.function_space
    return own.mesh._cpp_object is V.mesh._cpp_object and own.ufl_element() == V.ufl_element()


def nodal_values(function: Any, V: Any) -> Reals:
    """Of a Function that `shares_nodes` with V, in V's order. Infinite values are kept."""
    own = function.function_space
    values = (function if V.mesh.comm.size == 1 else with_fresh_ghosts(function)).x.array
    if own is V:
        return np.asarray(values)
    ordered = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts)
    ordered[V.dofmap.list] = values[own.dofmap.list]
    return ordered


def evaluable(expression: Any, is_bound: bool) -> Any:
    """The expression with Functions that can be evaluated in any cell.

    They have fresh ghosts. In a bound, a Function is huge wherever an infinite entry has any
    weight: the sum over its basis would be NaN in the whole cell.
    """
    stand_ins = {}
    for function in ufl.algorithms.extract_coefficients(expression):
        comm = function.function_space.mesh.comm
        stand_in = fresh = with_fresh_ghosts(function)
        for sign in (-1.0, 1.0) if is_bound else ():
            is_infinite = sign * fresh.x.array >= NO_BOUND
            if comm.allreduce(bool(is_infinite.any()), MPI.LOR):
                indicator = function.copy()
                indicator.x.array[:] = is_infinite
                fresh.x.array[is_infinite] = 0.0
                stand_in = _where(indicator, sign * _HUGE, stand_in)
        stand_ins[function] = stand_in
    return ufl.replace(expression, stand_ins) if stand_ins else expression


def _where(indicator: Any, value: float, otherwise: Any) -> Any:
    """`value` where the indicator is not zero, in each component."""
    if not indicator.ufl_shape:
        return ufl.conditional(abs(indicator) > _ROUNDING, value, otherwise)
    rows = range(indicator.ufl_shape[0])
    return ufl.as_tensor([_where(indicator[k, ...], value, otherwise[k, ...]) for k in rows])


def boundary_values(bc: Any, values: Reals) -> None:
    """Write the values of a DOLFINx Dirichlet condition into `values`, at its nodes."""
    vector = getattr(bc.g, "x", None)  # a Constant has none
    if vector is None or not vector.index_map.comm.size > 1:
        bc.set(values)
        return
    given = vector.array.copy()
    try:
        vector.scatter_forward()
        bc.set(values)
    finally:
        vector.array[:] = given
