"""What any solve reports: its contact set and forces, its counts, and the arrays of its result."""

from __future__ import annotations

import platform
from functools import cache, cached_property
from typing import Any

import numba
import numpy as np

from obstacle import __version__
from obstacle.backend import MPI, PETSc, dolfinx
from obstacle.compiled import Reals
from obstacle.fem import contact as contacts
from obstacle.multigrid.transfer import Transfer
from obstacle.solution import Solution
from obstacle.solver.inequality import DiscreteInequality, Outcome


class Measures:
    """Of an inequality's answer. Take them before the inequality gets new data."""

    def __init__(self, inequality: DiscreteInequality, outcome: Outcome) -> None:
        self.inequality, self.outcome, self.space = inequality, outcome, inequality.space
        self._answer = answer = outcome.answer()
        self.space.layout.update(answer.u)
        self.u, self.contact = answer.u, answer.on_lower | answer.on_upper
        self.forces = answer.forces  # of the supports and the bounds
        if inequality.problem.volume is not None:
            self.forces = self.forces - outcome.finest.pressure * self.space.integrals
        self._pressure, self._measure = self._spread_forces()

    @cached_property
    def arrays(self) -> dict[str, Reals]:
        """Those of the solution file."""
        bounds = self.inequality.conditions.bounds
        arrays = {"u": self.u, "contact": self.contact.astype(float), "pressure": self._pressure}
        sides = {"lower": bounds.lower, "upper": bounds.upper}
        return arrays | {name: side for name, side in sides.items() if side is not None}

    @cached_property
    def figures(self) -> dict[str, Any]:
        space, answer, forces = self.space, self._answer, self.forces
        # Where the two bounds meet, a force is that of the one that can exert it.
        from_above = answer.on_upper & ~(answer.on_lower & (forces > 0))
        lower = space.total(forces[answer.on_lower & ~from_above])
        upper = space.total(forces[from_above])
        supports = self.inequality.conditions.supports
        return {
            "contact_nodes": round(space.total(self.contact[: space.layout.owned])),
            "contact_measure": self._measure,
            "volume": space.total(space.integrals * self.u),
            "contact_force": lower + upper,
            "contact_forces": {"lower": lower, "upper": upper},
            "reactions": {name: space.total(forces[nodes]) for name, nodes in supports.items()},
        }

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
        fields = {name: space.function(values, name) for name, values in self.arrays.items()}
        absent = {"lower": None, "upper": None}
        return Solution(**absent | fields, summary=summary, history=finest.history)

    def _spread_forces(self) -> tuple[Reals, float]:
        """The contact forces per unit measure, and the measure of the contact set."""
        inequality, space, contact = self.inequality, self.space, self.contact
        conditions, stiffness = inequality.conditions, inequality.matrices.stiffness
        forces, weights = self.forces * contact, contacts.contact_weights(space, conditions)
        if space.degree == 1:
            return contacts.density(forces, weights), space.total(weights * contact)
        to_linear = inequality.hierarchy.metric.multigrid.transfers[0]
        if not inequality.hierarchy.meshes:
            embedding = space.prolongations[0]
            to_linear = Transfer(stiffness, embedding, embedding.coarse_ranges)
        region = contacts.with_enclosed_vertices(contact, stiffness, to_linear)
        region &= ~conditions.dirichlet
        pressure = contacts.quadratic_pressure(space, conditions, forces, to_linear)
        return pressure * region, space.total(weights * region)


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
