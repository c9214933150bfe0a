"""What a solve returns, and the way back to it from a folder of results."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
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


@dataclass(frozen=True)
class Deferred:
    """Stands for a Function that is made when it is first read."""

    make: Callable[[], dolfinx.fem.Function]


class _MaybeDeferred:
    """A field of a dataclass, without a default, that can be given as `Deferred`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> dolfinx.fem.Function:
        if instance is None:  # this tells `dataclass` that there is no default
            raise AttributeError(self._name)
        if isinstance(value := vars(instance)[self._name], Deferred):
            value = vars(instance)[self._name] = value.make()
        return value

    def __set__(self, instance: object, value: dolfinx.fem.Function | Deferred) -> None:
        vars(instance)[self._name] = value


@dataclass(kw_only=True, eq=False, repr=False)
class Solution:
    """The membrane, its contact set and the record of the solve.

    With time, all but `series` describe the last state. Every method is collective.

    Attributes:
        u: The solution.
        contact: 1 at the nodes on a bound, and 0 elsewhere.
        pressure: The obstacles' force density: positive from the lower, negative from the upper.
        lower: The lower bound, infinite where it does not apply; None if none was given.
        upper: Likewise.
        summary: What summary.json holds.
        history: The rows of history.csv.
        series: With time, the columns of series.csv.
        error: With an error bound, each cell's share of it.
        idle: Where u has only faded into a bound, 1 at those nodes; None if it has nowhere.
    """

    u: dolfinx.fem.Function
    contact: dolfinx.fem.Function
    pressure: dolfinx.fem.Function = _MaybeDeferred()
    lower: dolfinx.fem.Function | None
    upper: dolfinx.fem.Function | None
    summary: dict[str, Any]
    history: list[dict[str, Any]]
    series: dict[str, NDArray[np.float64]] | None = None
    error: dolfinx.fem.Function | None = None
    idle: dolfinx.fem.Function | None = None
    _states: States | None = None

    @property
    def comm(self) -> MPI.Comm:
        return self.u.function_space.mesh.comm

    @property
    def fields(self) -> dict[str, dolfinx.fem.Function]:
        """The Functions by name, without those that are None."""
        names = ("u", "contact", "pressure", "lower", "upper", "error", "idle")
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
        """A field's values at some points. Every rank passes the same points, and gets all values.

        Args:
            points: One point a row, or a single point.
            field: One of the names in `fields`.
            outside: The value to give for a point outside the mesh.

        Returns:
            A value for each row, or a number for a single point.

        Raises:
            InputError: The field is unknown, or a point is outside and `outside` is None.
        """
        if field not in self.fields:
            raise InputError(f"there is no field {field!r}; choose from {', '.join(self.fields)}")
        values = self._probe.values(self.fields[field], points, outside)
        return values if values.ndim else float(values)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write the files that `obstacle solve` does.

        Args:
            folder: It is made if need be. Earlier results in it are replaced.

        Raises:
            InputError: It cannot be written, or someone else's file has a name that is needed.
        """
        path = self.comm.bcast(Path(folder).expanduser())
        write_results(self.fields, self.summary, self.history, path, self.series, self._states)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        kind: str = "solution",
        *,
        show: bool = False,
    ) -> None:
        """Draw a picture. Rank 0 gathers the fields and draws.

        Args:
            path: A .png, .pdf or .svg file.
            kind: "solution", "pressure" or "convergence". With time there is "history", and on an
                interval "free-boundary". An error bound has "error", and a target "meshes".
            show: Whether to open the solution in a window.

        Raises:
            InputError: There is no such picture, or nothing can draw or show it.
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
    """Read stored results back. Every rank calls it; rank 0 reads the files and deals them out.

    Args:
        folder: One that `Solution.write` or the command line wrote, on any number of ranks.
        comm: The ranks that get the solution; by default all.

    Returns:
        The same cells and values in a new numbering, without the mesh's groups.

    Raises:
        InputError: The folder holds no results, or damaged ones, or those of a newer format.
    """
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
