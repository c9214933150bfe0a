"""The part of the nodal forces at degree 1 that comes from the mesh, and not from the pressure.

Where u lies on a bound psi, it is psi's interpolant I psi. The force at node i is therefore

    (pressure, phi_i) + (A grad (I psi - psi), grad phi_i),

with the diffusion A, or the tangent of a nonlinear flux. The second term cancels on a uniform grid.
On other meshes it is as large as the part of the pressure that psi's curvature causes, however fine
they are. Averaging would remove it only slowly, and would blur every jump. So it is computed:

1. A quadratic is fitted to psi around each node.
2. Its interpolation error e gives the tensor B_i = integral of grad phi_i (x) grad e.
3. The term is A : B_i. A is fitted so that this explains the roughness of the forces, which works
   for any equation. Where the forces are not rough in this way, nothing is taken from them.

The rim of the contact set is its last row of nodes, which have neighbours off the bound.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.fem.bound_support import Nodes
from obstacle.fem.patch import Patch, symmetric_pairs
from obstacle.fem.quadrature import rule
from obstacle.fem.space import Lagrange
from obstacle.mesh.geometry import chunks, coordinate_element

_BOUND_RINGS, _DIFFUSION_RINGS = 1, 3  # of neighbours that share in each fit
# Roughness is not fitted where it is under this share of the curvature's change along an edge.
_DOUBT = 0.05
_ENCLOSED = 0.6  # at least this share of a hole's neighbours touch


def without_mesh_noise(
    space: Lagrange, geometry: Reals, bound: Reals, u: Reals, pressure: Reals, contact: Flags
) -> Reals:
    """The `pressure` of a lower bound, given as force over lumped measure, with the correction.

    `geometry` has the mesh's points, and all arrays need their ghosts. Collective.
    """
    patch = Patch(space, contact)
    nodes, touching, given = patch.nodes, contact[patch.nodes], pressure[patch.nodes]
    lifted = ~touching & np.isfinite(bound[nodes])
    is_inner = ~space.nodes_of(space.domain.exterior)[nodes]
    error_tensors = _ErrorTensors(space, geometry, patch)
    gradient, hessian, smoothness = _quadratics(patch, bound[nodes])
    interpolation_tensors = error_tensors.of_quadratics(gradient, hessian)

    def gap_tensors(among: Flags) -> Reals:
        return error_tensors.of_gaps(np.where(among, u[nodes] - bound[nodes], 0.0))

    def corrected(tensors: Reals) -> Reals:
        return np.maximum(given - (diffusion * tensors).sum(axis=0), 0.0)

    # Where noise outweighs the pressure, as on poor tetrahedra, it lifts single nodes off the
    # bound. Their gaps are then part of the error e.
    holes = _holes(patch, touching, lifted & is_inner & _without_rim(patch, smoothness == 1))
    tensors = interpolation_tensors + gap_tensors(holes)
    # At the rim of the contact set the forces fall off, and on a boundary they include a flux.
    edges = patch.edges(_without_rim(patch, touching | holes) & is_inner & (smoothness > 0))
    diffusion, _ = edges.fit(
        edges.differences(tensors),
        edges.differences(given),
        precision=1e-3 * given,
        rings=_DIFFUSION_RINGS,
        doubt=_DOUBT * edges.differences(np.trace(hessian)),
    )
    diffusion *= smoothness  # the force on a kink or a step of the bound is left as it is
    # A hole over a real dent in the bound does not get a pressure like that of its neighbours.
    around = patch.neighbour_mean(corrected(tensors))
    holes &= np.abs(corrected(tensors) - around) < around / 2
    tensors = interpolation_tensors + gap_tensors(holes)
    improved = np.where(touching | holes, corrected(tensors), given)
    improved = np.minimum(improved, patch.neighbour_maximum(given))  # noise never hides a peak

    # A neighbour that lifts off lowers a node's force, but across an obtuse angle it adds to it.
    rim_tensors = gap_tensors(lifted & ~holes)
    on_diagonal = [a == b for a, b in symmetric_pairs(len(patch.x))]
    is_obtuse = touching & (rim_tensors[on_diagonal].sum(axis=0) > 0)
    full_pressure = corrected(tensors + rim_tensors)
    improved = np.where(is_obtuse, np.minimum(improved, full_pressure), improved)

    # The noise cancels between neighbours, so what the total has lost belongs to the rim.
    weights, is_rim = space.weights[nodes], touching & ~_without_rim(patch, touching | holes)
    lost = space.layout.total(weights @ (given - improved))
    room = is_rim * (np.clip(full_pressure - improved, 0.0, improved) if lost > 0 else improved / 2)
    if (capacity := space.layout.total(weights @ room)) > 0:
        improved += np.clip(lost / capacity, -1.0, 1.0) * room
    result = pressure.copy()
    result[nodes] = improved
    return result


def _holes(patch: Patch, touching: Flags, lifted: Flags) -> Flags:
    """The `lifted` nodes that lie inside the contact set, alone or with a few others."""
    is_enclosed = (
        lifted & patch.is_surrounded & (patch.neighbour_mean(touching.astype(float)) >= _ENCLOSED)
    )
    return is_enclosed & _without_rim(patch, touching | is_enclosed)


def _without_rim(patch: Patch, nodes: Flags) -> Flags:
    return nodes & (patch.neighbour_mean(np.where(nodes, 0.0, 1.0)) == 0)


def _quadratics(patch: Patch, bound: Reals) -> tuple[Reals, Reals, Reals]:
    """The bound's gradient (axis, node) and Hessian (axis, axis, node), and how well they describe
    it around each node, from 0 to 1."""
    applies = np.isfinite(bound)
    heights, edges = np.where(applies, bound, 0.0), patch.edges(applies)
    gdim, rises = len(patch.x), edges.differences(heights)
    pairs = symmetric_pairs(gdim)
    monomials = np.array([edges.vectors[a] * edges.vectors[b] for a, b in pairs])
    doubt = None
    if gdim > patch.tdim:  # nothing is known of the bound along the normal of a surface
        doubt = edges.off_tangent() * np.linalg.norm(edges.vectors, axis=0)
    rounding = 1e-14 * max(patch.comm.allgather(np.abs(heights).max(initial=0.0)))
    coefficients, smoothness = edges.fit(monomials, rises, rounding, _BOUND_RINGS, doubt)
    # On a rough bound, a quadratic can fit around a few nodes by chance.
    smoothness *= np.interp(patch.neighbour_mean(smoothness), (0.4, 0.6), (0.0, 1.0))
    hessian = np.zeros((gdim, gdim, bound.size))
    for (a, b), coefficient in zip(pairs, coefficients, strict=True):
        hessian[a, b] += coefficient
        hessian[b, a] += coefficient
    return edges.gradient(rises), hessian, smoothness


class _ErrorTensors:
    """B_i (entry, node) for some error e, symmetrised and per unit of the node's lumped measure.

    In the formulas, c is a cell, i and k are its nodes, a and b axes, and r a reference axis.
    """

    def __init__(self, space: Lagrange, geometry: Reals, patch: Patch) -> None:
        mesh, self._patch, self._geometry = space.mesh, patch, geometry
        points, self._point_weights = rule(mesh.topology.cell_name(), 1 if space.simplices else 3)
        self._basis = space.V.element.basix_element.tabulate(1, points)[1:, :, :, 0]
        self._mapping = coordinate_element(mesh).tabulate(1, points)[..., 0]
        self._geometry_nodes = mesh.geometry.dofmaps[0][patch.cell_numbers]
        weights = space.weights.copy()
        space.layout.update(weights)
        self._weights = weights[patch.nodes]

    def of_quadratics(self, gradient: Reals, hessian: Reals) -> Reals:
        """For the interpolation error of each node's own quadratic."""

        def error(nodes: Nodes) -> tuple[Reals, Callable[[Reals], Reals]]:
            x, g, H = (table.take(nodes, axis=-1) for table in (self._patch.x, gradient, hessian))
            spans = x[:, None] - x[:, :, None]
            mean_slopes = g[:, :, None] + np.einsum("abic,bikc->aikc", H, spans) / 2
            rises = np.einsum("aikc,aikc->ikc", mean_slopes, spans)
            return rises, lambda place: g + np.einsum("abic,bic->aic", H, place[:, None] - x)

        return self._integrated(np.arange(len(self._patch.cells)), error)

    def of_gaps(self, gaps: Reals) -> Reals:
        """For the function with these values at the nodes."""

        def error(nodes: Nodes) -> tuple[Reals, Callable[[Reals], Reals]]:
            no_slopes = np.zeros((len(self._patch.x), *nodes.shape))
            return gaps[nodes] - gaps[nodes][:, None], lambda place: no_slopes

        return self._integrated(np.flatnonzero(gaps[self._patch.cells].any(axis=1)), error)

    def _integrated(
        self, cells: Nodes, error: Callable[[Nodes], tuple[Reals, Callable[[Reals], Reals]]]
    ) -> Reals:
        """Node i's error is an interpolant less a smooth function. For the nodes (i, c) of some
        cells, `error` gives the former's rise from i to k, and the latter's gradient at a place."""
        patch, gdim = self._patch, len(self._patch.x)
        pairs = symmetric_pairs(gdim)
        tensors = np.zeros((len(pairs), patch.nodes.size))
        for part in (cells[chunk] for chunk in chunks(len(cells), 8)):
            nodes = np.ascontiguousarray(patch.cells[part].T)
            rises, smooth_gradient = error(nodes)
            corners = np.ascontiguousarray(self._geometry[self._geometry_nodes[part], :gdim].T)
            integrals = np.zeros((gdim, gdim, *nodes.shape))
            for point, point_weight in enumerate(self._point_weights):
                basis = self._basis[:, point]
                place = np.einsum("k,akc->ac", self._mapping[0, point], corners)
                tangents = np.einsum("rk,akc->rac", self._mapping[1:, point], corners)
                cotangents, measure = _dual_basis(tangents)
                slopes = np.einsum("rk,ikc->ric", basis, rises)
                slopes -= np.einsum("rac,aic->ric", tangents, smooth_gradient(place))
                error_gradients = np.einsum("rac,ric->aic", cotangents, slopes)
                basis_gradients = np.einsum("rac,ri->aic", cotangents, basis)
                integrals += (point_weight * measure * basis_gradients)[:, None] * error_gradients
            for tensor, (a, b) in zip(tensors, pairs, strict=True):
                np.add.at(tensor, nodes.ravel(), (integrals[a, b] + integrals[b, a]).ravel())
        return patch.combined(tensors) / self._weights


def _dual_basis(tangents: Reals) -> tuple[Reals, Reals]:
    """For two or three `tangents` (reference axis, axis, cell): the gradients of the reference
    coordinates, and the measure that the tangents span."""
    if len(tangents) == 3:
        normals = np.cross(tangents[[1, 2, 0]], tangents[[2, 0, 1]], axis=1)
        volume = (normals[0] * tangents[0]).sum(axis=0)
        return normals / volume, np.abs(volume)
    first, second = tangents
    (a, b), (_, c) = np.einsum("rac,sac->rsc", tangents, tangents)
    area_squared = a * c - b * b
    duals = np.array([c * first - b * second, a * second - b * first])
    return duals / area_squared, np.sqrt(area_squared)
