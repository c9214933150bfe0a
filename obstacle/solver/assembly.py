"""From a `Problem` to a variational inequality, keeping what the problem before it shares."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from obstacle.backend import MPI
from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.fem.boundary import Places, find_places
from obstacle.fem.conditions import BodyLoad, Conditions, assemble_conditions
from obstacle.fem.diffusion import Diffusion
from obstacle.fem.energy import Law
from obstacle.fem.matrices import Matrices, assemble_matrices, sampled_capacity
from obstacle.fem.quasilinear import depends_on_u, quasilinear_matrices
from obstacle.fem.sampling import Field
from obstacle.fem.slopes import REGULARISATION, typical_slope
from obstacle.fem.space import Lagrange
from obstacle.mesh.build import build_domain
from obstacle.mesh.domain import Domain
from obstacle.multigrid.matrix import SparseMatrix
from obstacle.problem.formula import Formula
from obstacle.problem.model import Problem, Shape
from obstacle.problem.table import Table
from obstacle.problem.variables import substituted, variables
from obstacle.solver.inequality import DiscreteInequality

_GREATEST_HEIGHT = 1e150  # norms sum the squares of heights
_GREATEST_EXPONENT = 290  # of ten, in a p-Laplacian's energy; doubles end at 308


@dataclass(frozen=True)
class TimeStep:
    """The time derivative of the new state u is `inertia` u - `history`."""

    time: float
    inertia: float
    history: Reals
    previous: Reals


class Assembler:
    """Pass one to a series of solves, and those on one mesh share one inequality.

    The attributes describe the problem that was last assembled.
    """

    places: Places
    law: Law | None
    capacity: SparseMatrix  # with a time step: the matrix of its term

    def __init__(self) -> None:
        self._kept: dict[str, tuple[object, object, Any]] = {}
        self._is_first_step = True

    def domain(self, problem: Problem, comm: MPI.Comm) -> Domain:
        """Each run begins here. Between two runs, a callable or a Function may have changed."""
        self._kept = {name: kept for name, kept in self._kept.items() if _is_plain(kept[1])}
        self._is_first_step = True
        key = problem.mesh, problem.tags, problem.refine, problem.degree
        return self._get("domain", comm, key, lambda: build_domain(problem, comm))

    def space(self, problem: Problem, domain: Domain) -> Lagrange:
        return self._get("space", domain, (), lambda: Lagrange(domain, problem.degree))

    def inequality(
        self,
        problem: Problem,
        domain: Domain,
        step: TimeStep | None = None,
        has_guess: bool = False,
    ) -> DiscreteInequality:
        """For a problem without t, or one time step of it.

        The problem's start serves the first solve of a run. A later one `has_guess` from an
        earlier mesh, or follows a time step.
        """
        space = self.space(problem, domain)
        wheres = [(entry.where, entry.value is None) for entry in problem.boundary], problem.on
        self.places = self._get("places", space, wheres, lambda: find_places(space, problem))
        conditions = self._conditions(space, problem, step)
        if step is not None:
            self._check_inertia(space, problem, step)
        matrices = self._matrices(space, problem, conditions, step)
        load = conditions.load
        if not depends_on_u(problem.load):
            load = load + self._load(space, matrices.test, problem.load)
        if step is not None:
            load = load + self._capacity(space, problem, matrices.test) @ step.history
        inequality = self._get("inequality", space, (), lambda: DiscreteInequality(space))
        has_multiplier = problem.boundary_mode != "strong"
        is_first, self._is_first_step = not has_guess and self._is_first_step, step is None
        start = _given_start(space, problem) if is_first else None
        conditions = replace(conditions, load=load)
        inequality.update(matrices, conditions, problem.volume, has_multiplier, start)
        return inequality

    def _check_inertia(self, space: Lagrange, problem: Problem, step: TimeStep) -> None:
        assert problem.time is not None
        _check_height(space, step.previous, "u")
        capacity = self._get(
            "greatest capacity",
            space,
            problem.time.capacity,
            lambda: space.largest(sampled_capacity(space, problem)),
        )
        measure = max(space.length, 1.0) ** space.mesh.topology.dim
        rate = max(step.inertia, space.largest(np.abs(step.history)))
        if not math.isfinite(rate * capacity * measure):
            raise InputError(
                "the capacity times u over the time step is too large for double precision; "
                "choose other units"
            )

    def _conditions(self, space: Lagrange, problem: Problem, step: TimeStep | None) -> Conditions:
        key = (
            [(entry.value, entry.flux) for entry in problem.boundary],
            problem.lower,
            problem.upper,
        )
        if "previous" in variables((problem.lower, problem.upper)):
            self._kept.pop("conditions", None)
        arguments = space, problem, self.places, None if step is None else step.previous
        return self._get("conditions", self.places, key, lambda: assemble_conditions(*arguments))

    def _matrices(
        self, space: Lagrange, problem: Problem, conditions: Conditions, step: TimeStep | None
    ) -> Matrices:
        """Coefficients that use u are sized up at the flat membrane or the previous state. Only
        where they are undefined there does the start matter, since it must not change the equation.
        """

        def usual() -> Reals:
            if step is None:
                return conditions.flat_membrane(space)
            return conditions.admissible(step.previous)

        try:
            return self._matrices_at(space, problem, conditions, step, usual)
        except InputError:
            if (given := _given_start(space, problem)) is None:
                raise
        admissible = conditions.admissible(given)
        return self._matrices_at(space, problem, conditions, step, lambda: admissible)

    def _matrices_at(
        self,
        space: Lagrange,
        problem: Problem,
        conditions: Conditions,
        step: TimeStep | None,
        start: Callable[[], Reals],
    ) -> Matrices:
        self.law = None if problem.energy == "dirichlet" else Law()
        if problem.energy == "p-laplace":
            self.law = self._p_law(space, problem, conditions, start())
        inertia = 0.0 if step is None else step.inertia
        robins = [entry.robin for entry in problem.boundary]
        data = problem.diffusion, problem.reaction, problem.convection
        key = [
            *(*data, self.law, problem.stabilisation, problem.method == "paper"),
            *(inertia, problem.time and problem.time.capacity),
            problem.load if depends_on_u(problem.load) else None,
        ]
        if any(robin is not None for robin in robins):
            key += [robins, [entry.where for entry in problem.boundary]]
        arguments = space, problem, self.places, self.law, inertia
        if not depends_on_u(*data, problem.load):
            return self._get("matrices", space, key, lambda: assemble_matrices(*arguments))
        return self._get(
            "matrices",
            space,
            [*key, _ONE_RUN],
            lambda: quasilinear_matrices(*arguments, start(), conditions.bounds),
        )

    def _p_law(
        self, space: Lagrange, problem: Problem, conditions: Conditions, start: Reals
    ) -> Law:
        assert problem.p is not None
        heights = space.at_points(start) if depends_on_u(problem.diffusion) else None
        mean = self._get(
            "mean diffusion",
            space,
            (problem.diffusion, None if heights is None else _ONE_RUN),
            lambda: space.mean(Diffusion.sampled(space, problem.diffusion, heights).least),
        )
        density = substituted(problem.load, u=space.largest(start))
        loaded = replace(conditions, load=conditions.load + self._load(space, space.test, density))
        slope = typical_slope(space, loaded, start, mean or 1.0, problem.p)
        if abs(problem.p * math.log10(slope)) > _GREATEST_EXPONENT:
            raise InputError(
                f"the data suggest slopes of about {slope:g}, whose power p = {problem.p:g} is "
                "beyond double precision. Choose units in which the slopes are near 1"
            )
        given = problem.regularisation
        return Law(problem.p, REGULARISATION * slope if given is None else float(given), slope)

    def _load(self, space: Lagrange, test: Any, density: Any) -> Reals:
        integrate = self._get("load form", test, (), lambda: BodyLoad(space, test))
        return self._get("load", integrate, density, lambda: integrate(density))

    def _capacity(self, space: Lagrange, problem: Problem, test: Any) -> SparseMatrix:
        def assemble() -> SparseMatrix:
            capacity = space.coefficient(sampled_capacity(space, problem))
            return space.matrices({"": [capacity * space.trial * test * space.dx]}, prune=False)[""]

        assert problem.time is not None
        self.capacity = self._get("capacity", test, problem.time.capacity, assemble)
        return self.capacity

    def _get[T](self, name: str, owner: object, key: object, build: Callable[[], T]) -> T:
        """The `name` that was built for this very `owner` and an equal `key`, or a new one."""
        if name in self._kept:
            old_owner, old_key, value = self._kept[name]
            if old_owner is owner and _is_same(old_key, key):
                return value  # type: ignore[no-any-return]
            del self._kept[name], value
        built = build()
        self._kept[name] = owner, key, built
        return built


_ONE_RUN = object()  # in the key of what depends on a run's start


def _given_start(space: Lagrange, problem: Problem) -> Reals | None:
    if problem.start is None:
        return None
    start = space.nodal(Field("the start", problem.start))
    _check_height(space, start, "the start")
    return start


def _check_height(space: Lagrange, u: Reals, name: str) -> None:
    if (height := space.largest(np.abs(u))) > _GREATEST_HEIGHT:
        raise InputError(
            f"{name} reaches {height:.3g}, whose square is too large for double precision; "
            "choose other units"
        )


def _is_same(a: object, b: object) -> bool:
    """Python objects are compared by identity: UFL gives == another meaning."""
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(map(_is_same, a, b))
    if isinstance(a, dict) and isinstance(b, dict):
        return _is_same(list(a.items()), list(b.items()))
    return a is b or (_is_plain(a) and _is_plain(b) and a == b)


def _is_plain(key: object) -> bool:
    """Whether equal keys mean equal data. A callable or a Function can change behind our back."""
    if isinstance(key, tuple | list):
        return all(map(_is_plain, key))
    if isinstance(key, dict):
        return all(map(_is_plain, key.values()))
    plain = int | float | str | bytes | Path | Shape | Formula | Table | Law
    return isinstance(key, plain) or key is None
