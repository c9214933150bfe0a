"""The guaranteed bound on the energy error. The manual's page on accuracy has its proof."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from obstacle.estimation.equilibrium import Equilibrium
from obstacle.estimation.lattice import SIMPLICES, Lattice, lattice
from obstacle.estimation.membership import Members
from obstacle.estimation.moments import CellMoments, sample_facets
from obstacle.estimation.neighbour import Neighbour, Side
from obstacle.estimation.norms import Norms
from obstacle.estimation.solved import Error, Solved
from obstacle.estimation.statement import NoGuaranteeError, Statement
from obstacle.fem.sampling import Field

# By dimension, the most pieces along an edge: of any cell, and of one where the data are rough.
_PIECES, _ROUGH_PIECES = {1: 16, 2: 4, 3: 2}, {1: 64, 2: 8, 3: 4}
# So many pieces in all cost next to nothing.
_BUDGET, _ROUGH_BUDGET = 4_000, 50_000


def guaranteed_bound(solved: Solved, statement: Statement) -> Error:
    """Raises `NoGuaranteeError` for a problem that the proof does not cover."""
    _check_scope(solved, statement)
    space, parts = solved.space, solved.conditions.bounded_parts
    tdim = space.mesh.topology.dim
    count = space.mesh.topology.index_map(tdim).size_global
    valued = Members(space, [part for part, _ in statement.valued])
    if space.total(valued.nodes != solved.conditions.dirichlet):
        raise NoGuaranteeError("a value is prescribed at nodes that make no facet of the boundary")
    members = valued, None if parts is None else Members(space, parts)
    sides, grid = _sides(solved, statement, members[1]), _lattice(tdim, _BUDGET / count, _PIECES)

    cells = CellMoments(space, statement, grid, solved.u)
    natural, zero = sample_facets(space, grid, statement.natural), Field("", 0.0)
    thin = None if parts is None else sample_facets(space, grid, [(p, zero, zero) for p in parts])
    equilibrium = Equilibrium(solved, cells, natural, thin, statement.is_constant)
    norms = Norms(solved, statement, cells, natural, equilibrium, valued.facet_bits())

    arguments = solved, statement, sides, members, equilibrium.pressure
    rough = norms.integrate(Neighbour(*arguments, grid, None), grid, None)
    if total := space.layout.total(float(rough.size)):
        finer = _lattice(tdim, max(_ROUGH_BUDGET, count / 4) / total, _ROUGH_PIECES)
        if finer.pieces > grid.pieces:
            norms.integrate(Neighbour(*arguments, finer, rough), finer, rough)
    return norms.bound()


def _check_scope(solved: Solved, statement: Statement) -> None:
    mesh, conditions = solved.space.mesh, solved.conditions
    parts = [part for part, *_ in (*statement.valued, *statement.natural)]
    reasons = {
        statement.caveat: statement.caveat is not None,
        f"the degree is {solved.space.degree}": solved.space.degree > 1,
        "the cells are not simplices": mesh.topology.cell_name() not in SIMPLICES,
        "the cells are curved": mesh.geometry.cmaps[0].degree > 1,
        "a condition or a bound applies on less than facets": any(
            part.dim != mesh.topology.dim - 1
            for part in (*parts, *(conditions.bounded_parts or ()))
        ),
        "the bounds and the boundary values conflict": bool(conditions.notes),
    }
    for reason in (reason for reason, holds in reasons.items() if holds):
        raise NoGuaranteeError(reason)


def _sides(solved: Solved, statement: Statement, thin: Members | None) -> list[Side]:
    bounds, space, sides = solved.conditions.bounds, solved.space, []
    for sign, field, nodal in (
        (1, statement.lower, bounds.lower),
        (-1, statement.upper, bounds.upper),
    ):
        if nodal is None:
            continue
        is_finite = np.isfinite(nodal)
        if not space.total(is_finite) and (field.data is None or isinstance(field.data, float)):
            continue
        if space.total(~is_finite if thin is None else ~is_finite & thin.nodes):
            raise NoGuaranteeError(f"{field.name} has a jump, where it ends")
        sides.append(
            Side(sign, replace(field, data=None) if isinstance(field.data, float) else field, nodal)
        )
    return sides


def _lattice(tdim: int, budget: float, most: dict[int, int]) -> Lattice:
    return lattice(tdim, min(2 ** max(int(math.log2(budget) / tdim), 0), most[tdim]))
