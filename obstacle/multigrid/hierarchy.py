"""The chain of levels: the mesh's own as far as they go, then algebraic ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.mesh.layout import Numbers
from obstacle.mesh.prolongation import Prolongation
from obstacle.multigrid.coarsening import coarsen
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.multigrid.transfer import Transfer

CONTRAST = 100.0  # a greater ratio of two diffusions is a jump
COARSEST = 100  # nodes; solved by a dense factorisation
_ROWS_PER_RANK = 2000  # with fewer, a rank's messages cost more than its share of the work


def build_transfers(
    matrix: SparseMatrix,
    prolongations: Sequence[Prolongation],
    dirichlet: Flags,
    diffusion: Sequence[Reals] = (),
    always: int = 0,
    coarsest: int = COARSEST,
) -> tuple[list[Transfer], int]:
    """Transfers from `matrix` down to a level that one rank can factorise, and how many of them
    are the mesh's own.

    Those are the cheapest, but blind to a jump in the diffusion that their coarse cells cut across.
    `diffusion` has its least and greatest value around each node, if it may have such a jump.
    The first `always` are taken in any case.
    """
    transfers: list[Transfer] = []
    geometric = 0
    while not transfers or matrix.layout.unknowns > coarsest:
        transfer = None
        if len(transfers) == geometric < len(prolongations):
            transfer = _transfer(matrix, prolongations[geometric])
            fine, diffusion = diffusion, [transfer.inject(values) for values in diffusion]
            if fine and geometric >= always and _cuts_a_jump(transfer, *fine, *diffusion):
                transfer = None
        geometric += transfer is not None
        transfers.append(transfer or _transfer(matrix, coarsen(matrix, dirichlet)))
        matrix = transfers[-1].coarse
        dirichlet = transfers[-1].inject(dirichlet.astype(np.float64)) > 0
    return transfers, geometric


def _transfer(matrix: SparseMatrix, prolongation: Prolongation) -> Transfer:
    return Transfer(matrix, prolongation, _coarse_owners(matrix, prolongation))


def _cuts_a_jump(
    transfer: Transfer, least: Reals, greatest: Reals, coarse_least: Reals, coarse_greatest: Reals
) -> bool:
    """Where jumps follow the coarse cells, a node meets no material that its parents do not."""
    cut = any(
        (
            (coarse_least[parent] > CONTRAST * least)
            | (CONTRAST * coarse_greatest[parent] < greatest)
        ).any()
        for parent in transfer.parents.T
    )
    return bool(transfer.fine.total(float(cut)))


def _coarse_owners(matrix: SparseMatrix, prolongation: Prolongation) -> Numbers:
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
