"""From a `Problem` to a variational inequality, keeping what the problem before it shares."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from obstacle.backend import MPI
from obstacle.fem.conditions import assemble_conditions
from obstacle.fem.matrices import assemble_matrices
from obstacle.fem.space import Lagrange
from obstacle.mesh.build import build_domain
from obstacle.mesh.domain import Domain
from obstacle.problem.formula import Formula
from obstacle.problem.model import Problem, Shape
from obstacle.problem.table import Table
from obstacle.solver.inequality import VariationalInequality


class Assembler:
    """Pass one to a series of solves, and those on one mesh share one inequality."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[object, object, Any]] = {}

    def domain(self, problem: Problem, comm: MPI.Comm) -> Domain:
        key = problem.mesh, problem.tags, problem.refine, problem.degree
        return self._get("domain", comm, key, lambda: build_domain(problem, comm))

    def inequality(self, problem: Problem, domain: Domain) -> VariationalInequality:
        inequality = self._get(
            "inequality",
            domain,
            (),
            lambda: VariationalInequality(Lagrange(domain, problem.degree)),
        )
        space = inequality.space
        coefficients = problem.diffusion, problem.reaction, problem.convection
        key = *coefficients, problem.energy, problem.stabilisation, problem.method == "paper"
        matrices = self._get("matrices", space, key, lambda: assemble_matrices(space, problem))
        conditions = assemble_conditions(space, problem, matrices.test)
        inequality.update(matrices, conditions, problem.volume, problem.boundary_mode != "strong")
        return inequality

    def _get[T](self, name: str, owner: object, key: object, build: Callable[[], T]) -> T:
        """The `name` that was built for this very `owner` and an equal `key`, or a new one."""
        if name in self._kept:
            old_owner, old_key, value = self._kept[name]
            if old_owner is owner and _is_plain(key) and old_key == key:
                return value  # type: ignore[no-any-return]
            del self._kept[name], value
        built = build()
        self._kept[name] = owner, key if _is_plain(key) else None, built
        return built


def _is_plain(key: object) -> bool:
    """Whether equal keys mean equal data. A callable or a Function can change behind our back."""
    if isinstance(key, tuple | list):
        return all(map(_is_plain, key))
    if isinstance(key, dict):
        return all(map(_is_plain, key.values()))
    return (
        isinstance(key, int | float | str | bytes | Path | Shape | Formula | Table) or key is None
    )
