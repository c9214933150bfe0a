"""The values of the user's data at nodes and quadrature points, checked as they are taken."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from obstacle.backend import MPI, dolfinx, ufl
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.fem.edge_values import with_edge_values
from obstacle.fem.forms import compile_expression
from obstacle.fem.places import region_cells
from obstacle.mesh.domain import Domain
from obstacle.mesh.geometry import (
    cell_count,
    chunks,
    coordinate_element,
    point_map,
    reference_nodes,
)
from obstacle.parallel import together
from obstacle.problem.model import Data
from obstacle.problem.table import Table
from obstacle.problem.variables import variables

type CellValues = Callable[[Any], Reals]  # from cell indices to values (cell, point)

_INWARD_SHARES = 1e-14, 1e-11  # of the way to the cell's centre; the second is for small cells


@dataclass(frozen=True)
class Field:
    """Scalar data under the name that messages give it. A bound may reach `infinity`."""

    name: str
    data: Data
    infinity: float | None = None
    need: str = ""  # or "positive", or "zero or positive"
    u: Reals | None = None  # (cell, quadrature point), for data that depends on it
    previous: Reals | None = None  # at the nodes, likewise

    @property
    def sign(self) -> float:
        """Where cells disagree about a node, the greatest sign * value wins: the tighter bound."""
        return -1.0 if self.infinity == np.inf else 1.0

    def at_points(self, x: Reals, members: Any = None, length: float = 0.0) -> Reals:
        """For a number or a callable, at the points x (3, n) of these cells or nodes.

        `length` is the mesh's, by which the points' rounding is judged; by default their own range.
        """
        known = {name: getattr(self, name)[members].ravel() for name in variables(self.data)}
        values = self._evaluated(x, known)
        if isinstance(self.data, Table) and (holes := np.isnan(values)).any():
            if self.infinity is None:
                where = point_text(x[:, holes.argmax()])
                raise InputError(f"{self.name}: the table {self.data.path} has no data at {where}")
            values[holes] = self.infinity
        if values.dtype.kind not in "biuf" or values.shape not in ((), x.shape[1:], x[:1].shape):
            raise InputError(
                f"{self.name} must give one real number for each of the {x.shape[1]} points in x, "
                f"not {values.dtype} values of shape {values.shape}"
            )
        values = np.broadcast_to(values.reshape(-1), x.shape[1])
        try:
            return self.checked(values, lambda: x, **known)
        except InputError:
            if "u" in known or not callable(self.data):  # u is sampled well inside the cells
                raise

        def evaluate(points: Reals, indices: Any) -> Reals:
            found = self._evaluated(points, {name: known[name][indices] for name in known})
            return np.broadcast_to(found.reshape(-1), points.shape[1])

        with np.errstate(all="ignore"):
            values = with_edge_values(evaluate, x, values, length or np.ptp(x, axis=1).max())
        return self.checked(values, lambda: x, **known)

    def _evaluated(self, x: Reals, known: dict[str, Reals]) -> Reals:
        try:
            return np.asarray(self.data(x, **known) if callable(self.data) else self.data)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def checked(self, values: Reals, points: Callable[[], Reals], **known: Reals) -> Reals:
        good = np.isfinite(values)
        if self.infinity is not None:
            good |= values == self.infinity
        if self.need:
            good &= values > 0 if self.need == "positive" else values >= 0
        if not good.all():
            k = int(np.argmin(good))
            value, x = values.flat[k], points().reshape(3, -1)[:, k]
            need = f"{self.need} and finite" if self.need else "a finite number"
            place = point_text(x) + "".join(f", where {n} is {v[k]:g}" for n, v in known.items())
            shown = "NaN" if np.isnan(value) else f"{value:g}"
            raise InputError(f"{self.name} is {shown} at {place}; it must be {need}")
        return np.asarray(values, np.float64)

    def in_cells(self, domain: Domain, points: Reals) -> CellValues:
        """Prepare, on all ranks together, to evaluate at reference `points` of any cells."""
        mesh = domain.mesh
        table = coordinate_element(mesh).tabulate(0, points)[0, :, :, 0]
        if isinstance(self.data, dict):
            return self._by_region(domain, points)
        mapped = point_map(mesh)
        if is_ufl(self.data):
            evaluate = self._compiled(mesh, points)
            return lambda cells: self.checked(
                evaluate(cells),
                lambda: mapped(table, cells),
            )
        length = domain.length

        def in_cells(cells: Any) -> Reals:
            x = mapped(table, cells).reshape(3, -1)
            return self.at_points(x, cells, length).reshape(len(cells), len(points))

        return in_cells

    def in_all_cells(self, domain: Domain, points: Reals) -> Reals:
        """Values (cell, point) in the owned cells."""
        evaluate = self.in_cells(domain, points)
        cells = np.arange(cell_count(domain.mesh), dtype=np.int32)
        values = np.empty((len(cells), len(points)))
        with together(domain.mesh.comm):
            for part in chunks(*values.shape):
                values[part] = evaluate(cells[part])
        return values

    def at_nodes(self, domain: Domain, V: Any, x: Reals, nodes: Any = slice(None)) -> Reals:
        """Values at the given nodes of V, whose coordinates are x."""
        if isinstance(self.data, dolfinx.fem.Function) and self.data.function_space == V:
            with together(domain.mesh.comm):
                return self.checked(self.data.x.array[nodes], lambda: x[nodes].T)
        if is_ufl(self.data):
            return self._from_cells(domain, V, x, nodes)
        points, length = x[nodes], domain.length
        values, members = np.empty(len(points)), np.arange(len(x))[nodes]
        with together(domain.mesh.comm):
            for part in chunks(len(points)):
                coordinates = np.ascontiguousarray(points[part].T)
                values[part] = self.at_points(coordinates, members[part], length)
        return values

    def check_ufl(self, mesh: Any) -> None:
        if self.data.ufl_shape != ():
            raise InputError(f"{self.name} must be a scalar, not of shape {self.data.ufl_shape}")
        homes = [
            *ufl.domain.extract_domains(self.data),
            *(c.ufl_domain() for c in ufl.algorithms.analysis.extract_constants(self.data)),
        ]
        if any(home.ufl_cargo() is not mesh._cpp_object for home in homes):
            raise InputError(
                f"{self.name} is defined on another mesh than the one being solved on. UFL data "
                "needs your own mesh and refine = 0; a callable or a formula works on any mesh."
            )

    def _compiled(self, mesh: Any, points: Reals) -> CellValues:
        self.check_ufl(mesh)
        # DOLFINx cannot evaluate an expression that mentions no mesh, such as a plain zero.
        anchored = ufl.as_vector([self.data, ufl.SpatialCoordinate(mesh)[0]])
        expression = compile_expression(mesh.comm, anchored, points)
        # Rounding can put a point of a cell's side outside the mesh, where the data may be NaN.
        centre = reference_nodes(mesh.topology.cell_name(), 1).mean(axis=0)

        @cache
        def moved_inwards(share: float) -> Any:
            return compile_expression(MPI.COMM_SELF, anchored, points + share * (centre - points))

        def evaluate(cells: Any) -> Reals:
            values = expression.eval(mesh, cells)[:, :, 0]
            for share in _INWARD_SHARES:
                if (is_lost := np.isnan(values)).any():
                    values[is_lost] = moved_inwards(share).eval(mesh, cells)[:, :, 0][is_lost]
            return np.asarray(values)

        return evaluate

    def _from_cells(self, domain: Domain, V: Any, x: Reals, nodes: Any) -> Reals:
        mesh, dofs = domain.mesh, V.dofmap.list
        evaluate = self._compiled(mesh, np.array(V.element.interpolation_points))
        cells = np.arange(len(dofs), dtype=np.int32)
        values, sign = np.full(len(x), -np.inf), self.sign
        with together(mesh.comm), np.errstate(invalid="ignore"):
            for part in chunks(*dofs.shape):
                np.maximum.at(values, dofs[part], sign * evaluate(cells[part]))
            return self.checked(sign * values[nodes], lambda: x[nodes].T)

    def regions(self, domain: Domain) -> tuple[Any, list[Field]]:
        """For data by region: each owned cell's index into the list of the regions' fields."""
        choice = np.full(cell_count(domain.mesh), -1, np.int32)
        for k, key in enumerate(self.data):
            choice[region_cells(domain, key, self.name)] = k
        if missing := domain.mesh.comm.allreduce(int((choice < 0).sum())):
            raise InputError(
                f"{self.name} is given for the regions {', '.join(map(str, self.data))}, "
                f"which leave {missing} cells without a value"
            )
        items = self.data.items()
        return choice, [replace(self, name=f"{self.name} in {k!r}", data=d) for k, d in items]

    def _by_region(self, domain: Domain, points: Reals) -> CellValues:
        choice, fields = self.regions(domain)
        parts = [field.in_cells(domain, points) for field in fields]

        def evaluate(cells: Any) -> Reals:
            values = np.empty((len(cells), len(points)))
            for k in np.unique(choice[cells]):
                chosen = choice[cells] == k
                values[chosen] = parts[k](cells[chosen])
            return values

        return evaluate


def is_ufl(data: Data) -> bool:
    return hasattr(data, "ufl_shape")


def point_text(x: Reals) -> str:
    return "({})".format(", ".join(f"{value + 0.0:.6g}" for value in (x if x[2] else x[:2])))
