"""What any solve reports: its contact set and forces, its counts, and the arrays of its result."""

from __future__ import annotations

import platform
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import numba
import numpy as np

from obstacle import __version__
from obstacle.backend import MPI, PETSc, dolfinx
from obstacle.compiled import Flags, Reals
from obstacle.errors import InputError
from obstacle.fem.bound_support import support_of
from obstacle.fem.idle_contact import Equation, idle_nodes
from obstacle.fem.pressure import BoundContact
from obstacle.fem.space import Lagrange
from obstacle.output import UNSEEN_GAP
from obstacle.solution import Deferred, Solution
from obstacle.solver.inequality import DiscreteInequality, Outcome

_SIGNS = {"lower": 1, "upper": -1}  # of each bound's force


class Measures:
    """Of an inequality's answer. Take them before the inequality gets new data.

    Only the pressure, and the arrays that hold it, can be asked for later. Unless the diffusion is
    known to stay positive, it `may_degenerate` on a bound.
    """

    def __init__(
        self, inequality: DiscreteInequality, outcome: Outcome, may_degenerate: bool = True
    ) -> None:
        self.inequality, self.outcome, self.space = inequality, outcome, inequality.space
        answer = outcome.answer()
        self.space.layout.update(answer.u)
        self.u, self.contact = answer.u, answer.on_lower | answer.on_upper
        self.forces = self._without_inflation(answer.forces)  # of the supports and the bounds
        conditions = inequality.conditions
        sides = {"lower": conditions.bounds.lower, "upper": conditions.bounds.upper}
        self._bounds = {name: side for name, side in sides.items() if side is not None}

        touching = {"lower": answer.on_lower, "upper": answer.on_upper}
        if len(self._bounds) == 2:  # where they meet, a force is that of the one that can exert it
            from_above = answer.on_upper & ~(answer.on_lower & (self.forces > 0))
            self.space.layout.update(from_above)
            touching = {"lower": answer.on_lower & ~from_above, "upper": from_above}
        self._contacts = {
            name: BoundContact(
                self.space,
                support_of(self.space, name, bound, conditions.bounded_parts),
                bound,
                sign=_SIGNS[name],
                touching=touching[name],
                u=self.u,
                forces=self.forces,
                dirichlet=conditions.dirichlet,
            )
            for name, bound in self._bounds.items()
        }
        # Now, because evaluating a caller's form changes the caller's u.
        self.idle = self._idle_nodes(may_degenerate)

    @cached_property
    def arrays(self) -> dict[str, Reals]:
        """Those that every solution file and saved state has."""
        pressure = _pressure(self.space, self._contacts.values(), self.space.mesh.geometry.x)
        return self._plain_arrays() | {"pressure": pressure} | self._bounds

    @property
    def idle_array(self) -> dict[str, Reals]:
        """Results have this array only if there is idle contact."""
        return {} if self.idle is None else {"idle": self.idle.astype(float)}

    @cached_property
    def figures(self) -> dict[str, Any]:
        space, contacts = self.space, self._contacts
        forces = dict.fromkeys(_SIGNS, 0.0) | {name: c.force for name, c in contacts.items()}
        measures = dict.fromkeys(_SIGNS, 0.0) | {name: c.measure() for name, c in contacts.items()}
        supports = self.inequality.conditions.supports
        figures = {
            "contact_nodes": round(space.total(self.contact[: space.layout.owned])),
            "contact_measure": sum(measures.values()),
            "volume": space.total(space.integrals * self.u),
            "contact_force": sum(forces.values()),
            "contact_forces": forces,
            "contact_measures": measures,
            "reactions": {name: space.total(self.forces[at]) for name, at in supports.items()},
        }
        if self.idle is not None:
            figures["idle_measure"] = sum(c.measure(self.idle) for c in contacts.values())
        return figures

    def solution(self, name: str, problem: dict[str, Any], energy: float) -> Solution:
        """With the part of the summary that needs no `Problem`. `problem` describes it."""
        inequality, space, finest = self.inequality, self.space, self.outcome.finest
        notes = [*space.domain.notes, *inequality.conditions.notes, *inequality.matrices.notes]
        summary = {
            "format": 1,
            "status": finest.status,
            "name": name,
            "problem": problem,
            "versions": dict(_versions()),
            "unknowns": space.layout.unknowns,
            "ranks": space.comm.size,
            "method": problem["solver"]["method"],
            **{key: finest.counts[key] for key in ("steps", "gradient_solves", "lifts")},
            "levels": self.outcome.levels,
            "residual": finest.history[-1]["residual"],
            "energy": energy,
            **self.figures,
            "communication": finest.communication,
            "notes": [*notes, *([finest.note] if finest.note else [])],
        }
        arrays = self._plain_arrays() | self._bounds | self.idle_array
        fields = {name: space.function(values, name) for name, values in arrays.items()}
        fields = {"lower": None, "upper": None, "pressure": self._pressure_function()} | fields
        return Solution(**fields, summary=summary, history=finest.history)

    def _idle_nodes(self, may_degenerate: bool) -> Flags | None:
        """The nodes at which u has faded into a bound, if there are any."""
        inequality, finest = self.inequality, self.outcome.finest
        if finest.status != "converged" or not self._bounds:
            return None
        operator = inequality.problem.operator
        equation = Equation(
            forces_at=lambda u: self._without_inflation(operator(u)),
            stiffness=inequality.matrices.stiffness,
            dirichlet=inequality.conditions.dirichlet,
            may_degenerate=may_degenerate,
        )
        unseen, found = UNSEEN_GAP * self.space.relief(self.u), []
        for name, bound in self._bounds.items():
            with suppress(InputError):  # the equation need not be defined all along its bound
                nodes = idle_nodes(equation, self.u, self.forces, bound, _SIGNS[name], unseen)
                found += [] if nodes is None else [nodes]
        return np.logical_or.reduce(found) if found else None

    def _pressure_function(self) -> Any:
        """On one rank, what makes it when it is first read: a loop of solves seldom reads each.

        On more, a rank that read it alone would wait for ever for the others.
        """
        space, contacts = self.space, list(self._contacts.values())
        if space.comm.size > 1 or "arrays" in self.__dict__:
            return space.function(self.arrays["pressure"], "pressure")
        geometry = space.mesh.geometry.x.copy()  # the caller may move the mesh
        return Deferred(lambda: space.function(_pressure(space, contacts, geometry), "pressure"))

    def _plain_arrays(self) -> dict[str, Reals]:
        return {"u": self.u, "contact": self.contact.astype(float)}

    def _without_inflation(self, forces: Reals) -> Reals:
        if self.inequality.problem.volume is None:
            return forces
        return forces - self.outcome.finest.pressure * self.space.integrals


def _pressure(space: Lagrange, contacts: Iterable[BoundContact], geometry: Reals) -> Reals:
    pressures = [contact.pressure(geometry) for contact in contacts]
    return sum(pressures[1:], pressures[0]) if pressures else np.zeros(space.layout.size)


@cache
def _versions() -> dict[str, str]:
    vendor, version = MPI.get_vendor()
    return {
        "fbhf-obstacle": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, version))}",
        "numpy": np.__version__,
        "numba": numba.__version__,
        "python": platform.python_version(),
    }
