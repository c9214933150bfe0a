"""The diffusion at the quadrature points: a scalar or a symmetric tensor, checked for its sign."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from obstacle.backend import ufl
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.fem.sampling import Field, point_text
from obstacle.fem.space import Lagrange
from obstacle.multigrid.hierarchy import CONTRAST
from obstacle.parallel import together
from obstacle.problem.model import Data

type Sample = Any  # a float, or values (cell, quadrature point)

# A tensor counts as anisotropic if its eigenvalues are so far apart at this share of the points.
_RATIO, _SHARE = 30.0, 0.02


@dataclass(frozen=True)
class Diffusion:
    space: Lagrange
    entries: list[Sample]  # one for a scalar; else the tensor's, row by row

    @classmethod
    def sampled(cls, space: Lagrange, data: Data, u: Reals | None = None) -> Diffusion:
        """If it depends on u, which is then given at the quadrature points, it may also be zero."""
        fields = entry_fields(space, data)
        if len(fields) == 1:
            field = replace(fields[0], need="positive" if u is None else "zero or positive", u=u)
            sample = space.sample(field)
            return cls(space, [_with_jumps_averaged(space, sample) if u is None else sample])
        diffusion = cls(space, [space.sample(replace(field, u=u)) for field in fields])
        diffusion._check(may_be_singular=u is not None)
        return diffusion

    @cached_property
    def coefficient(self) -> Any:
        """In UFL."""
        return as_coefficient([self.space.coefficient(entry) for entry in self.entries])

    @cached_property
    def least(self) -> Sample:
        """A lower bound on the eigenvalues, within a factor of the dimension."""
        if len(self.entries) == 1:
            return self.entries[0]
        *_, minors, determinant = _invariants(self._rows)
        return determinant / minors

    @cached_property
    def greatest(self) -> Sample:
        """An upper bound, likewise."""
        return sum(row[k] for k, row in enumerate(self._rows))

    @property
    def is_anisotropic(self) -> bool:
        if len(self.entries) == 1:
            return False
        marked = np.asarray(self.greatest > _RATIO * self.least)
        return self.space.total(marked) > _SHARE * self.space.layout.total(marked.size)

    def along(self, direction: list[Sample]) -> Sample:
        """The diffusion in the direction of a vector field, and the least where that vanishes."""
        if len(self.entries) == 1:
            return self.entries[0]
        pairs = zip(self.entries, product(direction, repeat=2), strict=True)
        flux, square = sum(a * b * c for a, (b, c) in pairs), sum(np.square(b) for b in direction)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(square > 0, flux / square, self.greatest)

    @property
    def _rows(self) -> list[list[Sample]]:
        return _as_rows(self.entries)

    def _check(self, may_be_singular: bool) -> None:
        rows, space = self._rows, self.space
        axes = range(len(rows))
        roots = [np.sqrt(np.abs(rows[k][k])) for k in axes]
        # With a unit diagonal, the tests mean the same in any units of the axes.
        unit = [[rows[i][j] / np.maximum(roots[i] * roots[j], 1e-300) for j in axes] for i in axes]
        limit, asymmetry = -1e-13 if may_be_singular else 1e-13, 0.0
        for i, j in product(axes, axes):
            asymmetry = np.maximum(asymmetry, np.abs(unit[i][j] - unit[j][i]))
        with np.errstate(over="ignore", invalid="ignore"):
            tests = [*(unit[k][k] for k in axes), *_invariants(unit)]
        faults: dict[str, Any] = {
            "symmetric": asymmetry > 1e-10,
            "positive definite": ~np.all([a >= limit for a in np.broadcast_arrays(*tests)], axis=0),
        }
        with together(space.comm):
            for quality, is_wrong in faults.items():
                if np.any(is_wrong) and len(space.V.dofmap.list):
                    k = int(np.argmax(is_wrong))
                    entries = [float(np.ravel(a)[k if np.ndim(a) else 0]) for a in self.entries]
                    shown = _as_rows([float(f"{a:.6g}") for a in entries])
                    place = point_text(space.quadrature_point(k))
                    raise InputError(f"diffusion is {shown} at {place}; it must be {quality}")


def entry_fields(space: Lagrange, data: Data) -> list[Field]:
    """One for a scalar. Beside a tensor, another region's scalar is a multiple of the identity."""
    size = space.mesh.geometry.dim
    tensors = [
        part
        for part in (data.values() if isinstance(data, dict) else [data])
        if type(part) is tuple
    ]
    for tensor in tensors:
        if len(tensor) != size:
            raise InputError(f"diffusion has {len(tensor)} row(s), but the mesh has {size} axes")
    if not tensors:
        return [Field("diffusion", data)]

    def entry(part: Data, i: int, j: int) -> Data:
        if isinstance(part, dict):
            return {region: entry(item, i, j) for region, item in part.items()}
        return part[i][j] if isinstance(part, tuple) else part if i == j else 0.0

    places = product(range(size), repeat=2)
    return [Field(f"diffusion[{i}][{j}]", entry(data, i, j)) for i, j in places]


def as_coefficient(entries: list[Any]) -> Any:
    return entries[0] if len(entries) == 1 else ufl.as_matrix(_as_rows(entries))


def _as_rows(entries: list[Any]) -> list[list[Any]]:
    size = round(len(entries) ** 0.5)
    return [entries[k * size : (k + 1) * size] for k in range(size)]


def _invariants(a: list[list[Sample]]) -> list[Sample]:
    """The sums of the principal minors of each order. All are positive if the eigenvalues are."""
    trace = sum(row[k] for k, row in enumerate(a))
    minors = sum(a[i][i] * a[j][j] - a[i][j] ** 2 for i in range(len(a)) for j in range(i))
    if len(a) == 2:
        return [trace, minors]
    cofactors = (a[1][k - 2] * a[2][k - 1] - a[1][k - 1] * a[2][k - 2] for k in range(3))
    return [trace, minors, sum(a[0][k] * cofactor for k, cofactor in enumerate(cofactors))]


def _with_jumps_averaged(space: Lagrange, diffusion: Sample) -> Sample:
    """A jump inside a cell is not resolved anyway, and single stiff quadrature points would act
    as constraints that no smoother can relax."""
    if isinstance(diffusion, np.ndarray):
        cut = diffusion.max(axis=1) > CONTRAST * diffusion.min(axis=1)
        weights = space.point_weights
        diffusion[cut] = np.average(diffusion[cut], axis=1, weights=weights, keepdims=True)
    return diffusion
