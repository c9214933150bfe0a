"""The integrals that the bound is made of, and its formula."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.equilibrium import Equilibrium
from obstacle.estimation.lattice import Lattice
from obstacle.estimation.moments import CellMoments, Facets, linear_part
from obstacle.estimation.neighbour import Neighbour
from obstacle.estimation.solved import Error, Solved
from obstacle.estimation.statement import NoGuaranteeError, Statement, Terms
from obstacle.fem.batches import Points, applied, batches, dot, inverted, quadratic, summed
from obstacle.parallel import together

_ROUGH = 0.03  # of b: where no quadratic explains this share, the lattice is too coarse


class Norms:
    """In each cell: a, the flux's distance from u's, and b, the neighbour's distance from u."""

    def __init__(
        self,
        solved: Solved,
        statement: Statement,
        cells: CellMoments,
        natural: list[Facets],
        equilibrium: Equilibrium,
        is_open: Any,
    ) -> None:
        self._solved, self._statement, self._cells = solved, statement, cells
        self._natural, self._equilibrium = natural, equilibrium
        self._flows = equilibrium.flows(is_open)
        self._aa, self._ab, self._bb, self._work = np.zeros((4, len(cells.volumes)))
        self._robin = {id(facets): np.zeros((2, len(facets.cells))) for facets in natural}

    def integrate(self, neighbour: Neighbour, grid: Lattice, some: Any) -> Any:
        """In some cells, or in all. Returns those in which the lattice is too coarse for b."""
        space, balance, moments = self._solved.space, self._equilibrium, self._cells
        points, weights = Points(space.domain, grid.points[:, 1:]), grid.weights
        sample, rough = self._statement.terms(points, has_load=False), [np.empty(0, np.int32)]
        with together(space.comm):
            for batch in batches(neighbour.points, some):
                cells = (
                    batch.cells if some is not None else slice(batch.cells[0], batch.cells[-1] + 1)
                )
                volume = moments.volumes[cells]
                if moments.is_uniform:
                    terms = Terms(
                        moments.conductances[:, :, None, cells] / volume, *np.zeros((2, 1, 1))
                    )
                else:
                    terms = sample(batch, batch.frame(points), None, None)
                a = self._flux_error(grid, cells, terms.diffusion)
                aa = quadratic(inverted(terms.diffusion)[0], a)
                reaction, correction = terms.reaction, np.zeros((1, 1))
                if reaction.any():
                    correction = grid.points @ balance.correction[moments.vertices[cells].T]
                    aa += reaction * correction**2
                self._aa[cells] = volume * (weights @ aa)

                shift = neighbour(batch)
                moved, cells = shift.moved, batch.cells[shift.moved]
                slope = grid.slopes @ shift.values
                ab = dot(a.compress(moved, axis=-1), slope)  # indexing would put the cells first
                bb = quadratic(terms.diffusion.compress(moved, axis=-1), slope)
                if reaction.any():
                    b = grid.values @ shift.values
                    reaction = np.broadcast_to(reaction, aa.shape)[:, moved]
                    ab, bb = ab + reaction * correction[:, moved] * b, bb + reaction * b**2
                self._ab[cells], self._bb[cells] = (volume[moved] * (weights @ v) for v in (ab, bb))
                self._work[cells] = shift.work
                self._integrate_robin(grid, cells, shift.values)
                rough.append(cells[grid.is_rough(shift.values, _ROUGH, neighbour.noise)])
        for fault in sorted(set().union(*space.comm.allgather(neighbour.faults))):
            raise NoGuaranteeError(fault)
        return np.concatenate(rough)

    def bound(self) -> Error:
        space, moments, balance = self._solved.space, self._cells, self._equilibrium
        aa, ab, bb, u = self._aa, self._ab, self._bb, self._solved.u + balance.correction
        rests = moments.rests
        if moments.masses is not None:
            rests = rests + moments.reaction_rests * np.abs(balance.correction)[
                moments.vertices
            ].max(axis=1)
        oscillation = moments.diameters / math.pi * rests
        for facets in self._natural:
            cells, vertices = facets.cells, moments.vertices[facets.cells].T
            correction = facets.points @ balance.correction[vertices]
            aa[cells] += facets.areas * (facets.weights @ (facets.robin * correction**2))
            ab[cells] += self._robin[id(facets)][0]
            bb[cells] += self._robin[id(facets)][1]
            density, entity = facets.density(u[vertices]), list(facets.entity)
            rest = density - facets.points[:, entity] @ linear_part(facets.tested(density)[entity])
            trace = (1 / math.pi + 2 / len(entity)) / math.pi / moments.volumes[cells]
            oscillation[cells] += (
                moments.diameters[cells]
                * facets.areas
                * np.sqrt(trace * (facets.weights @ rest**2))
            )

        sums = np.sqrt(np.maximum(aa + 2 * ab + bb, 0.0)) + oscillation
        totals = [sums @ sums, (self._work - ab).sum() + oscillation @ np.sqrt(bb), bb.sum()]
        square, rest, shift = space.layout.total(np.array(totals))
        half = (math.sqrt(square) + balance.imbalance) / 2
        rest += balance.imbalance * math.sqrt(shift)
        squares = (np.sqrt(np.maximum(aa, bb)) + oscillation) ** 2 + self._work
        return Error(half + math.sqrt(max(half**2 + rest, 0.0)), balance.norm, squares)

    def _flux_error(self, grid: Lattice, cells: Any, diffusion: Reals) -> Reals:
        """The equilibrated flux less diffusion grad u, at the points."""
        moments, balance = self._cells, self._equilibrium
        vertices = moments.vertices[cells].T.astype(np.intp, order="C")
        volume = moments.volumes[cells]
        sources = linear_part(np.ascontiguousarray(balance.sources[cells].T))
        if self._solved.conditions.bounded_parts is None:
            sources += balance.pressure.take(vertices) * volume
        conductances = moments.conductances[:, :, cells]
        corrected = applied(conductances, moments.hats @ balance.correction.take(vertices))
        parts = np.concatenate([self._flows[cells].T, sources, corrected], axis=0)
        parts *= 1 / volume
        fields = _fields(grid) @ parts
        if diffusion.shape[-2] > 1:
            slope = moments.hats @ self._solved.u.take(vertices)
            fields += applied(conductances[:, :, None] / volume - diffusion, slope[:, None])
        return fields

    def _integrate_robin(self, grid: Lattice, cells: Any, shift: Reals) -> None:
        for facets in (facets for facets in self._natural if facets.robin.any()):
            _, mine, theirs = np.intersect1d(facets.cells, cells, return_indices=True)
            if mine.size:
                b = grid.basis(facets.points)[0] @ shift[:, theirs]
                a = (
                    facets.points
                    @ self._equilibrium.correction[self._cells.vertices[cells[theirs]].T]
                )
                robin = np.broadcast_to(facets.robin, (len(b), len(facets.cells)))[:, mine]
                products = summed(facets.weights, robin * np.array([a * b, b * b]))
                self._robin[id(facets)][:, mine] = facets.areas[mine] * products


@cache
def _fields(grid: Lattice) -> Reals:
    """At the points: the field of each flow, the bubble of each vertex's source, and the axes."""
    width, hats = grid.tdim + 1, grid.points
    corners = np.eye(width)[:, 1:]
    flows = [hats[:, [b]] * (corners[b] - corners[j]) for j in range(width) for b in range(width)]
    bubbles = [hats[:, [b]] * (corners[b] - hats[:, 1:]) / width for b in range(width)]
    axes = [np.tile(axis, (len(hats), 1)) for axis in corners[1:]]
    return np.ascontiguousarray(np.array(flows + bubbles + axes).T)
