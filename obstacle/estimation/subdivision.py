"""Cutting cells or facets into ever smaller pieces, where enclosures leave too much in doubt."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.statement import NoGuaranteeError
from obstacle.fem.sampling import point_text
from obstacle.fem.space import Lagrange
from obstacle.parallel import together

_CHUNK = 1 << 13  # pieces at a time, which stay in the cache
_DEEPEST = 50  # levels; barycentric coordinates have no more digits
# How many pieces a subdivision may make in all: so many, and a share of the simplices' number.
_BUDGET, _BUDGET_SHARE = 15_000, 0.15
_POINTLIKE = 16  # so few pieces are always cut, to follow a singular point all the way down
_CLASSES_AN_OCTAVE, _CLASSES = 2, 200


@dataclass(frozen=True)
class Simplices:
    """Cells of a straight mesh, or the same local edge or facet of each."""

    space: Lagrange
    cells: Any
    entity: tuple[int, ...]  # the local vertices
    measures: Reals  # the weights of the simplices in a sum over them

    def some(self, chosen: Any) -> Simplices:
        return Simplices(self.space, self.cells[chosen], self.entity, self.measures[chosen])

    def vertices(self, chosen: Any) -> Any:
        """The nodes of some simplices: (simplex, vertex)."""
        dofs = self.space.V.dofmap.list.take(self.cells[chosen], axis=0)
        return dofs if len(self.entity) == dofs.shape[1] else dofs[:, self.entity]

    def corners(self, pieces: Pieces) -> Reals:
        """(piece, corner, axis)"""
        vertices = self.space.x.take(self.vertices(pieces.owners), axis=0)
        if pieces.barycentric is None:
            return np.asarray(vertices)
        # A coordinate that is constant on a simplex has to stay so, to the last digit.
        is_constant = (vertices == vertices[:, :1]).all(axis=1, keepdims=True)
        return np.where(is_constant, vertices, pieces.barycentric @ vertices)

    def whole(self) -> Pieces:
        return Pieces(np.arange(len(self.cells)), None, 0, len(self.entity))

    def withdraw_where(self, is_faulty: Any, reason: str) -> None:
        """If any rank has a faulty simplex, all raise `NoGuaranteeError` and name its place."""
        faulty = Pieces(np.flatnonzero(is_faulty), None, 0, len(self.entity))
        centres = self.corners(faulty).mean(axis=1)
        first = centres[np.lexsort(centres.T[::-1])[:1]]
        if everywhere := sorted(map(tuple, np.concatenate(self.space.comm.allgather(first)))):
            raise NoGuaranteeError(f"{reason} near {point_text(np.array(everywhere[0]))}")


@dataclass(frozen=True)
class Pieces:
    """Equally large parts of some simplices, whose edges have been halved `level` times."""

    owners: Any  # each piece's index among the simplices
    barycentric: Reals | None  # (piece, its corner, the owner's vertex); None on level 0
    level: int
    width: int  # the number of corners

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, some: Any) -> Pieces:
        barycentric = None if self.barycentric is None else self.barycentric[some]
        return Pieces(self.owners[some], barycentric, self.level, self.width)

    @property
    def share(self) -> float:
        """Of its owner's measure."""
        return 0.5 ** (self.level * (self.width - 1))

    def at_corners(self, vertex_values: Reals) -> Reals:
        """Linear functions on the pieces' owners (vertex, piece), as (corner, piece)."""
        if self.barycentric is None:
            return vertex_values
        return np.asarray(np.einsum("pij,jp->ip", self.barycentric, vertex_values))

    def chunks(self) -> Iterator[Pieces]:
        """At least one, which may be empty."""
        return (self[k : k + _CHUNK] for k in range(0, len(self) or 1, _CHUNK))

    def children(self) -> Pieces:
        table = halving(self.width)
        parents = np.eye(self.width)[None] if self.barycentric is None else self.barycentric
        corners = np.broadcast_to(table @ parents[:, None], (len(self), *table.shape))
        owners = np.repeat(self.owners, len(table))
        return Pieces(
            owners, corners.reshape(-1, self.width, self.width), self.level + 1, self.width
        )


@cache
def halving(width: int) -> Reals:
    """Freudenthal's subdivision: (child, its corner, barycentric coordinate).

    The simplex is 2 >= x1 >= x2 >= ... >= 0, and a child is a path along the axes of a unit cube.
    However often it is repeated, the children keep to a few shapes.
    """
    dimension, children = width - 1, []
    for start, order in product(product((0, 1), repeat=dimension), permutations(range(dimension))):
        path = np.cumsum([start, *np.eye(dimension)[list(order)]], axis=0)
        corners = -np.diff(path / 2, prepend=1.0, append=0.0)
        if corners.min() >= 0:
            children.append(corners + 0.0)
    return np.array(children)


class Subdivision[R](NamedTuple):
    """What was found on the whole simplices, and on the last pieces of those that were cut."""

    whole: R
    is_cut: Any
    leaves: list[tuple[Pieces, R]]


def subdivide[R: Any](
    simplices: Simplices, assess: Callable[[Pieces], R], allowance: float, effort: float = 1.0
) -> Subdivision[R]:
    """Cut the most doubtful pieces, until the doubts add up to about the `allowance` or the budget
    is spent. `effort` multiplies that budget. It is collective, and makes the same pieces on any
    number of ranks.

    `assess` gives a named tuple of arrays, whose last axis is the piece. One is called `doubt`.
    """
    layout, children = simplices.space.layout, len(halving(len(simplices.entity)))
    pieces = simplices.whole()
    budget = effort * (_BUDGET + _BUDGET_SHARE * layout.total(float(len(pieces))))
    settled, levels = 0.0, []
    while True:
        with together(layout.comm):
            found = in_chunks(assess, pieces)
        most = max(budget / 2 / children, _POINTLIKE) if pieces.level < _DEEPEST else 0
        is_cut, count, left = _choose(layout, found.doubt, max(allowance, settled) / 4, most)
        count *= children > 1
        levels.append((pieces, found, is_cut & (count > 0)))
        if not count:
            break
        budget, settled = budget - count * children, settled + left
        pieces = pieces[is_cut].children()
    leaves = [(each[~is_cut], _some(found, ~is_cut)) for each, found, is_cut in levels[1:]]
    return Subdivision(*levels[0][1:], leaves)


def in_chunks[R: Any](assess: Callable[[Pieces], R], pieces: Pieces) -> R:
    with np.errstate(all="ignore"):  # infinity stands for "unknown"
        parts = [assess(chunk) for chunk in pieces.chunks()]
    if len(parts) == 1:
        return parts[0]
    return type(parts[0])(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def _some[R: Any](found: R, chosen: Any) -> R:
    return type(found)(*(array[..., chosen] for array in found))


def _choose(layout: Any, doubts: Reals, negligible: float, most: float) -> tuple[Any, int, float]:
    """The pieces to cut, their number on all ranks, and the doubt that the others leave.

    They are ranked in classes, with the infinite doubts first, so that equal ones stay together.
    """
    is_finite = np.isfinite(doubts)
    finite = np.where(is_finite, doubts, 0.0)
    total, infinite = layout.total(np.array([finite.sum(), doubts.size - is_finite.sum()]))
    if total <= 4 * negligible and not infinite:
        return np.zeros(doubts.size, np.bool_), 0, total
    largest = layout.greatest(finite.max(initial=0.0)) or 1.0
    with np.errstate(divide="ignore"):
        ranks = np.minimum(1.37 - _CLASSES_AN_OCTAVE * np.log2(finite / largest), _CLASSES)
    classes = ranks.astype(np.intp) * is_finite
    tallies = [np.bincount(classes, weights, _CLASSES + 1) for weights in (None, finite)]
    counts, sums = layout.total(np.array(tallies, np.float64))
    tails = np.append(np.cumsum(sums[::-1])[::-1], 0.0)  # the doubt from each class on
    wanted = max(int(np.argmax(tails <= negligible)), 1)
    cut = min(wanted, int(np.searchsorted(np.cumsum(counts), most, side="right")))
    return classes < cut, int(counts[:cut].sum()), tails[cut]
