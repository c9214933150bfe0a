"""A problem on a rectangle or box as PETSc objects, on each of a sequence of nested grids.

Everything here is prepared off the clock.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from obstacle import Problem
from obstacle.backend import PETSc

type Array = NDArray[np.float64]

_SIDES = {"left": (0, 0), "right": (0, -1), "bottom": (1, 0), "top": (1, -1)}


@dataclass(frozen=True)
class Grid:
    """Equally spaced nodes, numbered with the first axis running fastest, as a DMDA does."""

    corners: Any
    shape: tuple[int, ...]

    @cached_property
    def indices(self) -> NDArray[np.intp]:
        return np.indices(self.shape[::-1]).reshape(len(self.shape), -1)[::-1]

    @cached_property
    def points(self) -> Array:
        x = np.zeros((3, self.indices.shape[1]))
        for k, (low, high, count) in enumerate(zip(*self.corners, self.shape, strict=True)):
            x[k] = np.linspace(low, high, count)[self.indices[k]]
        return x

    @property
    def spacing(self) -> Array:
        return np.subtract(self.corners[1], self.corners[0]) / np.subtract(self.shape, 1)

    def numbers(self, space: Any) -> NDArray[np.intp]:
        """The grid's number for each node of a DOLFINx space on the same points."""
        x = space.tabulate_dof_coordinates()[:, : len(self.shape)]
        indices = np.rint((x - self.corners[0]) / self.spacing).astype(np.intp)
        return np.ravel_multi_index(indices.T[::-1], self.shape[::-1])

    def values(self, function: Any) -> Array:
        """A DOLFINx function's nodal values in the grid's order."""
        values = np.full(self.indices.shape[1], np.nan)
        values[self.numbers(function.function_space)] = function.x.array
        return values

    def on(self, where: Any) -> NDArray[np.bool_]:
        """The nodes on some named sides, on "all" of them, or where a condition holds."""
        if callable(where[0]):
            return where[0](self.points)
        every = [(k, end) for k in range(len(self.shape)) for end in (0, -1)]
        sides = every if "all" in where else [_SIDES[name] for name in where]
        return np.any([self.indices[k] == end % self.shape[k] for k, end in sides], axis=0)

    def sample(self, data: Any) -> Array:
        x = self.points
        return np.array(np.broadcast_to(data(x) if callable(data) else data, x.shape[1]), float)


@dataclass
class System:
    """What assembly gives, in the grid's order and with no boundary condition applied."""

    matrix: sp.csr_array
    load: Array
    gram: sp.csr_array  # of H1
    weights: Array  # the integrals of the basis functions
    # For an energy that is not quadratic: its gradient, and its Hessian in `matrix`'s pattern.
    gradient: Callable[[Array], Array] | None = None
    hessian: Callable[[Array], Array] | None = None


class Level:
    """Find x between `lower` and `upper` that is complementary to `residual`.

    Dirichlet nodes have equal bounds and a positive residual, so an active-set method drops them.
    """

    def __init__(self, problem: Problem, grid: Grid, system: System, coarser: Level | None) -> None:
        self.grid, self.system = grid, system
        self.pinned = np.zeros(len(system.load), dtype=bool)
        values = np.zeros(len(system.load))
        for part in problem.boundary:
            nodes = grid.on(part.where)
            self.pinned |= nodes
            values[nodes] = grid.sample(part.value)[nodes]
        bounded = grid.on(problem.on) if problem.on else True
        self.lower, self.upper = (
            vector(np.where(self.pinned, values, np.where(bounded, grid.sample(data), absent)))
            for given, absent in ((problem.lower, PETSc.NINFINITY), (problem.upper, PETSc.INFINITY))
            for data in [absent if given is None else given]
        )
        if system.gradient is None:
            keep = sp.diags_array(1.0 * ~self.pinned)
            diagonal = system.matrix.diagonal() * self.pinned
            self.matrix = matrix(keep @ system.matrix @ keep + sp.diags_array(diagonal))
            offset = np.where(self.pinned, diagonal * (1 - values), system.matrix @ values)
            self.offset = vector(offset - system.load * ~self.pinned)
        else:
            self.matrix, self.offset = matrix(system.matrix), vector(-system.load)
        self.dm = PETSc.DMDA().create(sizes=grid.shape, stencil_width=1, comm=PETSc.COMM_SELF)
        if coarser is not None:
            self.prolongation = coarser.dm.createInterpolation(self.dm)[0]
            self.injection = coarser.dm.createInjection(self.dm)

    def residual(self, _: Any, x: PETSc.Vec, f: PETSc.Vec, offset: PETSc.Vec) -> None:
        if self.system.gradient is None:
            self.matrix.multAdd(x, offset, f)
        else:
            f.array[:] = np.where(self.pinned, 1, self.system.gradient(x.array_r) + offset.array_r)

    def jacobian(self, _: Any, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if self.system.hessian is not None:
            pattern = self.system.matrix
            self.matrix.setValuesCSR(
                pattern.indptr, pattern.indices, self.system.hessian(x.array_r)
            )
            self.matrix.assemble()

    def distance(self, u: Array, reference: Array) -> float:
        """The relative distance in H1."""
        gram, d = self.system.gram, u - reference
        return float(np.sqrt(abs(d @ (gram @ d)) / (reference @ (gram @ reference))))


def nested(problem: Problem, assemble: Callable[[Grid], System]) -> list[Level]:
    """The problem on its own grid and on every coarser one down to five nodes a side."""
    cells = [np.array(problem.mesh.cells) * problem.degree << problem.refine]
    while cells[0].min() >= 8 and not (cells[0] % (2 * problem.degree)).any():
        cells.insert(0, cells[0] // 2)
    levels: list[Level] = []
    for counts in cells:
        grid = Grid(problem.mesh.corners, tuple((counts + 1).tolist()))
        levels.append(Level(problem, grid, assemble(grid), levels[-1] if levels else None))
    return levels


def five_point(grid: Grid) -> System:
    """Laplace's equation on square cells cut along one diagonal, which needs no mesh."""
    stiffness, mass = [], []
    for count in grid.shape:
        share = np.r_[0.5, np.ones(count - 2), 0.5]
        off = -np.ones(count - 1)
        stiffness.append(sp.diags_array([off, 2 * share, off], offsets=[-1, 0, 1]))
        mass.append(sp.diags_array(share))
    K = sp.csr_array(sp.kron(mass[1], stiffness[0], "csr") + sp.kron(stiffness[1], mass[0], "csr"))
    weights = np.kron(mass[1].diagonal(), mass[0].diagonal()) * grid.spacing.prod()
    return System(K, np.zeros(len(weights)), K + sp.diags_array(weights), weights)


def vector(values: Array) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(values, comm=PETSc.COMM_SELF)


def matrix(entries: Any) -> PETSc.Mat:
    csr = sp.csr_array(entries).sorted_indices()
    arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
    return PETSc.Mat().createAIJ(csr.shape, csr=arrays, comm=PETSc.COMM_SELF)
