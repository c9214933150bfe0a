"""The patch problem of `patches`, solved directly where triangles close a ring round the centre.

One walk round the ring gives balanced flows. The others differ from them by the curl of a quadratic
function, with one unknown for each spoke and one for the circulation. Each spoke meets only its two
neighbours, so the same walk eliminates all unknowns but the first spoke's and the circulation.
"""

from __future__ import annotations

import numpy as np

from obstacle.compiled import IndexTable, Indices, RealTable, piece
from obstacle.fem.simplices import edge_number


@piece
def find_ring(cells: IndexTable, seats: Indices, start: int, n: int, ring: IndexTable) -> bool:
    """Sort n seats into a ring, if they form one.

    A row gets the cell; its corners at the centre, behind and ahead; and the last two's vertices.
    """
    for i in range(n):
        cell, centre = seats[start + i] // np.uint32(3), seats[start + i] % np.uint32(3)
        ring[i, 0], ring[i, 1] = cell, centre
        ring[i, 2], ring[i, 3] = (centre + 1) % 3, (centre + 2) % 3
        ring[i, 4], ring[i, 5] = cells[cell, ring[i, 2]], cells[cell, ring[i, 3]]
    for i in range(1, n):
        ahead, k = ring[i - 1, 5], i
        while k < n and ring[k, 4] != ahead and ring[k, 5] != ahead:
            k += 1
        if k == n:
            return False
        for column in range(6):
            ring[i, column], ring[k, column] = ring[k, column], ring[i, column]
        if ring[i, 4] != ahead:
            ring[i, 2], ring[i, 3] = ring[i, 3], ring[i, 2]
            ring[i, 4], ring[i, 5] = ring[i, 5], ring[i, 4]
    return n > 2 and ring[n - 1, 5] == ring[0, 4]


@piece
def has_data(ring: IndexTable, n: int, is_open: Indices, slots: Indices, given: RealTable) -> bool:
    """Whether a spoke has a prescribed value or flow, which `solve_ring` does not take."""
    for i in range(n):
        cell, centre = ring[i, 0], ring[i, 1]
        if is_open[cell] & (7 - (1 << centre)):
            return True
        for place in range(9 if slots[cell] else 0):
            if given[slots[cell], 9 * centre + place] != 0:
                return True
    return False


@piece
def solve_ring(
    ring: IndexTable,
    n: int,
    lengths: RealTable,
    outflows: RealTable,
    sources: RealTable,
    work: RealTable,
    flows: RealTable,
) -> None:
    """Add the best flows of the ring. Spoke i lies behind cell i."""
    # The normal equations: rows of the current spoke, of the first, and of the circulation.
    own = with_first = with_turn = right = 0.0
    first = first_turn = first_right = turn = turn_right = 0.0
    back = 0.0  # the flow through the spoke behind, at the centre
    for i in range(n):
        cell, centre, behind, ahead = ring[i, 0], ring[i, 1], ring[i, 2], ring[i, 3]
        k = i + 1 if i + 1 < n else 0
        jump = outflows[cell, behind] + outflows[ring[k, 0], ring[k, 3]]
        forth = -sources[cell, centre] - back if k else -jump
        work[i, 0], work[i, 1] = back, forth

        # The Gram matrix of the two spokes, with the factor of the mass matrix.
        p = lengths[cell, edge_number(centre, behind)] * (1 / 12)
        q = lengths[cell, edge_number(centre, ahead)] * (1 / 12)
        rim = lengths[cell, edge_number(behind, ahead)] * (1 / 12)
        mixed, bubble = 0.5 * (p + q - rim), -0.2 * sources[cell, centre]
        x, y = bubble - forth, bubble - back
        on_p, on_q = p * x + mixed * y, mixed * x + q * y
        right_behind = -on_p - on_q + bubble * (mixed - p)
        right_ahead = on_p + on_q + bubble * (q - mixed)
        turn, turn_right = turn + 2 * rim, turn_right + 2 * (on_p - on_q)
        square, across, back = p + q + rim, -2 * mixed, -jump - forth
        if i == 0:
            first, first_turn, first_right = square, q - p, right_behind
            own, with_first, with_turn, right = square, across, p - q, right_ahead
            continue
        with_turn, right, inverse = with_turn + q - p, right + right_behind, 1 / (own + square)
        if k == 0:
            with_first, across = with_first + across, 0.0
            first, first_turn = first + square, first_turn + p - q
            first_right += right_ahead
        work[i, 2], work[i, 3] = inverse * across, inverse * with_first
        work[i, 4], work[i, 5] = inverse * with_turn, inverse * right
        first -= with_first * work[i, 3]
        first_turn -= with_first * work[i, 4]
        first_right -= with_first * work[i, 5]
        turn -= with_turn * work[i, 4]
        turn_right -= with_turn * work[i, 5]
        own, with_first = square - across * work[i, 2], -across * work[i, 3]
        with_turn, right = p - q - across * work[i, 4], right_ahead - across * work[i, 5]

    determinant = first * turn - first_turn**2
    scale = 1 / determinant if determinant > 0 else 0.0  # any values keep the balance
    first_spoke = scale * (first_turn * turn_right - turn * first_right)
    circulation = scale * (first_turn * first_right - first * turn_right)
    spoke_ahead = first_spoke
    for i in range(n - 1, -1, -1):
        cell, centre, behind, ahead = ring[i, 0], ring[i, 1], ring[i, 2], ring[i, 3]
        spoke = first_spoke
        if i:
            spoke = -work[i, 5] - work[i, 3] * first_spoke - work[i, 4] * circulation
            spoke -= work[i, 2] * spoke_ahead
        flows[cell, 3 * ahead + centre] += work[i, 0] + spoke + circulation
        flows[cell, 3 * ahead + behind] -= spoke
        flows[cell, 3 * behind + centre] += work[i, 1] - spoke_ahead - circulation
        flows[cell, 3 * behind + ahead] += spoke_ahead
        spoke_ahead = spoke
