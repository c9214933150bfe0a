"""Five prices of an American put under Heston's model, beside QuantLib's finite differences."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec

import obstacle
from benchmarks.measure import Plan, interleaved, solve, stopwatch
from benchmarks.report import Table, Target

# Fang and Oosterlee's, by share price.
PRICES = {8: 2.0, 9: 1.107621, 10: 0.520030, 11: 0.213677, 12: 0.082044}
# The example on as small a domain, and with as few steps, as an error of 1e-4 allows.
_SMALLEST = {
    "mesh.corners": [[6, 0], [18, 0.75]],
    "mesh.cells": [6, 3],
    "time.steps": 32,
    "time.save": 0,
    "solver.tolerance": 1e-5,
}


def tables(plan: Plan) -> Iterator[Table]:
    title = "Heston's American put"
    if find_spec("QuantLib") is None:
        yield Table(title, [{"skipped": "QuantLib is not installed; it is the extra 'bench'"}])
        return
    problem = obstacle.load("heston", _SMALLEST | {"mesh.refine": plan.size(3, 1)})
    found = solve(problem).summary["probes"]
    error = max(abs(ours - price) for ours, price in zip(found, PRICES.values(), strict=True))
    grids = {spot: _coarsest_grid(spot, error) for spot in PRICES}
    clocks = {spot: stopwatch(partial(quantlib, spot, grid)) for spot, grid in grids.items()}
    seconds = interleaved({0: stopwatch(lambda: solve(problem)), **clocks}, plan.runs)
    rows: list[dict[str, object]] = [{"solver": "ours, all five", "seconds": seconds[0]}]
    for spot, grid in grids.items():
        ratio = seconds[spot] / seconds[0]
        rows.append(
            {"solver": f"QuantLib at {spot}", "seconds": seconds[spot], "grid": grid}
            | {"time / ours": Target(ratio, at_least=1) if spot == 10 else ratio}
        )
    yield Table(
        title,
        rows,
        f"Our largest error is {error:.1e}, and our clock covers the whole solve with its mesh."
        " QuantLib has, for each price, the first grid (time, price, variance) of a ladder that is"
        " as accurate. The put at 8 is exercised at once, which any grid gets right.",
    )


def quantlib(spot: float, grid: tuple[int, int, int]) -> float:
    ql = import_module("QuantLib")
    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2025)
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual360())) for r in (0.1, 0.0)
    )
    share = ql.QuoteHandle(ql.SimpleQuote(float(spot)))
    model = ql.HestonModel(ql.HestonProcess(rate, dividend, share, 0.0625, 5.0, 0.16, 0.9, 0.1))
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 10.0)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 90))
    option.setPricingEngine(ql.FdHestonVanillaEngine(model, *grid))
    return float(option.NPV())


def _coarsest_grid(spot: int, error: float) -> tuple[int, int, int]:
    """Its error is of order one in time and two in space, and the ladder keeps those in balance."""
    for rung in range(17):
        steps = 12.5 * 2 ** (rung / 2)
        grid = round(steps), round(9 * math.sqrt(steps)), round(1.6 * math.sqrt(steps))
        if abs(quantlib(spot, grid) - PRICES[spot]) <= error:
            break
    return grid
