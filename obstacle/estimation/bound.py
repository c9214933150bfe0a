"""The guaranteed bound on the energy error. The manual's page on accuracy has its proof."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.admissible import Completion, Distance
from obstacle.estimation.enclosure.data import can_enclose
from obstacle.estimation.equilibrium import Equilibrium
from obstacle.estimation.excess import Datum
from obstacle.estimation.lattice import SIMPLICES, Lattice, lattice
from obstacle.estimation.membership import Members
from obstacle.estimation.moments import CellMoments, Facets, fit_facets, source_range
from obstacle.estimation.neighbour import Constraints, Neighbour
from obstacle.estimation.norms import Norms
from obstacle.estimation.setting import Setting
from obstacle.estimation.solved import Error, Solved
from obstacle.estimation.statement import NoGuaranteeError, Statement
from obstacle.estimation.survey import Survey
from obstacle.estimation.unseen_load import unseen_load
from obstacle.fem.sampling import Field
from obstacle.problem.data import Result

# A small mesh is sampled on a finer lattice. So many pieces in all cost next to nothing; by
# dimension, there are at most so many along an edge.
_BUDGET, _PIECES = 4_000, {1: 16, 2: 4, 3: 2}
_DOUBT = 0.02  # the share of the error that doubt about the bounds and boundary values may add
_STEEP = 2.5  # if following the bounds multiplies the error by more, other ways are tried


def guaranteed_bound(solved: Solved, statement: Statement) -> Error:
    """Raises `NoGuaranteeError` for a problem that the proof does not cover."""
    _check_scope(solved, statement)
    setting, grid = Setting(solved), _lattice(solved)
    constraints = _constraints(solved, statement, setting)
    cells = CellMoments(setting, statement, grid, solved.u)
    natural, thin, zero = fit_facets(setting, grid, statement.natural), None, Field("", 0.0)
    if (parts := solved.conditions.bounded_parts) is not None:
        thin = fit_facets(setting, grid, [(part, zero, zero) for part in parts])
    equilibrium = Equilibrium(solved, cells, natural, thin, statement.is_constant)
    is_open = constraints.valued.facet_bits()
    norms = Norms(solved, cells, natural, equilibrium, is_open)

    survey = Survey(solved, setting, constraints, equilibrium.pressure)
    neighbour = Neighbour(solved, setting, constraints, grid)
    # A small mesh is searched for jumps everywhere, since refining it may bring them into contact.
    is_everywhere = thin is None and (survey.is_sampled or grid.pieces > 1)
    sampled = setting.cells.cells if is_everywhere else setting.cells.cells[survey.is_near]
    shift = neighbour.following(sampled, survey.is_rough)
    survey.is_near[shift.cells] = True
    near = setting.cells.cells[survey.is_near]
    norms.keep_flux_in(near)

    square = norms.flux_square()
    allowance = _DOUBT**2 * square
    completion = Completion(solved, setting, constraints, cells, equilibrium.pressure, allowance)
    distance = completion.distance(shift, survey, near, by_raising=False)
    if _is_pressed_flat(solved, setting, constraints, cells, natural, distance):
        return Error(0.0, equilibrium.norm, np.zeros(len(cells.volumes)))
    unseen = unseen_load(solved, setting, cells, natural, equilibrium, is_open, math.sqrt(square))
    error = norms.bound(distance, unseen)

    # No cubic can follow a bound that is too steep for its cell, and it may be better not to try.
    is_curved = not all(side.is_linear for side in constraints.sides)
    if is_curved and error.absolute > _STEEP * math.sqrt(square):
        acceptable = _STEEP * norms.bound(None, unseen).absolute
        for by_raising in (True, False) if thin is None else (False,):
            if error.absolute <= acceptable:
                break
            with suppress(NoGuaranteeError):
                distance = completion.distance(neighbour.plain, survey, near, by_raising)
                error = min(error, norms.bound(distance, unseen), key=lambda each: each.absolute)
    if not math.isfinite(error.absolute):
        raise NoGuaranteeError("the data are too large to compute with")
    return error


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
    for field in statement.fields():
        for data in field.data.values() if isinstance(field.data, dict) else [field.data]:
            if isinstance(data, Result):
                raise NoGuaranteeError(
                    f"{field.name} is the result in {data.folder}, which is only sampled"
                )


def _constraints(solved: Solved, statement: Statement, setting: Setting) -> Constraints:
    space, conditions = solved.space, solved.conditions
    valued = Members(space, [part for part, _ in statement.valued])
    if space.total(valued.nodes != conditions.dirichlet):
        raise NoGuaranteeError("a value is prescribed at nodes that make no facet of the boundary")
    thin = None if conditions.bounded_parts is None else Members(space, conditions.bounded_parts)

    def datum(field: Field, nodal: Reals, sign: float) -> Datum:
        # A number is its own interpolant. But where two boundary values meet, they have to agree.
        if sign and isinstance(field.data, float):
            field = replace(field, data=None)
        is_enclosed = can_enclose(field.data) and not isinstance(field.data, float)
        return Datum(field, nodal, sign, setting.enclosed(field, True) if is_enclosed else None)

    sides = []
    for sign, field, nodal in (
        (1.0, statement.lower, conditions.bounds.lower),
        (-1.0, statement.upper, conditions.bounds.upper),
    ):
        if nodal is None:
            continue
        is_finite = np.isfinite(nodal)
        if not space.total(is_finite) and (field.data is None or isinstance(field.data, float)):
            continue
        if space.total(has_none := ~is_finite if thin is None else ~is_finite & thin.nodes):
            in_cells = has_none[setting.cells.vertices(slice(None))].any(axis=1)
            setting.cells.withdraw_where(in_cells, f"{field.name} has a jump, where it ends,")
        sides.append(datum(field, nodal, sign))
    values = [datum(field, solved.u, 0.0) for _, field in statement.valued]
    return Constraints(sides, values, valued, thin)


def _is_pressed_flat(
    solved: Solved,
    setting: Setting,
    constraints: Constraints,
    cells: CellMoments,
    natural: list[Facets],
    distance: Distance,
) -> bool:
    """Whether u is an admissible constant that all sources press onto a bound. It is then exact."""
    space, level = solved.space, solved.space.largest(solved.u)
    if setting.relief or space.largest(distance.heights) > setting.rounding:
        return False
    ranges = [cells.source_range, *(source_range(f.flux, f.robin, level) for f in natural)]
    greatest = {-1.0: -min(low for low, _ in ranges), 1.0: max(high for _, high in ranges)}
    greatest = {sign: space.largest(value) for sign, value in greatest.items()}
    return constraints.thin is None and any(
        side.is_linear
        and not space.total(side.nodal != solved.u)
        and greatest[side.sign] <= 1e-14 * abs(greatest[-side.sign])
        for side in constraints.sides
    )


def _lattice(solved: Solved) -> Lattice:
    topology = solved.space.mesh.topology
    affordable = _BUDGET / topology.index_map(topology.dim).size_global
    levels = max(int(math.log2(affordable) / topology.dim), 0)
    return lattice(topology.dim, min(2**levels, _PIECES[topology.dim]))
