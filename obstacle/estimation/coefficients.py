"""The diffusion, reaction and load in each cell, and the natural conditions on each facet.

The bound computes with a linear function in place of each, and adds what that may leave out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from obstacle.compiled import Reals
from obstacle.estimation.enclosure.data import can_enclose
from obstacle.estimation.fits import Fit, fit_diffusion, fit_source, linear_part
from obstacle.estimation.lattice import Lattice, entity_rule
from obstacle.estimation.setting import Setting
from obstacle.estimation.statement import Statement
from obstacle.estimation.subdivision import Simplices
from obstacle.fem.batches import Batch, Frame, Points, batches, inverted, summed
from obstacle.fem.sampling import Field
from obstacle.parallel import together


@dataclass(frozen=True)
class Diffusion:
    """The diffusion A in some cells, as it acts on reference gradients. The last axis is the cell.

    The other entries are None if A is constant in each cell.
    """

    mean: Reals  # (axis, axis, cell)
    tilt: Reals | None = None  # (axis, axis, vertex, cell): the linear function less that mean
    under: Reals | None = None  # mean <= under * A everywhere
    over: Reals | None = None  # A <= over * mean everywhere
    # The mean of |(A - linear) g|² in the norm of 1 / A is at most this times g . mean g.
    misfit: Reals | None = None


class CellCoefficients:
    """Making it is collective. Data that cannot be enclosed are sampled at the points of `grid`."""

    def __init__(self, setting: Setting, statement: Statement, grid: Lattice) -> None:
        self._setting, self._grid = setting, grid
        self._points = Points(setting.space.domain, grid.points[:, 1:])
        self._load = self._reaction = self._entries = None
        if (given := statement.coefficients) is not None:
            self._load = self._source(given.load, setting.load_tolerance)
            self._reaction = self._source(given.reaction, setting.load_tolerance / setting.height)
            if all(can_enclose(entry.data) for entry in given.diffusion):
                self._entries = _EnclosedDiffusion(setting, given.diffusion)
        self.are_sources_numbers = given is not None and all(
            isinstance(field.data, float) for field in (given.load, given.reaction)
        )
        is_sampled = any(part is None for part in (self._load, self._reaction, self._entries))
        self._sample = statement.terms(self._points, self._load is None) if is_sampled else None

    def __iter__(self) -> Iterator[tuple[slice, Frame, Diffusion, Fit, Fit]]:
        """Runs of cells, with their diffusion, and their reaction and load as `_factor_and_source`
        gives them."""
        for batch in batches(self._points):
            rows, frame = slice(batch.cells[0], batch.cells[-1] + 1), batch.frame(self._points)
            yield rows, frame, *self._in(batch, rows, frame)

    def _in(self, batch: Batch, rows: slice, frame: Frame) -> tuple[Diffusion, Fit, Fit]:
        terms = self._sample and self._sample(batch, frame, None, None)
        rule = self._grid.points, self._grid.weights
        if self._entries is not None:
            diffusion = self._entries.in_cells(rows, frame)
        else:
            assert terms is not None
            diffusion = _sampled_diffusion(terms.diffusion, *rule)
        reaction, load = (
            getattr(terms, name) if enclosed is None else enclosed[rows]
            for name, enclosed in (("reaction", self._reaction), ("load", self._load))
        )
        is_plain = isinstance(reaction, Fit) and not reaction.high.any()
        u = np.zeros(0) if is_plain else self._setting.u[self._setting.cells.vertices(rows).T]
        return diffusion, *_factor_and_source(reaction, load, u, *rule)

    def _source(self, field: Field, tolerance: float) -> Fit | None:
        if not can_enclose(field.data):
            return None
        return _enclosed_source(self._setting, field, self._setting.cells, tolerance)


def fit_natural_condition(
    setting: Setting, robin: Field, flux: Field, facets: Simplices, grid: Lattice
) -> tuple[Fit, Fit]:
    """The two as `_factor_and_source` gives them. It is collective."""
    points, weights = entity_rule(grid, facets.entity)
    places = Points(setting.space.domain, points[:, 1:])

    def known(field: Field, tolerance: float) -> Fit | Reals:
        if can_enclose(field.data):
            return _enclosed_source(setting, field, facets, tolerance)
        sample, samples = places.sampler(field), [np.empty((len(weights), 0))]
        with together(setting.space.comm):
            for batch in batches(places, facets.cells):
                samples.append(np.broadcast_to(sample(batch), (len(weights), len(batch.cells))))
        return np.hstack(samples)

    tolerance = setting.load_tolerance * setting.space.length / 4
    factor, source = known(robin, tolerance / setting.height), known(flux, tolerance)
    u = setting.u[facets.vertices(slice(None)).T]
    return _factor_and_source(factor, source, u, points[:, facets.entity], weights)


def _factor_and_source(
    factor: Fit | Reals, source: Fit | Reals, u: Reals, points: Reals, weights: Reals
) -> tuple[Fit, Fit]:
    """For the term source - factor u, of which each part is a fit or has samples at the `points`.

    The factor's linear function is made not negative. What it leaves of factor u goes into the
    source, whose range stays its own.
    """
    factor_fit, source_fit = (
        each if isinstance(each, Fit) else Fit.sampled(each, points, weights)
        for each in (factor, source)
    )
    factor_fit = factor_fit.not_negative()
    if not (factor_fit.deviation.any() or factor_fit.moment_error.any()):
        return factor_fit, source_fit
    if not isinstance(factor, Fit) and not isinstance(source, Fit):  # the two may cancel
        rest = (factor - points @ factor_fit.linear) * (points @ u)
        both = Fit.sampled(source - rest, points, weights)
        return factor_fit, replace(both, low=source_fit.low, high=source_fit.high)
    height = np.abs(u).max(axis=0)
    return factor_fit, replace(
        source_fit,
        deviation=source_fit.deviation + factor_fit.deviation * height,
        mean_error=source_fit.mean_error + factor_fit.moment_error * height,
    )


def _enclosed_source(setting: Setting, field: Field, simplices: Simplices, tolerance: float) -> Fit:
    if (fit := _numbers(setting, field, simplices)) is not None:
        return fit
    fit = fit_source(setting.enclosed(field, is_pointwise=False), simplices, tolerance)
    is_bounded = np.isfinite(fit.deviation + fit.moment_error + fit.high - fit.low)
    simplices.withdraw_where(~is_bounded, f"{field.name} may be unbounded")
    return fit


def _numbers(setting: Setting, field: Field, simplices: Simplices) -> Fit | None:
    """For data that are a number, or a number in each region."""
    width = len(simplices.entity)
    if isinstance(field.data, float):
        return Fit.constant(np.array([field.data]), width)
    if isinstance(field.data, dict) and all(isinstance(v, float) for v in field.data.values()):
        regions = field.regions(setting.space.domain)[0][simplices.cells]
        return Fit.constant(np.array(list(field.data.values()))[regions], width)
    return None


class _EnclosedDiffusion:
    """A scalar, or a tensor row by row. Making it is collective."""

    def __init__(self, setting: Setting, entries: list[Field]) -> None:
        cells = setting.cells
        numbers = [_numbers(setting, entry, cells) for entry in entries]
        self._linear = [fit.linear[:1] for fit in numbers if fit is not None]
        self._ratios: tuple[Reals, ...] = ()
        if len(self._linear) == len(entries):
            return
        enclosed = [setting.enclosed(entry, is_pointwise=False) for entry in entries]
        size, scale = round(len(entries) ** 0.5), None
        if size > 1:
            centres = cells.corners(cells.whole()).mean(axis=1).T[:, None]
            with together(setting.space.comm):
                diagonal = [each.values(cells.cells, centres)[0] for each in enclosed[:: size + 1]]
            scale = np.min(diagonal, axis=0)
        fitted = [fit_diffusion(each, cells, setting.tolerance, scale) for each in enclosed]
        fits, excesses, misfits = zip(*fitted, strict=True)
        self._linear = [fit.linear for fit in fits]
        is_bounded = np.isfinite(sum(excesses) + sum(fit.high - fit.low for fit in fits))
        cells.withdraw_where(~is_bounded, "the diffusion may be unbounded")
        if size == 1:
            cells.withdraw_where(~(fits[0].low > 0), "the diffusion may vanish")
            mean = fits[0].linear.mean(axis=0)
            self._ratios = mean / fits[0].low, fits[0].high / mean, misfits[0] / mean
        else:
            self._ratios = _tensor_ratios(fits, np.array(excesses))
            cells.withdraw_where(
                ~(self._ratios[0] > 0), "the diffusion tensor varies too much within a cell"
            )

    def in_cells(self, rows: slice, frame: Frame) -> Diffusion:
        entries = [each if each.shape[1] == 1 else each[:, rows] for each in self._linear]
        linear = frame.pulled_back(entries)
        if not self._ratios:
            return Diffusion(linear[:, :, 0])
        mean = linear.mean(axis=2)
        under, over, misfit = (ratio[rows] for ratio in self._ratios)
        return Diffusion(mean, linear - mean[:, :, None], under, over, misfit)


def _tensor_ratios(fits: tuple[Fit, ...], excesses: Reals) -> tuple[Reals, Reals, Reals]:
    """`under`, `over` and `misfit`. The first is not positive where nothing can be said."""
    size = round(len(fits) ** 0.5)

    def tensors(entries: object) -> Reals:
        table = np.moveaxis(np.array(entries), 0, -1)
        return table.reshape(*table.shape[:-1], size, size)

    linear = tensors([fit.linear for fit in fits])
    eigenvalues, axes = np.linalg.eigh(linear.mean(axis=0))
    with np.errstate(all="ignore"):
        root = np.nan_to_num((axes / np.sqrt(eigenvalues)[:, None]) @ axes.swapaxes(1, 2))

        def relative(bounds: object) -> Reals:
            """The norm, against the mean, of a tensor with these bounds on its entries."""
            scaled = np.abs(root) @ tensors(bounds) @ np.abs(root)
            return np.asarray(np.linalg.norm(scaled, axis=(1, 2)))

        # The least eigenvalue is concave, so along the linear function it is least at a vertex.
        at_vertices = np.linalg.eigvalsh(root @ linear @ root)
        least = at_vertices.min(axis=(0, 2)) - relative(excesses)
        # Across a jump, Gershgorin's discs say more.
        magnitudes = tensors([np.maximum(-fit.low, fit.high) for fit in fits]) * (1 - np.eye(size))
        discs = np.einsum("cii->ci", tensors([fit.low for fit in fits])) - magnitudes.sum(axis=2)
        least = np.maximum(least, discs.min(axis=1) / eigenvalues[:, -1])
        under = np.where((least > 0) & (eigenvalues[:, 0] > 0), 1 / least, 0.0)
        over = at_vertices.max(axis=(0, 2)) + relative(excesses)
        return under, over, under * relative([fit.deviation for fit in fits]) ** 2


def _sampled_diffusion(samples: Reals, points: Reals, weights: Reals) -> Diffusion:
    """From tensors (axis, axis, point, cell), as if they showed all that A does."""
    mean = summed(weights, samples)
    if samples.shape[2] == 1:
        return Diffusion(mean)
    changes = samples - mean[:, :, None]
    tilt = np.moveaxis(linear_part(np.moveaxis((weights * points.T) @ changes, 2, 0)), 0, 2)
    rests = changes - points @ tilt
    inverses, mean_inverse = inverted(samples)[0], inverted(mean)[0][:, :, None]

    return Diffusion(
        mean,
        tilt,
        under=1 + greatest_eigenvalue(matrix_product(inverses, -changes)).max(axis=0),
        over=1 + greatest_eigenvalue(matrix_product(mean_inverse, changes)).max(axis=0),
        misfit=weights
        @ _trace_of_product(matrix_product(inverses, rests), matrix_product(mean_inverse, rests)),
    )


def matrix_product(a: Reals, b: Reals) -> Reals:
    return np.asarray(np.einsum("ij...,jk...->ik...", a, b))


def greatest_eigenvalue(a: Reals) -> Reals:
    """A bound on it, from the mean and the variance of the eigenvalues, which have to be real."""
    size, centre = len(a), np.einsum("ii...->...", a) / len(a)
    variance = np.maximum(_trace_of_product(a, a) / size - centre**2, 0.0)
    return np.asarray(centre + np.sqrt((size - 1) * variance))


def _trace_of_product(a: Reals, b: Reals) -> Reals:
    return np.abs(np.einsum("ij...,ji...->...", a, b))
