"""A user's time loop, with `VariationalInequality` in place of vinewtonrsls."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

from benchmarks.measure import Plan
from benchmarks.peers.levels import Array
from benchmarks.peers.time_loop import Script
from benchmarks.report import Table, Target

# The matrix is constant, so PETSc assembles it once. It stops by a relative residual that brings
# it as near the reference as we come.
_SHARED = {
    "snes_linesearch_type": "basic",
    "snes_lag_jacobian": -2,
    "snes_lag_jacobian_persists": True,
    "snes_rtol": 1e-7,
    "snes_stol": 0,
    "snes_max_it": 200,
}
_MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_GAMG = {"ksp_type": "cg", "pc_type": "gamg"}
_LEAN = {"pc_gamg_agg_nsmooths": 0, "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
_GAMG_SETTINGS = {
    "1e-2": _GAMG | {"ksp_rtol": 1e-2},
    "1e-3": _GAMG | {"ksp_rtol": 1e-3},
    "Eisenstat-Walker": _GAMG | {"snes_ksp_ew": True},
    "SOR, 1e-2": _GAMG | _LEAN | {"pc_gamg_agg_nsmooths": 1, "ksp_rtol": 1e-2},
    "unsmoothed, SOR, 1e-2": _GAMG | _LEAN | {"ksp_rtol": 1e-2},
    "unsmoothed, SOR, 1e-3": _GAMG | _LEAN | {"ksp_rtol": 1e-3},
}


def tables(plan: Plan) -> Iterator[Table]:
    nodes, steps = plan.size(257, 33), plan.size(50, 5)
    small, script = Script(9, 2), Script(nodes, steps)
    small.ours(), small.petsc(_SHARED | _MUMPS)  # compiles the forms
    reference = script.ours(tolerance=1e-11)
    trials = {
        name: _timed(partial(script.petsc, _SHARED | options, until=steps // 5))[0]
        for name, options in _GAMG_SETTINGS.items()
    }
    best = min(trials, key=trials.__getitem__)
    peers = {"MUMPS": (_MUMPS, 10), f"GAMG, {best}": (_GAMG_SETTINGS[best], 2)}
    ours, rows = [_timed(script.ours)], []
    for name, (options, goal) in peers.items():
        seconds, answer = _timed(partial(script.petsc, _SHARED | options))
        rows.append((name, seconds, script.distance(answer, reference), goal))
        ours.append(_timed(script.ours))
    mine = median(seconds for seconds, _ in ours)
    yield Table(
        f"A script with {steps} time steps on {nodes}² nodes",
        [
            {"solver": "ours", "seconds": mine, "distance": script.distance(ours[0][1], reference)},
            *(
                {"solver": name, "seconds": seconds, "distance": distance}
                | {"time / ours": Target(seconds / mine, at_least=goal)}
                for name, seconds, distance, goal in rows
            ),
        ],
        "The clock covers creating the solver, assembly and every solve. PETSc's loops run once,"
        " between ours. GAMG has the fastest of six settings over the first fifth of the loop.",
    )


def _timed(loop: Callable[[], Array]) -> tuple[float, Array]:
    start = time.perf_counter()
    answer = loop()
    return time.perf_counter() - start, answer
