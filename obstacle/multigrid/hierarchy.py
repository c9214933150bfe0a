"""The chain of levels: the mesh's own as far as they go, then algebraic ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from obstacle.compiled import Flags
from obstacle.mesh.layout import Numbers
from obstacle.mesh.prolongation import Prolongation
from obstacle.multigrid.coarsening import coarsen
from obstacle.multigrid.matrix import Matrix
from obstacle.multigrid.transfer import Transfer

_COARSEST = 100  # nodes; solved by a dense factorisation
_ROWS_PER_RANK = 2000  # with fewer, a rank's messages cost more than its share of the work


def build_transfers(
    matrix: Matrix, prolongations: Sequence[Prolongation], dirichlet: Flags
) -> list[Transfer]:
    """Transfers from `matrix` down to a level that one rank can factorise."""
    transfers: list[Transfer] = []
    while not transfers or matrix.layout.unknowns > _COARSEST:
        if len(transfers) < len(prolongations):
            prolongation = prolongations[len(transfers)]
        else:
            prolongation = coarsen(matrix, dirichlet)
        transfer = Transfer(matrix, prolongation, _coarse_owners(matrix, prolongation))
        transfers.append(transfer)
        matrix = transfer.coarse
        dirichlet = transfer.inject(dirichlet.astype(np.float64)) > 0
    return transfers


def _coarse_owners(matrix: Matrix, prolongation: Prolongation) -> Numbers:
    """Give the coarse nodes of each run of ranks to its first, so that no rank has too few."""
    ranges = prolongation.coarse_ranges
    size, unknowns = ranges.size - 1, int(ranges[-1])
    wanted = min(matrix.layout.ranks, unknowns // _ROWS_PER_RANK)
    if unknowns > 0.7 * matrix.layout.unknowns:
        # Algebraic coarsening keeps the nodes between ranks, and here little else is left.
        wanted = min(wanted, matrix.layout.ranks // 4)
    if np.count_nonzero(np.diff(ranges)) <= max(wanted, 1):
        return ranges
    run = -(-size // max(wanted, 1))
    return ranges[np.minimum(-(-np.arange(size + 1) // run) * run, size)]
