"""The u of an earlier solve as data for another, on any mesh."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from obstacle.backend import MPI
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.fem.sampling import point_text
from obstacle.output.probe import Probe
from obstacle.parallel import together
from obstacle.problem.data import Result
from obstacle.problem.model import Boundary, Problem, Time
from obstacle.problem.table import Table
from obstacle.solution import read

_FIELDS = (
    *("load", "diffusion", "reaction", "convection", "lower", "upper"),
    *("boundary", "time", "exact", "start"),
)
# In cell diameters. A finer mesh of a curved domain reaches out of the coarser one's chords.
_REACHES = 1e-7, 0.2


@dataclass(frozen=True, eq=False)
class _Loaded(Result):
    """A function of points. Every rank holds the whole result, so it needs no messages."""

    u: Any
    probes: dict[float, Probe] = field(default_factory=dict)  # by reach, made when needed

    def __call__(self, x: Reals) -> Reals:
        values = np.full(x.shape[1], np.nan)
        for reach in _REACHES:
            if (lost := np.isnan(values)).any():
                if reach not in self.probes:
                    self.probes[reach] = Probe(self.u.function_space.mesh, reach)
                values[lost] = self.probes[reach].values(self.u, x.T[lost], np.nan)
        for point in x.T[np.isnan(values)]:
            raise InputError(f"the result in {self.folder} does not reach {point_text(point)}")
        return values


def with_files_read(problem: Problem, comm: MPI.Comm) -> tuple[Problem, list[str]]:
    """The problem with its stored results as functions, and the notes on those and its tables."""
    notes: list[str] = []
    loaded: dict[Result, _Loaded] = {}

    def visit(data: Any) -> Any:
        if isinstance(data, dict):
            return {region: visit(item) for region, item in data.items()}
        if isinstance(data, tuple):
            return tuple(map(visit, data))
        if isinstance(data, Boundary):
            return replace(data, **{k: visit(getattr(data, k)) for k in ("value", "flux", "robin")})
        if isinstance(data, Time):
            return replace(data, initial=visit(data.initial), capacity=visit(data.capacity))
        if isinstance(data, Table):
            notes.extend(data.notes)
        if type(data) is Result and data not in loaded:
            solution = read(data.folder, MPI.COMM_SELF)
            if not solution.converged:
                notes.append(f"the result in {data.folder} is {solution.status}")
            loaded[data] = _Loaded(data.folder, solution.u)
        return loaded[data] if type(data) is Result else data

    with together(comm):
        fields = {name: visit(getattr(problem, name)) for name in _FIELDS}
    return replace(problem, **fields) if loaded else problem, list(dict.fromkeys(notes))
