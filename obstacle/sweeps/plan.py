"""The runs of a sweep, and the order that lets each reuse most of the one before."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from obstacle.errors import InputError
from obstacle.problem import Problem
from obstacle.problem.values import about, folded, shown
from obstacle.sweeps.values import MAX_RUNS, are_numbers, checked, identity
from obstacle.sweeps.variants import Variants

type Axes = dict[str, list[Any]]

# The fields of a Problem whose change costs a new mesh, and those whose change costs new matrices.
_COSTLY = (
    ("mesh", "refine", "degree"),
    ("diffusion", "reaction", "convection", "energy", "p", "method", "boundary_mode", "on"),
)


@dataclass(eq=False)
class Run:
    """One combination of values. It has ended once it has a `summary` or a `reason`."""

    number: int
    values: dict[str, Any]
    problem: Problem | None = None
    fingerprint: str | None = None
    folder: Path = Path()  # relative to the sweep's
    summary: dict[str, Any] | None = None
    reason: str | None = None  # why it could not be solved

    @property
    def ended(self) -> bool:
        return self.summary is not None or self.reason is not None

    @property
    def converged(self) -> bool:
        return self.summary is not None and self.summary["status"] == "converged"


def checked_axes(vary: Iterable[tuple[str, object]], fixed: Iterable[str]) -> Axes:
    """Each varied key with its values."""
    axes: Axes = {}
    taken = dict.fromkeys(map(_spelling, fixed), "set")
    for key, values in vary:
        if not isinstance(key, str):
            raise InputError(f"expected a dotted key, such as mesh.refine, not {shown(key)}")
        if how := taken.get(_spelling(key)):
            raise InputError(f"{key} is varied, and also {how}; give it once")
        taken[_spelling(key)] = "varied a second time"
        with about(key):
            axes[key] = checked(values)
    if not axes:
        raise InputError("a sweep needs at least one key to vary")
    if (count := math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise InputError(f"these values make {count:,} runs; a sweep has at most {MAX_RUNS:,}")
    return axes


def planned(axes: Axes, variants: Variants) -> list[Run]:
    """A run for each combination, the last key changing fastest."""
    runs = []
    for number, values in enumerate(product(*axes.values()), 1):
        run = Run(number, dict(zip(axes, values, strict=True)))
        try:
            run.problem = variants.problem(run.values)
        except InputError as error:
            run.reason = str(error)
        runs.append(run)
    return runs


def solving_order(axes: Axes, runs: Sequence[Run]) -> list[Run]:
    """Costly keys change least often, and from run to run one key moves to its next value."""
    path: list[dict[str, Any]] = [{}]
    for key in sorted(axes, key=lambda key: _cheapness(key, runs)):
        values = sorted(axes[key]) if are_numbers(axes[key]) else axes[key]
        path = [
            start | {key: value}
            for k, start in enumerate(path)
            for value in (values[::-1] if k % 2 else values)
        ]
    by_values = {identity(run.values): run for run in runs}
    return [by_values[identity(values)] for values in path]


def others(values: Mapping[str, Any], key: str) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name != key}


def refine_key(axes: Axes) -> str | None:
    """The key that refines the mesh, or else the time steps."""
    keys = {_spelling(key): key for key in axes}
    return keys.get("mesh.refine", keys.get("time.steps"))


def _cheapness(key: str, runs: Sequence[Run]) -> int:
    """Found from the problems, since a parameter may set the mesh's size or a coefficient."""
    first: dict[Any, Problem] = {}
    pairs = [
        (first.setdefault(identity(others(run.values, key)), run.problem), run.problem)
        for run in runs
        if run.problem is not None
    ]
    for rank, fields in enumerate(_COSTLY):
        if any(
            [getattr(a, f) for f in fields] != [getattr(b, f) for f in fields] for a, b in pairs
        ):
            return rank
    return len(_COSTLY)


def _spelling(key: str) -> str:
    section, _, rest = str(key).partition(".")
    # Only the names of parameters tell upper case from lower.
    return f"{folded(section)}.{rest.strip() if folded(section) == 'parameters' else folded(rest)}"
