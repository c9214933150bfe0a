"""Reading off a matrix what the solver would know from an equation's coefficients."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from obstacle.compiled import Reals
from obstacle.fem.matrices import Matrices
from obstacle.fem.nonlinear import FormOperator, NonlinearForm
from obstacle.fem.space import Lagrange
from obstacle.multigrid.bounds import Bounds
from obstacle.multigrid.entries import Mirrors
from obstacle.multigrid.hierarchy import CONTRAST
from obstacle.multigrid.matrix import SparseMatrix, pruned

_ROUNDING = 1e-13


def split_linear(space: Lagrange, matrix: SparseMatrix, sums: Reals) -> Matrices:
    """For an unpruned matrix with these exact row sums.

    The stiffness is its symmetric part, with as much added to the diagonal as leaves no row sum
    negative.
    """
    symmetric, skew = _symmetric_and_skew(space, matrix)
    if skew is None:
        (symmetric,) = pruned([replace(symmetric, sums=sums)])
    else:
        symmetric, skew = pruned([symmetric, skew])
        skew = replace(skew, sums=skew.row_sums())
        symmetric = replace(symmetric, sums=sums - skew.row_sums())
    deficit, remainder = np.minimum(symmetric.row_sums(), 0.0), None
    if space.largest(-deficit) > 0:
        remainder = replace(symmetric.zeros_like(), diagonal=deficit, sums=deficit)
    stiffness = symmetric if remainder is None else symmetric.shifted(-deficit)
    return replace(
        _described(space, stiffness),
        remainder=remainder,
        skew=skew,
        absorption=sums if space.largest(np.abs(sums)) else None,
        has_negative_reaction=space.largest(-sums) > 0,
        is_callers_form=True,
    )


def split_nonlinear(
    form: NonlinearForm,
    start: Reals,
    bounds: Bounds,
    linear: SparseMatrix | None = None,
    is_symmetric: bool | None = None,
) -> Matrices:
    """The stiffness only guides the coarsening. It is the derivative at the start, or the
    Laplacian if that is degenerate. Unless it is known whether the derivative `is_symmetric`, it is
    looked at in two points."""
    space, laplacian = form.space, form.space.laplacian
    # Next to a singularity the derivative is huge, and says nothing about later iterates.
    stiffness, skew = _symmetric_and_skew(space, form.jacobian(start, looks_nearby=False))
    stiffness = stiffness.shifted(np.maximum(-stiffness.row_sums(), 0.0))
    ratios = _ratios(stiffness, laplacian)
    if not -space.largest(-ratios) > 1e-9 * space.largest(ratios):
        stiffness = laplacian.scaled(max(space.largest(ratios), 0.0) or 1.0)
    if is_symmetric is None:
        is_symmetric = skew is None and _is_symmetric_nearby(form, start, bounds)
    stiffness = replace(stiffness, sums=np.maximum(stiffness.row_sums(), 0.0))
    make = partial(FormOperator, form=form, linear=linear, symmetric=is_symmetric)
    return replace(_described(space, stiffness), nonlinear=make, is_lipschitz=False)


def _is_symmetric_nearby(form: NonlinearForm, start: Reals, bounds: Bounds) -> bool:
    """At a flat start, symmetry can be chance."""
    space = form.space
    relief = space.relief(start) or space.largest(np.abs(start)) or 1.0
    noise = np.random.default_rng(space.comm.rank).random(start.size)
    try:
        jacobian = form.jacobian(_rough(start, relief * noise, bounds))
    except ValueError:  # the data are undefined there
        return False
    return _symmetric_and_skew(space, jacobian)[1] is None


def _rough(start: Reals, noise: Reals, bounds: Bounds) -> Reals:
    raised = bounds.clip(start + 0.01 * noise)
    return np.where(raised == start, bounds.clip(start - 0.01 * noise), raised)


def _symmetric_and_skew(
    space: Lagrange, matrix: SparseMatrix
) -> tuple[SparseMatrix, SparseMatrix | None]:
    """No skew part if it is within rounding."""
    values = (matrix.values - Mirrors(matrix).values(matrix)) / 2
    scale = np.abs(matrix.diagonal)[matrix.rows()] + np.abs(matrix.values)
    if not space.total(np.abs(values) > _ROUNDING * scale):
        return replace(matrix, sums=None), None
    skew = replace(matrix.zeros_like(), values=values)
    return replace(matrix, values=matrix.values - values, sums=None), skew


def _described(space: Lagrange, stiffness: SparseMatrix) -> Matrices:
    """The diffusion is estimated node by node, by the diagonal over the Laplacian's."""
    ratios = np.zeros(space.layout.size)
    ratios[: space.layout.owned] = _ratios(stiffness, space.laplacian)
    space.layout.update(ratios)
    greatest = space.largest(ratios) or 1.0
    least = min(-space.largest(-ratios[ratios > 0]), greatest)
    ratios = np.maximum(ratios, least)
    return Matrices(
        stiffness=stiffness,
        laplacian=(space.laplacian, 1.0),
        least_diffusion=least,
        diffusion_range=(ratios, ratios) if greatest > CONTRAST * least else (),
        is_near_laplacian=False,
        test=space.test,
    )


def _ratios(matrix: SparseMatrix, laplacian: SparseMatrix) -> Reals:
    owned = matrix.layout.owned
    return matrix.diagonal[:owned] / laplacian.diagonal[:owned]
