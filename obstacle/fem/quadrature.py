"""Integrals over cells, facets, edges or points, taken with NumPy.

They need no facet topology, which would cost a fine mesh more than its whole solve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from obstacle.backend import basix
from obstacle.compiled import Reals
from obstacle.mesh.data import Group
from obstacle.mesh.geometry import chunks, coordinate_element, lagrange, point_map, reference_nodes

type Blocks = tuple[Any, Reals]  # nodes (member, node), and a matrix for each member


def rule(cell: str, degree: int) -> tuple[Reals, Reals]:
    """Points and weights. All points are interior, so none falls on a jump in the data."""
    simplex = cell in ("triangle", "tetrahedron")
    scheme = basix.QuadratureType.xiao_gimbutas if simplex else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(basix.CellType[cell], max(degree, 1), rule=scheme)
    return np.array(points), np.array(weights)


def orthogonalise(tangents: Sequence[Reals], slopes: Sequence[Reals] = ()) -> tuple[Any, Any]:
    """The measure that `tangents` (3, ...) span, and |grad u|^2 if `slopes` are u's along them."""
    measure: Any = 1.0
    square: Any = 0.0
    done: list[tuple[Reals, Any, Reals]] = []
    for k, tangent in enumerate(tangents):
        slope = slopes[k] if slopes else 0.0
        for other, other_slope, other_square in done:
            share = (tangent * other).sum(axis=0) / other_square
            tangent, slope = tangent - share * other, slope - share * other_slope
        length_square = (tangent * tangent).sum(axis=0)
        done.append((tangent, slope, length_square))
        measure, square = measure * length_square, square + slope * slope / length_square
    return np.sqrt(measure), square


def integrate(V: Any, part: Group, density: Callable[[Reals], Reals] | None = None) -> Reals:
    """This rank's share of the integrals of `density` times each basis function over `part`.

    Without a density, the measure of the part, lumped onto its nodes in positive shares.
    """
    index_map = V.dofmap.index_map
    integrals = np.zeros(index_map.size_local + index_map.num_ghosts)
    for nodes, basis, weights, values in _samples(V, part, density):
        if density is None:
            # Degree-2 functions may integrate to zero or less; their squares do not.
            squares = weights @ basis**2
            basis = np.broadcast_to(squares / squares.sum(), basis.shape)
        np.add.at(integrals, nodes, values @ basis)
    return integrals


def mass_blocks(V: Any, part: Group, density: Callable[[Reals], Reals]) -> list[Blocks]:
    """The integrals of `density` times each pair of basis functions, over each member of `part`."""
    return [
        (nodes, np.einsum("cp,pi,pj->cij", values, basis, basis))
        for nodes, basis, _, values in _samples(V, part, density)
    ]


def _samples(
    V: Any, part: Group, density: Callable[[Reals], Reals] | None
) -> Iterator[tuple[Any, Reals, Reals, Reals]]:
    """For some members at a time: their nodes, the basis (point, node), the reference weights,
    and the density times the true weights (member, point)."""
    mesh, element = V.mesh, V.ufl_element()
    mapped, cell = point_map(mesh), mesh.topology.cell_name()
    for local in np.unique(part.entities[:, 1]):
        points, weights, axes = entity_rule(cell, part.dim, local, 2 * element.degree + 2)
        geometry = coordinate_element(mesh).tabulate(1, points)[..., 0]
        closure = element.entity_closure_dofs[part.dim][local]
        basis = element.tabulate(0, points)[0][:, closure]
        members = part.entities[part.entities[:, 1] == local, 0]
        for cells in (members[piece] for piece in chunks(len(members), len(points))):
            tangents = [mapped(np.tensordot(a, geometry[1:], 1), cells) for a in axes]
            values = np.ones((len(cells), 1)) * weights * orthogonalise(tangents)[0]
            if density is not None:
                x = mapped(geometry[0], cells)
                values *= density(x.reshape(3, -1)).reshape(values.shape)
            yield V.dofmap.list[cells][:, closure], basis, weights, values


def entity_rule(cell: str, dim: int, local: int, degree: int) -> tuple[Reals, Reals, Reals]:
    """A rule on a sub-entity, in the cell's coordinates, and the entity's axes."""
    vertices = reference_nodes(cell, 1)[basix.topology(basix.CellType[cell])[dim][local]]
    if dim == 0:
        return vertices, np.ones(1), vertices[:0]
    kind = basix.cell.subentity_types(basix.CellType[cell])[dim][local].name
    points, weights = rule(kind, degree)
    table = lagrange(kind, 1).tabulate(1, points)
    return table[0] @ vertices, weights, table[1:, 0] @ vertices
