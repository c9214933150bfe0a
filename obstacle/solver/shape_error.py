"""An estimate of the error that comes from solving on a polygon in place of a curved shape.

The error bound is a proof about the mesh's own polygon. Between a facet and the curve or surface
that it stands for lies a sliver, in which the mesh has no solution, or that of the wrong region.
To leading order, the squared error in the energy norm is the energy that belongs in the slivers.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from obstacle.backend import MPI
from obstacle.compiled import Reals
from obstacle.estimation.statement import Statement
from obstacle.fem.batches import Points, batches, quadratic
from obstacle.fem.space import Lagrange
from obstacle.mesh.geometry import cell_count, reference_nodes
from obstacle.mesh.slivers import cell_volumes, sliver_volumes
from obstacle.parallel import together
from obstacle.solver.assessment import Assessment

# The estimate is no proof, so it enters the bound with this factor. A run that meets its target
# has thereby made the shape's error less than half of that, and as a rule much less.
_MARGIN = 2.0


def with_shape_error(
    assessment: Assessment, space: Lagrange, u: Reals, statement: Statement
) -> Assessment:
    """Add the shape's error to the bound, and to the cells' shares by which they are refined.

    The mesh has simplices and an outline. Collective.
    """
    absolute, relative = assessment.entry["absolute"], assessment.entry["relative"]
    slivers, volumes = sliver_volumes(space.domain), cell_volumes(space.mesh)
    if 0 < relative < math.inf:
        norm = absolute / relative
    else:
        cells = np.arange(len(volumes), dtype=np.int32)
        norm = math.sqrt(space.total(volumes * _energy_densities(space, u, statement, cells)))

    beside = np.flatnonzero(slivers)
    densities = _densities_around(space, u, statement, beside)
    # Where u is level, as beside a free edge, the load that the slivers miss still counts.
    densities += space.total(slivers) * (norm / space.total(volumes)) ** 2
    squares = np.zeros(len(volumes))
    squares[beside] = _MARGIN**2 * slivers[beside] * densities

    shape = math.sqrt(space.total(squares))
    entry = assessment.entry | {
        "absolute": math.hypot(absolute, shape),
        "relative": math.hypot(relative, shape / norm if norm else 0.0),
        "shape": shape,
    }
    return replace(assessment, entry=entry, squares=assessment.squares + squares)


def _densities_around(space: Lagrange, u: Reals, statement: Statement, cells: Any) -> Reals:
    """The greatest energy density at each node of the `cells`, averaged over each one's nodes.

    So the sliver at an interface gets the denser side's energy, even from another rank.
    """
    dofs = space.V.dofmap.list[: cell_count(space.mesh)]
    is_near = np.zeros(space.layout.size, np.bool_)
    is_near[dofs[cells]] = True
    space.layout.agree(is_near, MPI.MAX)
    near = np.flatnonzero(is_near[dofs].any(axis=1)).astype(np.int32)
    densest = np.zeros(space.layout.size)
    np.maximum.at(densest, dofs[near], _energy_densities(space, u, statement, near)[:, None])
    space.layout.agree(densest, MPI.MAX)
    return np.asarray(densest[dofs[cells]].mean(axis=1))


def _energy_densities(space: Lagrange, u: Reals, statement: Statement, cells: Any) -> Reals:
    """grad u . diffusion grad u + reaction u^2, at the centre of each of the `cells`."""
    centre = reference_nodes(space.mesh.topology.cell_name(), 1).mean(axis=0, keepdims=True)
    points, basis = Points(space.domain, centre), space.V.ufl_element().tabulate(1, centre)
    sample, densities = statement.terms(points), [np.empty(0)]
    with together(space.comm):
        for batch in batches(points, cells):
            nodal = u[space.V.dofmap.list[batch.cells]].T
            value, slope = basis[0] @ nodal, basis[1:] @ (nodal - nodal[0])
            terms = sample(batch, batch.frame(points), value, slope)
            density = quadratic(terms.diffusion, slope) + np.maximum(terms.reaction, 0.0) * value**2
            densities.append(density[0])
    return np.concatenate(densities)
