"""The timed solves. Each goes on until `done(values, residual norm)` on the finest grid."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.peers.levels import Array, Level, matrix, vector
from obstacle.backend import PETSc

type Options = Mapping[str, Any]
type Done = Callable[[Array, float], bool]
type Solver = Callable[[Done], Array]

MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-3,
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}

_NEWTON = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "basic",
    "snes_vi_zero_tolerance": 1e-12,  # the default, 1e-8, is the accuracy that is asked for
    "snes_max_it": 300,
    "ksp_max_it": 200,
}


def newton(levels: Sequence[Level], options: Options, coarse_rtol: float, done: Done) -> Array:
    """vinewtonrsls grid by grid. The coarser grids only reduce their residual by `coarse_rtol`."""
    x = None
    for k, level in enumerate(levels):
        x = _start(level, x)
        stop = done if level is levels[-1] else _reduced(coarse_rtol)
        _newton(levels[: k + 1], options, level.offset, x, stop)
    return _values(x)


def newton_with_volume(
    levels: Sequence[Level], options: Options, rtol: float, volume: float, done: Done
) -> Array:
    """The secant method for the volume's multiplier around vinewtonrsls."""
    x, multiplier, slope = None, 0.0, None
    for k, level in enumerate(levels):
        x = _start(level, x)
        weights = level.system.weights
        push = vector(weights * ~level.pinned)
        stop = done if level is levels[-1] else _reduced(1e-2)
        offset, before = level.offset.duplicate(), None
        for _ in range(40):
            offset.waxpy(-multiplier, push, level.offset)
            residual = _newton(levels[: k + 1], options, offset, x, _reduced(rtol))
            excess = weights @ x.array_r - volume
            if stop(x.array_r, residual + abs(excess)):
                break
            if before is not None and abs(excess - before[1]) > 1e-10 * abs(volume):
                slope = (excess - before[1]) / (multiplier - before[0])
            before = multiplier, excess
            multiplier -= excess / (slope or 1.0)
    return _values(x)


def tao(levels: Sequence[Level], options: Options, done: Done) -> Array:
    """One of TAO's methods for a quadratic energy, given the grid sequencing that TAO lacks."""
    x = None
    for level in levels:
        x = _start(level, x)
        _minimise(level, options, x, done if level is levels[-1] else _reduced(1e-2))
    return _values(x)


def poisson(levels: Sequence[Level], options: Options) -> Solver:
    """A solver for the linear problem with a unit load, zero boundary data and no obstacle."""
    free = [np.flatnonzero(~level.pinned) for level in levels]
    A = matrix(levels[-1].system.matrix[free[-1]][:, free[-1]])
    b = vector(levels[-1].system.weights[free[-1]])
    prolongations = [
        matrix(sp.csr_array(level.prolongation.getValuesCSR()[::-1])[fine][:, coarse])
        for level, coarse, fine in zip(levels[1:], free, free[1:], strict=False)
    ]

    def solve(done: Done) -> Array:
        x, values = b.duplicate(), np.zeros(len(levels[-1].pinned))

        def test(_: PETSc.KSP, step: int, norm: float) -> bool:
            values[free[-1]] = x.array_r
            return done(values, norm)

        with _configured(PETSc.KSP(), {**options, "ksp_max_it": 100}) as ksp:
            ksp.setOperators(A)
            ksp.pc.setType("mg")
            ksp.pc.setMGLevels(len(levels))
            for k, prolongation in enumerate(prolongations, 1):
                ksp.pc.setMGInterpolation(k, prolongation)
            ksp.setFromOptions()
            ksp.setConvergenceTest(test)
            ksp.solve(b, x)
        return values

    return solve


def _newton(
    levels: Sequence[Level], options: Options, offset: PETSc.Vec, x: PETSc.Vec, stop: Done
) -> float:
    level = levels[-1]
    depth = {"pc_mg_levels": len(levels)} if options["pc_type"] == "mg" else {}
    with _configured(PETSc.SNES(), {**_NEWTON, **depth, **options}) as snes:
        snes.setDM(_stored_dm(levels, len(levels) - 1))
        snes.setFunction(level.residual, x.duplicate(), args=(offset,))
        snes.setJacobian(level.jacobian, level.matrix)
        snes.setFromOptions()
        snes.setVariableBounds(level.lower, level.upper)
        snes.setConvergenceTest(lambda _, step, norms: stop(x.array_r, norms[2]))
        snes.solve(None, x)
        return float(snes.getFunctionNorm())


def _stored_dm(levels: Sequence[Level], k: int) -> PETSc.DM:
    """A DM that hands out the DMDAs' stored transfer matrices.

    vinewtonrsls coarsens its DM again whenever the active set changes. Given the DMDA itself, it
    would rebuild the coarse DMDAs and their interpolation each time, on the clock.
    """
    dm = PETSc.DMShell().create(PETSc.COMM_SELF)
    dm.setCreateGlobalVector(lambda _: levels[k].offset.duplicate())
    dm.setCoarsen(lambda *_: _stored_dm(levels, k - 1))
    dm.setCreateInterpolation(lambda *_: (levels[k + 1].prolongation, None))
    dm.setCreateInjection(lambda *_: levels[k + 1].injection)
    return dm


def _minimise(level: Level, options: Options, x: PETSc.Vec, stop: Done) -> None:
    def energy(_: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        level.matrix.multAdd(x, level.offset, gradient)
        return float(x.dot(gradient) + x.dot(level.offset)) / 2

    def test(solver: PETSc.TAO) -> None:
        step, _, norm, *_ = solver.getSolutionStatus()
        if stop(x.array_r, norm) or step >= 100:
            solver.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    with _configured(PETSc.TAO(), options) as solver:
        solver.setSolution(x)
        solver.setObjectiveGradient(energy, x.duplicate())
        solver.setHessian(lambda *_: None, level.matrix)
        solver.setVariableBounds(level.lower, level.upper)
        solver.setFromOptions()
        solver.setConvergenceTest(test)
        solver.solve()


def _start(level: Level, coarse: PETSc.Vec | None) -> PETSc.Vec:
    x = level.offset.duplicate()
    if coarse is not None:
        level.prolongation.mult(coarse, x)
    x.pointwiseMax(x, level.lower)
    x.pointwiseMin(x, level.upper)
    return x


def _values(x: PETSc.Vec) -> Array:
    return np.array(x.array_r)


def _reduced(factor: float) -> Done:
    norms: list[float] = []

    def stop(_: Array, norm: float) -> bool:
        # Rounding sets a floor, at which the norm stays where it is.
        stalled = len(norms) > 1 and norm < 1e-10 and norm > norms[-1] / 2
        norms.append(norm)
        return norm <= factor * norms[0] or stalled

    return stop


@contextmanager
def _configured(solver: Any, options: Options) -> Iterator[Any]:
    database = PETSc.Options("peer_")
    for key, value in options.items():
        database[key] = value
    solver.create(PETSc.COMM_SELF).setOptionsPrefix("peer_")
    try:
        yield solver
    finally:
        solver.destroy()
        for key in options:
            del database[key]
