"""What a solve returns, and the way back to it from a folder of results."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from obstacle.backend import MPI, dolfinx
from obstacle.errors import InputError
from obstacle.mesh.ghosts import with_ghost_cells
from obstacle.output import pictures
from obstacle.output.folder import Results, read_results
from obstacle.output.functions import from_grid, to_grid
from obstacle.output.probe import Probe
from obstacle.output.results import write_results
from obstacle.output.states import States
from obstacle.output.vtk import merge
from obstacle.parallel import on_root, together, unlimited


@dataclass(kw_only=True, eq=False, repr=False)
class Solution:
    """The membrane, its contact set and the record of the solve.

    The Functions share one Lagrange space. `contact` is 1 at the nodes on a bound and 0 elsewhere.
    `pressure` is the obstacle's force density: positive from the lower one, negative from the
    upper. A bound is None if it was not given, and infinite where it does not apply. `summary` and
    `history` are what summary.json and history.csv hold. With time, all these are of the last
    state, and `series` has the columns of series.csv. With an error bound, `error` has each cell's
    share of it. Every method is collective.
    """

    u: dolfinx.fem.Function
    contact: dolfinx.fem.Function
    pressure: dolfinx.fem.Function
    lower: dolfinx.fem.Function | None
    upper: dolfinx.fem.Function | None
    summary: dict[str, Any]
    history: list[dict[str, Any]]
    series: dict[str, NDArray[np.float64]] | None = None
    error: dolfinx.fem.Function | None = None
    _states: States | None = None

    @property
    def comm(self) -> MPI.Comm:
        return self.u.function_space.mesh.comm

    @property
    def fields(self) -> dict[str, dolfinx.fem.Function]:
        """The Functions by name, without those that are None."""
        names = ("u", "contact", "pressure", "lower", "upper", "error")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def status(self) -> str:
        """One of "converged", "not-converged" and "interrupted"."""
        return self.summary["status"]

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def steps(self) -> int:
        """The steps on the finest mesh."""
        return self.summary["steps"]

    @property
    def residual(self) -> float:
        return self.summary["residual"]

    @property
    def energy(self) -> float:
        """The energy, load term included."""
        return self.summary["energy"]

    @property
    def contact_force(self) -> float:
        """The total force of the obstacles on the membrane."""
        return self.summary["contact_force"]

    @property
    def reactions(self) -> dict[str, float]:
        """The total force of each boundary on the membrane."""
        return self.summary["reactions"]

    def evaluate(
        self, points: ArrayLike, field: str = "u", *, outside: float | None = None
    ) -> NDArray[np.float64] | float:
        """A field's values at `points`, one point a row; a single point gives a number.

        Every rank passes the same points and gets all values. A point outside the mesh raises
        InputError, unless `outside` gives the value to use there.
        """
        if field not in self.fields:
            raise InputError(f"there is no field {field!r}; choose from {', '.join(self.fields)}")
        values = self._probe.values(self.fields[field], points, outside)
        return values if values.ndim else float(values)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write the files that `obstacle solve` does, replacing earlier results."""
        path = self.comm.bcast(Path(folder).expanduser())
        write_results(self.fields, self.summary, self.history, path, self.series, self._states)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        kind: str = "solution",
        *,
        show: bool = False,
    ) -> None:
        """Draw "solution", "pressure" or "convergence" into a .png, .pdf or .svg file.

        With time there is also "history", and on an interval "free-boundary". An error bound
        has "error", and a target "meshes".
        With `show`, open the solution in a window. Rank 0 gathers the fields and draws.
        """
        if path is None and not show:
            raise InputError("plot needs a file to draw into, or show=True")
        pieces = unlimited(self.comm).gather(to_grid(self.fields))

        def draw() -> None:
            results = Results(merge(pieces or []), self.summary, self.history, self.series)
            if path is not None and (note := pictures.save(results, kind, Path(path).expanduser())):
                warnings.warn(note, stacklevel=4)
            if show:
                pictures.show(results)

        on_root(self.comm, draw)

    def __repr__(self) -> str:
        return f"<Solution: {self.status}, {self.summary['unknowns']} unknowns, {self.steps} steps>"

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self.u.function_space.mesh)


def read(folder: str | os.PathLike[str], comm: MPI.Comm | None = None) -> Solution:
    """The Solution stored in `folder`, on any number of ranks. Rank 0 reads it and deals it out."""
    comm = MPI.COMM_WORLD if comm is None else comm
    grid = record = None
    states = States(path := Path(folder).expanduser())
    with together(comm):
        if comm.rank == 0:
            grid, *record = read_results(path)
            if record[-1] is not None:
                states = States.stored(path)
    summary, history, series = comm.bcast(record)
    fields = {"lower": None, "upper": None} | with_ghost_cells(from_grid(grid, comm))
    kept = None if series is None else states
    return Solution(**fields, summary=summary, history=history, series=series, _states=kept)
