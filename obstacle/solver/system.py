"""A problem assembled on its finest mesh, and what successive problems can share of that."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from obstacle.backend import MPI
from obstacle.compiled import Reals
from obstacle.fem.conditions import Conditions, assemble_conditions
from obstacle.fem.energy import AreaExcess, Quadratic
from obstacle.fem.operators import Operators, assemble_operators
from obstacle.fem.sampling import Field
from obstacle.fem.solvability import check_held, check_volume, loose_parts
from obstacle.fem.space import Lagrange
from obstacle.mesh.build import build_domain
from obstacle.mesh.domain import Domain
from obstacle.problem.formula import Formula
from obstacle.problem.model import Problem, Shape
from obstacle.problem.table import Table


@dataclass
class Reuse:
    """What one solve leaves for the next: pass the same object to a series of them."""

    _kept: dict[str, tuple[Any, Any]] = field(default_factory=dict)
    answer: tuple[Lagrange, Reals] | None = None

    def get[T](self, name: str, owner: object, key: object, build: Callable[[], T]) -> T:
        """The `name` that was built for this very `owner` and an equal `key`, or a new one."""
        if name in self._kept:
            (old_owner, old_key), value = self._kept.pop(name)
            if old_owner is owner and _is_plain(key) and old_key == key:
                self._kept[name] = (owner, key), value
                return value  # type: ignore[no-any-return]
            del value
        built = build()
        self._kept[name] = (owner, key if _is_plain(key) else None), built
        return built


@dataclass(frozen=True)
class System:
    problem: Problem
    space: Lagrange
    operators: Operators
    conditions: Conditions
    quadratic: Quadratic  # the symmetric part of the equation, with the load
    excess: AreaExcess | None
    mass: Reals  # lumped, and scaled so that u itself counts as much as its gradient
    loose: bool  # whether some part of the mesh is held by the bounds alone
    exact: Reals | None  # at the nodes

    def forces(self, u: Reals) -> Reals:
        """The equation's residual: at a solution, the forces of the supports and constraints."""
        forces = self.quadratic.gradient(u)
        if self.excess is not None:
            forces += self.excess.gradient(u)
        if self.operators.skew is not None:
            forces += self.operators.skew @ u
        return forces


def domain_of(problem: Problem, comm: MPI.Comm, reuse: Reuse) -> Domain:
    key = problem.mesh, problem.refine, problem.degree
    return reuse.get("domain", comm, key, lambda: build_domain(problem, comm))


def assemble(problem: Problem, domain: Domain, reuse: Reuse) -> System:
    space = reuse.get("space", domain, problem.degree, lambda: Lagrange(domain, problem.degree))
    conditions = assemble_conditions(space, problem)
    key = problem.diffusion, problem.reaction, problem.convection, problem.method == "paper"
    operators = reuse.get("operators", space, key, lambda: assemble_operators(space, problem))

    loose = loose_parts(space, operators, conditions.dirichlet)
    if problem.volume is not None:
        check_volume(space, conditions, problem.volume)
    elif loose is not None:
        check_held(space, conditions, loose)

    matrix, row_sums = operators.stiffness, operators.absorption
    if operators.remainder is not None:
        matrix, row_sums = matrix + operators.remainder, row_sums + operators.remainder.row_sums()
    return System(
        problem,
        space,
        operators,
        conditions,
        Quadratic(matrix, row_sums, conditions.load),
        AreaExcess(space, operators) if problem.energy == "minimal-surface" else None,
        operators.least_diffusion / domain.length**2 * space.weights,
        loose is not None,
        None if problem.exact is None else space.nodal(Field("the exact solution", problem.exact)),
    )


def _is_plain(key: object) -> bool:
    """Whether equal keys mean equal data. A callable or a Function can change behind our back."""
    if isinstance(key, tuple | list):
        return all(map(_is_plain, key))
    if isinstance(key, dict):
        return all(map(_is_plain, key.values()))
    return (
        isinstance(key, int | float | str | bytes | Path | Shape | Formula | Table) or key is None
    )
