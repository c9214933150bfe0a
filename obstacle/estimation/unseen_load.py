"""The dual norm of what the linear functions may miss of the means of the load and the fluxes.

Only the size M of that load is known, and not its sign. But a function and its absolute value have
the same energy, so no such load has a greater dual norm than M itself.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.equilibrium import Equilibrium
from obstacle.estimation.moments import CellMoments, Facets
from obstacle.estimation.norms import Norms, UnseenLoad
from obstacle.estimation.setting import Setting
from obstacle.estimation.solved import Solved
from obstacle.multigrid.bounds import Bounds

# Shares of the error. Under the first, the load counts as rounding. Under the second, Talenti's
# comparison is sharp enough.
_ROUNDING, _SMALL = 1e-3, 0.025
_CLASSES, _PER_OCTAVE = 400, 8  # of M's size


def unseen_load(
    solved: Solved,
    setting: Setting,
    cells: CellMoments,
    natural: list[Facets],
    equilibrium: Equilibrium,
    is_open: Any,
    error: float,
) -> UnseenLoad:
    """`error` is a rough measure of u's. It is collective, and may raise `NoGuaranteeError`."""
    space = solved.space
    in_cells, on_facets = _sizes(cells, natural, equilibrium.correction)
    masses = in_cells * cells.volumes
    for facets, sizes in zip(natural, on_facets, strict=True):
        masses[facets.cells] += sizes * facets.areas
    if not (total := space.total(masses)):
        return UnseenLoad(0.0, 0.0)

    norm = _by_symmetrisation(solved, cells, in_cells, on_facets, is_open)
    if not norm <= _SMALL * error:
        estimate = equilibrium.generous_dual_norm(masses)
        if estimate <= _ROUNDING * error + 1e-10 * equilibrium.norm:
            # It is rounded up, because multigrid's levels depend on the number of ranks.
            steps = (_ROUNDING**power * error for power in (3, 2, 1))
            norm = next((step for step in steps if step >= estimate), estimate)
        elif equilibrium.has_free_parts:
            reason = "nothing but an obstacle holds the membrane, and the load is too rough to sum"
            setting.cells.withdraw_where(masses >= 0.99 * space.largest(masses), reason)
        else:
            loaded = [f.under_flux(sizes) for f, sizes in zip(natural, on_facets, strict=True)]
            norm = min(norm, _by_equilibration(solved, cells.under_load(in_cells), loaded, is_open))
    return UnseenLoad(norm, masses / total)


def _sizes(
    cells: CellMoments, natural: list[Facets], correction: Reals
) -> tuple[Reals, list[Reals]]:
    """M in each cell, and on each facet."""
    in_cells, moves, on_facets = cells.mean_errors, np.abs(correction), []
    if cells.reaction is not None:
        in_cells = in_cells + cells.reaction.moment_errors * moves[cells.vertices].max(axis=1)
    for facets in natural:
        move = moves[cells.vertices[facets.cells][:, facets.entity]].max(axis=1)
        on_facets.append(facets.flux.mean_error + facets.robin.moment_error * move)
    return in_cells, on_facets


def _by_symmetrisation(
    solved: Solved, cells: CellMoments, in_cells: Reals, on_facets: list[Reals], is_open: Any
) -> float:
    """If the whole boundary has values, the norm is no greater than on a ball of the same measure,
    with the load rearranged to fall from its centre outwards (Talenti)."""
    space, mesh, layout = solved.space, solved.space.mesh, solved.space.layout
    owners, facets = space.domain.exterior.entities.T
    # A facet of an interval is a vertex. Any other is numbered as the vertex opposite to it.
    opposite = 1 - facets if mesh.topology.dim == 1 else facets
    is_held = (is_open[owners] >> opposite.astype(np.uint32) & 1).all()
    is_held &= mesh.topology.dim == mesh.geometry.dim and not any(map(np.any, on_facets))
    if layout.total(float(not is_held)):
        return math.inf
    largest, d = space.largest(in_cells), mesh.topology.dim
    with np.errstate(divide="ignore"):
        classes = np.minimum(-_PER_OCTAVE * np.log2(in_cells / largest), _CLASSES).astype(np.intp)
    measures = layout.total(1.0 * np.bincount(classes, cells.volumes, _CLASSES + 1))
    sizes = largest * 2.0 ** (-np.arange(_CLASSES + 1) / _PER_OCTAVE)
    # The flux through a sphere is the load inside it. It is taken at the outer end of each shell.
    ball = (2.0, math.pi, 4 * math.pi / 3)[d - 1]
    volumes = measures.sum() * np.geomspace(1e-30, 1.0, 3000)
    loads = np.interp(volumes, np.cumsum([0, *measures]), np.cumsum([0, *(sizes * measures)]))
    areas = d * ball ** (1 / d) * volumes ** (1 - 1 / d)
    energy = (loads[1:] / areas[:-1]) ** 2 @ np.diff(volumes)
    return math.sqrt(energy / layout.least(cells.least_diffusion))


def _by_equilibration(
    solved: Solved, cells: CellMoments, natural: list[Facets], is_open: Any
) -> float:
    """The dual norm is the energy norm of the solution under that load, which is zero's error."""
    conditions = replace(solved.conditions, bounds=Bounds(), bounded_parts=None)
    at_rest = replace(solved, u=np.zeros_like(solved.u), conditions=conditions)
    equilibrium = Equilibrium(at_rest, cells, natural, None, is_constant=False)
    norms = Norms(at_rest, cells, natural, equilibrium, is_open)
    return norms.bound(None, UnseenLoad(0.0, 0.0)).absolute
