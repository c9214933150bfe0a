"""How far moving nodes distorts the cells around them, and spreading a move so that it does less.

Everything here works on one rank's arrays: points x, their `moves`, and cells as rows of nodes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from obstacle.compiled import Reals
from obstacle.mesh.geometry import lagrange, reference_nodes

MUCH_STRAIN = 0.5  # a strain under 1 cannot turn a cell inside out
# Shares of a cell's volume before the move. One that keeps less is squeezed, or crushed.
# The next refinements together squeeze it about as much again, so half would not be enough.
LITTLE_VOLUME, LEAST_VOLUME = 0.65, 0.2
_ROUNDS = 12


class Distortion:
    """Of some cells, measured near each of their nodes, or once if they are straight simplices."""

    def __init__(self, cell: str, order: int, x: Reals, cells: Any) -> None:
        points = reference_nodes(cell, order)
        centre = points.mean(axis=0, keepdims=True)
        is_affine = len(points) == points.shape[1] + 1
        # Not at the nodes themselves, where a sound cell may have an angle of 180 degrees.
        points = centre if is_affine else centre + 0.98 * (points - centre)
        slopes = lagrange(cell, order).tabulate(1, points)[1:].swapaxes(0, 1)
        jacobians = slopes @ (x[cells] - x[cells[:, :1]])[:, None]
        is_square = jacobians.shape[-1] == jacobians.shape[-2]
        inverses = np.linalg.inv(jacobians) if is_square else np.linalg.pinv(jacobians)
        self.cells = cells
        self.gradients = inverses @ slopes  # of the basis: (cell, point, axis, node)

    def of(self, moves: Reals) -> tuple[Reals, Reals]:
        """Each cell's largest strain |grad moves|, and the least share of volume that it keeps."""
        gradient = self.gradients @ moves[self.cells][:, None]
        strains = np.linalg.norm(gradient, axis=(2, 3))
        volumes = np.linalg.det(np.eye(moves.shape[1]) + gradient)
        return strains.max(axis=1), volumes.min(axis=1)


def spread_moves(distortion: Distortion, moves: Reals, freedom: Reals) -> Reals:
    """Add to the `moves` what makes the cells' strains least, in the directions that are free.

    `freedom` (node, direction, axis) has orthonormal directions for each node, or zeros. This
    minimises the sum of the cells' squared strains, so small and thin cells move as a whole. Then
    it stiffens the cells that are still much strained, and tries again.
    """
    from scipy import sparse
    from scipy.sparse.linalg import cg

    cells, gdim = distortion.cells, moves.shape[1]
    nodes, directions = np.nonzero(freedom.any(axis=2))
    if not nodes.size:
        return moves
    rows = (gdim * nodes[:, None] + np.arange(gdim)).ravel()
    columns = np.arange(nodes.size).repeat(gdim)
    entries = freedom[nodes, directions].ravel()
    basis = sparse.csr_array((entries, (rows, columns)), shape=(moves.size, nodes.size))
    can_change = np.isin(cells, nodes).any(axis=1)

    local = np.einsum("cpxa,cpxb->cab", distortion.gradients, distortion.gradients)
    pairs = tuple(a.ravel() for a in np.broadcast_arrays(cells[:, :, None], cells[:, None]))

    def badness(strains: Reals, volumes: Reals) -> tuple[float, float]:
        shortfalls = np.maximum(LITTLE_VOLUME - volumes[can_change], 0.0)
        return float(shortfalls.sum()), float(strains[can_change].max())

    best, least_badness = moves, badness(*distortion.of(moves))
    stiffness, amounts = np.ones(len(cells)), np.zeros(nodes.size)
    for _ in range(_ROUNDS):
        laplacian = sparse.csr_array(((stiffness[:, None, None] * local).ravel(), pairs))
        forces = basis.T @ sparse.kron(laplacian, sparse.eye_array(gdim), format="csr")
        matrix = forces @ basis
        jacobi = sparse.diags_array(1 / matrix.diagonal())
        amounts, _ = cg(matrix, -forces @ moves.ravel(), amounts, rtol=1e-8, maxiter=2000, M=jacobi)
        trial = moves + (basis @ amounts).reshape(moves.shape)
        strains, volumes = distortion.of(trial)
        if badness(strains, volumes) < least_badness:
            best, least_badness = trial, badness(strains, volumes)
        is_squeezed = can_change & (volumes < LITTLE_VOLUME)
        if not is_squeezed.any():
            break
        stiffness[is_squeezed] *= 3
    return best
