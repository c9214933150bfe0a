"""How far a bound or a boundary value lies beyond a given cubic, in height and in energy."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.cubics import cubics
from obstacle.estimation.enclosure.data import EnclosedData
from obstacle.estimation.fits import positions
from obstacle.estimation.moments import hat_slopes
from obstacle.estimation.setting import Setting
from obstacle.estimation.subdivision import Pieces, Simplices, in_chunks, subdivide
from obstacle.fem.batches import Points, batches, quadratic
from obstacle.fem.sampling import Field
from obstacle.parallel import together
from obstacle.problem.table import Table

# Data that can only be sampled are so on equal pieces: this many in all, on at most so many levels.
_SAMPLED_PIECES, _SAMPLED_LEVELS = 50_000, {1: 6, 2: 3, 3: 2}
_TABLE_EFFORT = 4.0  # over a formula's, because a table has kinks everywhere
# The work adds to the squared bound, and a distance to the bound itself. So a doubt about the work
# counts for this much less than one about a squared distance.
_WORK = 0.02


@dataclass(frozen=True)
class Datum:
    """A bound or a boundary value. Its field has no data if its nodal values define it."""

    field: Field
    nodal: Reals
    sign: float  # 1 for a lower bound, -1 for an upper bound, 0 for a boundary value
    enclosed: EnclosedData | None

    @property
    def is_linear(self) -> bool:
        """In each cell, so that its nodal values say all."""
        return isinstance(self.field.data, float | None)

    @property
    def is_sampled(self) -> bool:
        return self.enclosed is None and not self.is_linear


class Excess(NamedTuple):
    """Of D = sign (datum - cubic), on each simplex or piece. Its *active* part is where D is over
    minus a given margin. For a boundary value, D has either sign and all of it is active."""

    height: Reals  # at least D; for a boundary value, |D|
    energy: Reals  # of D on the active part; infinite if D may jump there
    # What the energy of cubic - u gains if the datum replaces the cubic on some of the active part.
    gain: Reals
    # By so much the free vertices have to rise for the cubic to clear the bound by the margin.
    rise: Reals
    work: Reals  # the integral of the pressure times the gap, which is -D where that is positive
    doubt: Reals
    sampled: Reals  # the greatest D at any sample, if `rise` is wanted


@dataclass(frozen=True)
class Comparison:
    """A datum and a cubic on some simplices. The tables have a column for each."""

    setting: Setting
    datum: Datum
    simplices: Simplices
    u: Reals  # at the vertices
    cubic: Reals  # Bernstein's coefficients
    conductances: Reals  # (axis, axis, simplex): an energy is the mean of their quadratic form
    margins: Reals
    pressures: Reals  # of this bound, at the vertices
    is_free: Any  # at the vertices
    wants_rise: bool = False  # whether `rise` is to be sharp, in place of `energy`

    def excess(self, allowance: float, effort: float = 1.0) -> Excess:
        """`allowance` is the energy that doubt may add in all. It is collective."""
        whole = self.simplices.whole()
        if self.datum.enclosed is not None:
            effort *= _TABLE_EFFORT if isinstance(self.datum.field.data, Table) else 1.0
            found, is_cut, leaves = subdivide(self.simplices, self._enclosed, allowance, effort)
            return _gathered(found, is_cut, leaves)
        if self.datum.is_linear:
            return in_chunks(self._nodal, whole)
        pieces, values = self._sampled()
        with np.errstate(all="ignore"):
            exact = np.zeros(len(pieces))
            found = self._assess(pieces, values, exact, exact, np.full(len(pieces), np.inf))
        return _gathered(Excess(*np.zeros((7, len(whole)))), slice(None), [(pieces, found)])

    def _nodal(self, pieces: Pieces) -> Excess:
        vertices = self.simplices.vertices(pieces.owners).T
        values, exact = cubics(pieces.width - 1).nodes @ self.datum.nodal[vertices], 0.0
        return self._assess(pieces, values, exact, exact, np.inf)

    def _sampled(self) -> tuple[Pieces, Reals]:
        """Equal pieces, and the coefficients of the datum's interpolant on each."""
        simplices, space = self.simplices, self.simplices.space
        dimension, count = len(simplices.entity) - 1, space.layout.total(len(simplices.cells))
        affordable = int(math.log2(max(_SAMPLED_PIECES / max(count, 1), 1)) / dimension)
        pieces, pattern = simplices.whole(), Pieces(np.zeros(1, np.intp), None, 0, dimension + 1)
        for _ in range(min(affordable, _SAMPLED_LEVELS[dimension])):
            pieces, pattern = pieces.children(), pattern.children()
        basis = cubics(dimension)
        nodes = basis.nodes if pattern.barycentric is None else basis.nodes @ pattern.barycentric
        nodes = nodes.reshape(-1, dimension + 1)
        nodes = nodes + 1e-12 * (nodes.mean(axis=0) - nodes)  # the data may end with the mesh
        in_cell = nodes @ np.eye(space.mesh.topology.dim + 1)[list(simplices.entity)]
        points = Points(space.domain, in_cell[:, 1:])
        sample, values = points.sampler(self.datum.field), [np.empty((0, len(nodes)))]
        with together(space.comm):
            for batch in batches(points, simplices.cells):
                values.append(np.broadcast_to(sample(batch), (len(nodes), len(batch.cells))).T)
        with np.errstate(invalid="ignore"):
            return pieces, basis.from_values @ np.vstack(values).reshape(-1, len(basis.nodes)).T

    def _enclosed(self, pieces: Pieces) -> Excess:
        """A smooth datum is replaced by its interpolant, and any other by its affine part."""
        data, basis = self.datum.enclosed, cubics(pieces.width - 1)
        assert data is not None
        cells, corners = self.simplices.cells[pieces.owners], self.simplices.corners(pieces)
        enclosure = (data.enclose if pieces.level else data.enclose_quickly)(cells, corners)
        samples = data.values(cells, positions(basis.nodes, corners))
        model = basis.from_values @ samples
        error, slope_error = (factor * enclosure.taylor(4) for factor in basis.interpolation_errors)
        is_smooth = np.isfinite(model.sum(axis=0) + error) & (slope_error <= enclosure.slope_error)
        if (rough := np.flatnonzero(~is_smooth)).size:
            model[:, rough] = basis.nodes @ enclosure.affine[:, rough]
            error[rough], slope_error[rough] = enclosure.error[rough], enclosure.slope_error[rough]
        if pieces.width <= self.simplices.space.mesh.topology.dim:
            # On the boundary, pieces close in on a singular point until it is lost in rounding.
            slope_error[np.isinf(slope_error) & (error <= 100 * self.setting.noise)] = 0.0
        highest = -enclosure.low if self.datum.sign < 0 else enclosure.high
        found = self._assess(pieces, model, error, slope_error, highest)
        if self.wants_rise:
            cubic = basis.to_values @ basis.restricted(self.cubic[:, pieces.owners], pieces)
            np.fmax.reduce(self.datum.sign * (samples - cubic), initial=-np.inf, out=found.sampled)
        return found

    def _assess(
        self, pieces: Pieces, model: Reals, error: Any, slope_error: Any, highest: Any
    ) -> Excess:
        """The datum is within `error` of the cubic `model`, and sign * datum at most `highest`.
        `slope_error` bounds the root mean square of their difference's derivative along chords."""
        owners, sign, basis = pieces.owners, self.datum.sign or 1.0, cubics(pieces.width - 1)
        cubic = sign * basis.restricted(self.cubic.take(owners, axis=1), pieces)
        difference = sign * model - cubic
        top, bottom = difference.max(axis=0), difference.min(axis=0)
        conductances = _on_pieces(self.conductances.take(owners, axis=2), pieces)
        stiffness = edge_stiffness(conductances)

        def energy_of(coefficients: Reals) -> Reals:
            slopes = basis.slopes @ coefficients
            return np.asarray(basis.grid.weights @ quadratic(conductances[:, :, None], slopes))

        energy = np.maximum(energy_of(difference), 0.0)
        unseen = np.where(slope_error > 0, slope_error * np.sqrt(stiffness), 0.0)
        if not self.datum.sign:
            height, none = np.maximum(top, -bottom) + error, np.zeros(len(owners))
            return Excess(
                height, (np.sqrt(energy) + unseen) ** 2, none, none, none, unseen**2, none
            )

        height, margins = np.fmin(top + error, highest - cubic.min(axis=0)), self.margins[owners]
        is_active = ~(height + margins <= self.setting.rounding)
        # On a line, a cubic passes through a band of heights at most three times. That bounds the
        # energy within the band, by its width times the greatest slope, 3 (top - bottom).
        band = 9 * (pieces.width - 1) * stiffness * (top + error + margins) * (top - bottom)
        known = np.fmin(energy, np.maximum(band, 0.0))
        doubt = unseen**2 + np.where(bottom > 0, 0.0, known)

        gain = np.full(len(owners), np.inf)
        if pieces.level:  # else the triangle inequality will do
            # The positive part of |b + D|² - |b|² is half its sum with |D . (D + 2 b)|.
            shift = cubic - sign * basis.nodes @ pieces.at_corners(self.u[:, owners])
            before, after = energy_of(shift), np.maximum(energy_of(shift + difference), 0.0)
            opposite = np.maximum(2 * (before + after) - energy, 0.0)
            gain = (after - before + np.sqrt(energy * opposite)) / 2
            gain += unseen * (2 * np.sqrt(after) + unseen)

        free_share = pieces.at_corners(self.is_free[:, owners].astype(float)).min(axis=0)
        rise = np.where(is_active, (height + margins) / free_share, np.minimum(height + margins, 0))
        overshoot = top - (basis.to_values @ difference).max(axis=0) + error
        # The error in a height costs the energy of a hat on the whole owner.
        rise_doubt = np.fmin(overshoot, height + margins) ** 2 * stiffness * 0.5**pieces.level
        rise_doubt[np.isinf(rise)] = np.inf
        doubt = rise_doubt if self.wants_rise else np.where(np.isinf(unseen), rise_doubt, doubt)

        pressures = pieces.at_corners(self.pressures[:, owners])
        forces = pieces.share * self.simplices.measures[owners] * (basis.hat_means.T @ pressures)
        is_pressed = pressures.any(axis=0)
        work = np.where(is_pressed, (forces * np.maximum(error - difference, 0.0)).sum(axis=0), 0.0)
        work_doubt = np.where(is_pressed, _WORK * forces.sum(axis=0) * error, 0.0)
        return Excess(
            height=height,
            energy=np.where(is_active, (np.sqrt(known) + unseen) ** 2, 0.0),
            gain=np.where(is_active, gain, 0.0),
            rise=rise,
            work=work,
            doubt=np.where(is_active, doubt, 0.0) + work_doubt,
            sampled=np.zeros(len(owners)),
        )


def edge_stiffness(conductances: Reals) -> Reals:
    """At least the energy of a function whose derivative along each edge is at most 1."""
    size = len(conductances)
    couplings = _edge_couplings(size) @ conductances.reshape(size * size, -1)
    return np.asarray(np.maximum(-couplings, 0.0).sum(axis=0))


@cache
def _edge_couplings(dimension: int) -> Reals:
    """From conductances to the stiffness matrix's entry for each edge."""
    hats = hat_slopes(dimension)
    first, second = np.triu_indices(dimension + 1, 1)
    return np.asarray(np.einsum("ie,je->eij", hats[:, first], hats[:, second])).reshape(
        len(first), -1
    )


def _on_pieces(conductances: Reals, pieces: Pieces) -> Reals:
    """From the owners' reference coordinates to the pieces' own."""
    if (corners := pieces.barycentric) is None:
        return conductances
    if pieces.width == 2:
        return conductances / pieces.share
    inverse = np.linalg.inv(corners[:, 1:, 1:] - corners[:, :1, 1:])
    changed = inverse.swapaxes(1, 2) @ conductances.transpose(2, 0, 1) @ inverse
    return np.ascontiguousarray(pieces.share * changed.transpose(1, 2, 0))


def _gathered(whole: Excess, is_cut: Any, leaves: list[tuple[Pieces, Excess]]) -> Excess:
    """For each simplex that was cut, the greatest heights and the sums over its pieces."""
    whole.height[is_cut] = whole.rise[is_cut] = -np.inf
    whole.energy[is_cut] = whole.gain[is_cut] = whole.work[is_cut] = 0.0
    with np.errstate(invalid="ignore"):
        for pieces, found in leaves:
            np.maximum.at(whole.height, pieces.owners, found.height)
            np.maximum.at(whole.rise, pieces.owners, found.rise)
            np.maximum.at(whole.sampled, pieces.owners, found.sampled)
            np.add.at(whole.energy, pieces.owners, found.energy)
            np.add.at(whole.gain, pieces.owners, found.gain)
            np.add.at(whole.work, pieces.owners, found.work)
    return whole
