"""Timing: interleaved runs, our solves at a checked accuracy, and child processes."""

from __future__ import annotations

import gc
import json
import math
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

import obstacle
from benchmarks.peers.levels import Array, Level
from benchmarks.peers.solvers import Solver
from benchmarks.peers.tuning import ACCURACY, fastest
from benchmarks.report import Target
from obstacle import Problem
from obstacle.backend import MPI

CHECKOUT = Path(__file__).resolve().parents[1]
EXAMPLES = ("ball", "spiral")

type Clock = Callable[[], float]


@dataclass(frozen=True)
class Plan:
    quick: bool
    runs: int

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full


@dataclass
class Contender:
    """A solver that has been warmed up, and the distance of its answer from the reference."""

    clock: Clock
    distance: float
    setting: str
    steps: int | None = None

    def cells(self, seconds: float) -> dict[str, object]:
        distance = Target(self.distance, at_most=ACCURACY)
        return {
            "setting": self.setting,
            "steps": self.steps or "",
            "distance": distance,
            "seconds": seconds,
        }


def example(name: str, nodes: int) -> Problem:
    """A bundled problem on 8 x 8 cells, refined to `nodes` nodes a side."""
    refine = ((nodes - 1) // 8).bit_length() - 1
    return obstacle.load(name, {"mesh.cells": [8, 8], "mesh.refine": refine})


def solve(problem: Problem) -> obstacle.Solution:
    gc.collect()
    return obstacle.solve(problem, comm=MPI.COMM_SELF)


def solve_clock(problem: Problem) -> Clock:
    return lambda: solve(problem).summary["seconds"]["solve"]


def stopwatch(action: Callable[[], object]) -> Clock:
    def clock() -> float:
        start = time.perf_counter()
        action()
        return time.perf_counter() - start

    return clock


def ours(problem: Problem, level: Level, answer: Array) -> Contender:
    """Our solver, with its tolerance tightened if the answer is not as accurate as the peers'."""
    for factor in (1, 0.5, 0.2, 0.1, 0.01):
        trial = replace(problem, tolerance=factor * float(problem.tolerance))
        solution = solve(trial)
        distance = level.distance(level.grid.values(solution.u), answer)
        if distance <= ACCURACY:
            break
    setting = f"tolerance {trial.tolerance:g}"
    return Contender(solve_clock(trial), distance, setting, solution.summary["steps"])


def peer(candidates: Mapping[str, Solver], level: Level, answer: Array) -> Contender:
    """The fastest candidate, warm from its tuning. The distance is of its last timed answer."""
    tuned = fastest(candidates, level, answer)

    def clock() -> float:
        answers = []
        seconds = stopwatch(lambda: answers.append(tuned()))()
        contender.distance = level.distance(answers[0], answer)
        return seconds

    contender = Contender(clock, math.nan, tuned.name)
    return contender


def interleaved[K: Hashable](clocks: Mapping[K, Clock], runs: int) -> dict[K, float]:
    """The median of each clock, read in turns so that a busy spell slows them all alike."""
    rounds = [{name: clock() for name, clock in clocks.items()} for _ in range(runs)]
    return {name: median(times[name] for times in rounds) for name in clocks}


def python(*arguments: object, ranks: int = 1, variables: Mapping[str, str] = {}) -> str:
    """Run this Python in the checkout, and return what it printed."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        beside = shutil.which("mpirun", path=Path(sys.executable).parent)
        command = [beside or "mpirun", "-n", str(ranks), *command]
    # An explicit environment lacks what starting MPI added to this process's own.
    environment = {**os.environ, **variables}
    done = subprocess.run(command, cwd=CHECKOUT, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def child(module: str, *arguments: object, ranks: int = 1) -> Any:
    """Run a module in a process of its own; its last line of output is JSON."""
    return json.loads(python("-m", module, *arguments, ranks=ranks).splitlines()[-1])
