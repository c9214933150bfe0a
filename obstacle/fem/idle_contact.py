"""Where u lies on a bound only because it has faded into it.

Far out of the money an option is worth next to nothing, and so touches its payoff within the
solver's tolerance. The edge of that contact is no free boundary: it moves with the tolerance.

The forces cannot tell it from a true free boundary without force, but the equation can. Put u on
the bound. If the bound then has to push nowhere near the edge, the gap is a supersolution there,
and by the strong maximum principle it cannot reach zero. That fails for a diffusion that
vanishes on the bound, whose front shows by its steepness.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from obstacle.compiled import Flags, Reals
from obstacle.fem.floating import FloatingParts
from obstacle.multigrid.matrix import SparseMatrix, pruned

# At a front of a degenerate diffusion, the gap grows by this factor within so many cells.
_FRONT_GROWTH, _FRONT_CELLS = 100.0, 4


@dataclass(frozen=True)
class Equation:
    """What the search needs to know of the problem, at its answer."""

    forces_at: Callable[[Reals], Reals]  # those that the bounds would have to exert on some u
    stiffness: SparseMatrix
    dirichlet: Flags
    may_degenerate: bool


def idle_nodes(
    equation: Equation, u: Reals, forces: Reals, bound: Reals, sign: int, unseen: float
) -> Flags | None:
    """Those of one bound, whose force has this `sign`; None if it has none. Collective.

    A gap of at most `unseen` counts as contact.
    """
    stiffness, dirichlet = equation.stiffness, equation.dirichlet
    layout, gap = stiffness.layout, u - bound if sign > 0 else bound - u
    lying = gap <= unseen
    if not _lies_without_force(equation, lying, forces, unseen):
        return None
    links = replace(stiffness.zeros_like(), values=np.ones_like(stiffness.values))

    def grown(nodes: Flags, rings: int) -> Flags:
        for _ in range(rings):
            nodes = nodes | (links @ nodes.astype(float) > 0)
            layout.update(nodes)
        return nodes

    on_bound = np.where(grown(lying, 2) & np.isfinite(bound) & ~dirichlet, bound, u)
    # A time step brings in the error of the states before it.
    noise = unseen * np.abs(stiffness.row_sums()) + 1e-13 * np.abs(stiffness.diagonal * on_bound)
    pushes = sign * equation.forces_at(on_bound)
    pushed = ((pushes > noise) | np.isnan(pushes)) & ~dirichlet
    carrying = pushed & lying & (sign * forces > pushes / 2)
    layout.update(pushed)
    layout.update(carrying)
    neutral = lying & ~pushed

    is_inner = neutral[links.rows()] & neutral[links.columns]
    inner_links = replace(links, values=is_inner.astype(float))
    parts = FloatingParts.find(pruned([inner_links])[0], ~neutral, np.ones(layout.size))
    if parts is None:
        return None
    # The nodes next to a part vote on whether its edge is a free boundary. Those that carry a
    # force have a free boundary of their own, and abstain.
    is_true_edge = pushed
    if equation.may_degenerate:
        is_far = np.isfinite(bound) & (gap > _FRONT_GROWTH * unseen)
        is_true_edge = pushed | grown(is_far, _FRONT_CELLS)
    votes = np.where(is_true_edge, 1.0, -1.0) * (
        np.isfinite(bound) & ~(neutral | carrying | dirichlet)
    )
    # The last node of a set that carries force can seem neutral, but has that set next to it.
    is_wide = parts.sums(np.where(grown(pushed & lying, 1), 0.0, 1.0)) > 0
    is_idle = (parts.sums(links @ votes) < 0) & is_wide
    return parts.at_nodes(is_idle.astype(float)) > 0 if is_idle.any() else None


def _lies_without_force(equation: Equation, lying: Flags, forces: Reals, unseen: float) -> bool:
    """Whether any `lying` node has no force, nor a neighbour with one. This is quick, and in most
    problems it ends the search."""
    stiffness, layout = equation.stiffness, equation.stiffness.layout
    nodes = np.flatnonzero(lying[: layout.owned])
    nodes = nodes[~equation.dirichlet[nodes]]
    has_force = np.zeros(layout.size, np.bool_)
    has_force[nodes] = np.abs(forces[nodes]) > unseen * np.abs(stiffness.diagonal[nodes])
    layout.update(has_force)

    nodes = nodes[~has_force[nodes]]
    firsts = stiffness.starts[nodes].astype(np.int64)
    counts = stiffness.starts[nodes + 1] - firsts
    places = np.repeat(firsts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    beside_force = np.repeat(nodes, counts)[has_force[stiffness.columns[places]]]
    return bool(
        layout.total(float(np.count_nonzero(np.diff(beside_force, prepend=-1)) < nodes.size))
    )
