"""An obstacle problem as the solver takes it, from a file or from Python."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any

from obstacle.errors import InputError
from obstacle.problem import data, values
from obstacle.problem.formula import Parameters, checked_parameters
from obstacle.problem.geometry import SHAPE_KEYS, SHAPES, bound_lengths, shape_fields
from obstacle.problem.text import as_path, as_paths
from obstacle.problem.values import FieldError, about, as_list, choice, shown, whole
from obstacle.problem.variables import with_variables

ENERGIES = ("dirichlet", "minimal-surface", "p-laplace")
SCHEMES = ("bdf2", "euler")
STABILISATIONS = ("none", "supg")
METHODS = ("fbhf", "paper", "condat-vu", "tseng")
BOUNDARY_MODES = ("multiplier", "strong")
_SHORTEST_STEP = 1e-306  # the schemes divide by a fraction of it, which must not overflow

# After construction, data is a float, a callable of points x with shape (3, n) (formulas and
# tables are such callables), a UFL expression or Function, or a dict from region to one of those.
type Data = Any
# After construction, a tuple of: a str ("all", a side or a group's name), an int (a tag), or a
# callable of points that returns booleans (a condition).
type Where = Any


@dataclass(frozen=True)
class Shape:
    """A built-in mesh. What you leave out takes the shape's default.

    Args:
        shape: "interval", "rectangle", "l-shape", "disk" or "box".
        corners: The corner with the smallest coordinates, and the opposite one. Not for the disk.
        cells: A count for each axis, or one for all. For the disk, the number of rings.
        cell: "triangle" or "quadrilateral" in 2D; "tetrahedron" or "hexahedron" in 3D.
        center: Of the disk.
        radius: Of the disk.

    Raises:
        InputError: A value does not suit the shape.
    """

    shape: str
    _: KW_ONLY
    corners: Any = None
    cells: Any = None
    cell: Any = None
    center: Any = None
    radius: Any = None

    def __post_init__(self) -> None:
        given = {key: getattr(self, key) for key in SHAPE_KEYS}
        for key, value in shape_fields(self.shape, given).items():
            object.__setattr__(self, key, value)


@dataclass(frozen=True)
class Boundary:
    """A prescribed `value` on a part of the boundary, or the conormal flux `flux` - `robin` u.

    Its formulas stay text until it is part of a `Problem`, which has their parameters.

    Args:
        where: "all", a side's or a group's name, a tag, a condition on the position, or a list.
        value: Data: u there.
        flux: Data: the outward conormal flux.
        robin: Data: the factor of u that the flux loses.

    Raises:
        InputError: It has none of the three, or a value with one of the others.
    """

    where: Where
    _: KW_ONLY
    value: Data = None
    flux: Data = None
    robin: Data = None

    def __post_init__(self) -> None:
        _convert(self, "where", data.places)
        if self.value is None and self.flux is None and self.robin is None:
            raise InputError("a boundary needs a value or a flux, or robin")
        if self.value is not None and self.flux is not None:
            raise InputError("a boundary takes a value or a flux, not both")
        if self.value is not None and self.robin is not None:
            raise InputError(
                "a boundary takes a value or robin, not both; to draw u towards a value g, "
                "set flux to robin times g"
            )


@dataclass(frozen=True)
class Time:
    """Adds `capacity` du/dt to the equation, and goes from `initial` at t = 0 to t = `end`.

    Args:
        end: The last time.
        steps: The number of equal time steps.
        initial: Data: u at t = 0.
        capacity: Data, not negative.
        scheme: "bdf2", of order two, or "euler", of order one.
        save: The most states to keep besides the first.

    Its values are checked once it is part of a `Problem`, which has the parameters.
    """

    end: Any
    steps: Any
    _: KW_ONLY
    initial: Data = 0.0
    capacity: Data = 1.0
    scheme: str = "bdf2"
    save: int = 20


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """Asks how far the answer is from the solution of the continuous problem.

    Args:
        bound: Whether to report a bound on that error, or an estimate where there is none.
        target: Refine locally until the relative bound is this small. It implies `bound`.
        max_unknowns: The most that such a mesh may have.

    Raises:
        InputError: A value is out of range.
    """

    bound: bool = True
    target: float | None = None
    max_unknowns: int = 2_000_000

    def __post_init__(self) -> None:
        _convert(self, "bound", values.truth)
        _convert(self, "target", _target)
        _convert(self, "max_unknowns", whole, 1, 10**12)
        object.__setattr__(self, "bound", self.bound or self.target is not None)


@dataclass(frozen=True, eq=False)
class Problem:
    """-div(diffusion grad u) + convection . grad u + reaction u = load, off the bounds.

    *Data* is a number, a formula, a `Table`, `{"result": folder}`, a function of points with shape
    (3, n), or a dict of those by region. On your own mesh it may be UFL too. The manual's page on
    the problem file describes each key in full.

    Args:
        mesh: A `Shape`, the path of a mesh file, or a DOLFINx mesh.
        refine: The number of uniform refinements.
        degree: 1 or 2.
        tags: Files with more groups for a mesh file.
        cell_tags: MeshTags that number the regions of your own mesh.
        facet_tags: Likewise, for its boundaries.
        parameters: Numbers and formulas by name, for use in formulas.
        load: Data.
        diffusion: Positive data, or a symmetric tensor of data.
        reaction: Data.
        convection: Data for each axis, or one vector-valued function.
        stabilisation: "none" or "supg".
        energy: "dirichlet", "minimal-surface" or "p-laplace".
        volume: The integral of u, if it is prescribed.
        lower: Data: the lower bound.
        upper: Data: the upper bound.
        on: The part of the boundary to which the bounds are confined, if they are.
        boundary: A `Boundary` for each condition. Later ones win; elsewhere the flux is zero.
        method: "fbhf", "paper", "condat-vu" or "tseng".
        boundary_mode: "multiplier" or "strong".
        tolerance: Of the solver, relative in H1; or "discretisation".
        max_steps: A solve that needs more fails.
        exact: Data: a known solution, against which the error is reported.
        name: For the summary and the pictures.
        p: The exponent of the p-Laplacian.
        regularisation: The slope under which the p-Laplacian is linear.
        time: A `Time`, for a problem that evolves.
        probes: Points at which u is reported.
        accuracy: An `Accuracy`, for an error bound or a target.
        start: Data: the first guess. It chooses among several solutions. With a `time`, it is the
            guess for the first step only.

    Raises:
        InputError: A value is wrong. The message names its key.
    """

    mesh: Shape | Path | Any  # or the caller's own dolfinx.mesh.Mesh
    _: KW_ONLY
    refine: int = 0
    degree: int = 1
    tags: Any = None  # files with more groups for a mesh file
    cell_tags: Any = None  # dolfinx MeshTags of the caller's own mesh
    facet_tags: Any = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)
    load: Data = 0.0
    diffusion: Data = 1.0
    reaction: Data = 0.0
    convection: Data = None  # a tuple of Data, one per axis, or one vector-valued callable or UFL
    stabilisation: str = "none"
    energy: str = "dirichlet"
    volume: float | None = None
    lower: Data = None
    upper: Data = None
    on: Where = None
    boundary: Sequence[Boundary] = ()
    method: str = "fbhf"
    boundary_mode: str = "multiplier"  # the file's solver.boundary
    tolerance: float | str = 1e-8
    max_steps: int = 10000
    exact: Data = None
    name: str = "problem"
    p: float | None = None
    regularisation: float | None = None
    time: Time | None = None
    probes: Any = None  # a tuple of points
    accuracy: Accuracy | None = None
    start: Data = None

    def __post_init__(self) -> None:
        _convert(self, "parameters", checked_parameters)
        _convert(self, "mesh", _mesh, self.parameters)
        # Whether the refined mesh fits in memory is for the solver to say.
        _convert(self, "refine", whole, 0, 40)
        _convert(self, "degree", whole, 1, 2)
        _convert(self, "tags", as_paths)
        if self.tags and not isinstance(self.mesh, Path):
            raise FieldError("a file of tags goes with a mesh file", ("tags",))
        for key in ("cell_tags", "facet_tags"):
            _convert(self, key, _tags, self.mesh)

        _convert(self, "time", _time, self.parameters)
        names = with_variables(self.parameters, *(["t"] if self.time else []))
        _convert(self, "load", data.coefficient, with_variables(names, "u"))
        _convert(self, "diffusion", data.diffusion, with_variables(names, "u"))
        _convert(self, "reaction", data.coefficient, with_variables(names, "u"))
        _convert(self, "convection", data.vector, names)
        _convert(self, "stabilisation", choice, STABILISATIONS)
        _convert(self, "energy", choice, ENERGIES)
        _convert(self, "p", _above, self.parameters, 1.0)
        _convert(self, "regularisation", _above, self.parameters, 0.0, True)
        _check_energy(self)
        _convert(self, "volume", data.constant, names)
        if isinstance(self.mesh, Shape) and isinstance(self.convection, tuple):
            dim, count = SHAPES[self.mesh.shape].dim, len(self.convection)
            if count != dim:
                reason = f"the {self.mesh.shape} needs {dim} component(s), not {count}"
                raise FieldError(reason, ("convection",))

        built_in = isinstance(self.mesh, Shape)
        in_bounds = with_variables(names, *(["previous"] if self.time else []))
        _convert(self, "lower", data.coefficient, in_bounds, -math.inf)
        _convert(self, "upper", data.coefficient, in_bounds, math.inf)
        _convert(self, "on", data.bound_places, self.parameters, built_in)
        _convert(self, "boundary", _boundaries, self.parameters, names, built_in)

        _convert(self, "method", choice, METHODS)
        _convert(self, "boundary_mode", choice, BOUNDARY_MODES)
        _convert(self, "tolerance", _tolerance)
        _convert(self, "max_steps", whole, 1, 10**12)
        _convert(self, "start", data.coefficient, names)
        _convert(self, "exact", data.coefficient, names)
        _convert(self, "probes", data.points, self.parameters)
        _convert(self, "accuracy", _accuracy, self.time)
        _convert(self, "name", str)


def _convert(record: object, key: str, read: Callable[..., object], *arguments: object) -> None:
    """A field whose default is None may stay so."""
    if getattr(record, key) is not None or getattr(record.__class__, key, 0) is not None:
        with about(key):
            object.__setattr__(record, key, read(getattr(record, key), *arguments))


def _mesh(mesh: object, parameters: Mapping[str, float | str]) -> object:
    if isinstance(mesh, Shape):
        return replace(mesh, **bound_lengths(vars(mesh), parameters))
    if isinstance(mesh, str | os.PathLike):
        return as_path(mesh)
    if hasattr(mesh, "topology") and hasattr(mesh, "geometry"):
        return mesh
    raise InputError(f"expected a Shape, a mesh file or a DOLFINx mesh, not {shown(mesh)}")


def _tags(tags: object, mesh: object) -> object:
    if isinstance(mesh, Shape | Path):
        raise InputError("tags go with your own DOLFINx mesh; shapes and files bring their own")
    if not (hasattr(tags, "indices") and hasattr(tags, "values")):
        raise InputError(f"expected DOLFINx MeshTags, not {shown(tags)}")
    return tags


def _boundaries(
    given: object, parameters: Parameters, names: Parameters, built_in: bool
) -> tuple[Boundary, ...]:
    entries = as_list(() if given is None else given)
    bound = []
    for index, entry in enumerate([given] if entries is None else entries):
        with about(index):
            if not isinstance(entry, Boundary):
                raise InputError(f"expected Boundary(where, value=...), not {shown(entry)}")
            copy = replace(entry)
            _convert(copy, "where", data.bound_places, parameters, built_in)
            for key in ("value", "flux", "robin"):
                _convert(copy, key, data.coefficient, names)
            bound.append(copy)
    return tuple(bound)


def _time(given: object, parameters: Parameters) -> Time:
    if not isinstance(given, Time):
        raise InputError(f"expected Time(end, steps), not {shown(given)}")
    time, names = replace(given), with_variables(parameters, "t")
    _convert(time, "end", _above, parameters, 0.0)
    _convert(time, "steps", lambda steps: whole(data.constant(steps, parameters), 1, 10**9))
    _convert(time, "initial", data.coefficient, names)
    _convert(time, "capacity", data.coefficient, names)
    _convert(time, "scheme", choice, SCHEMES)
    _convert(time, "save", whole, 0, 10**9)
    if time.end / time.steps < _SHORTEST_STEP or math.isinf(time.end * time.steps):
        size = "short" if time.end < 1 else "long"
        reason = f"{time.end:g} in {time.steps} step(s) is too {size} a time for double precision"
        raise FieldError(f"{reason}; choose another unit", ("end",))
    if isinstance(time.capacity, float) and time.capacity < 0:
        raise FieldError(f"the capacity cannot be negative, as {time.capacity:g} is", ("capacity",))
    return time


def _accuracy(given: object, time: Time | None) -> Accuracy:
    if not isinstance(given, Accuracy):
        raise InputError(
            f"expected Accuracy(bound=True) or Accuracy(target=...), not {shown(given)}"
        )
    if given.bound and time is not None:
        raise InputError(
            "there is no error bound or estimate for a problem with time; to see its error, "
            "sweep over mesh.refine and time.steps"
        )
    return given


def _target(value: object) -> float:
    is_percent = isinstance(value, str) and value.rstrip().endswith("%")
    number = values.as_number(str(value).rstrip("% \xa0") if is_percent else value)
    if number is None or not 0 < (share := number / 100 if is_percent else number) < 1:
        raise InputError(
            f"expected a share between 0 and 1, as 0.01 is for 1 %, not {shown(value)}"
        )
    return share


def _above(value: object, parameters: Parameters, least: float, or_equal: bool = False) -> float:
    number: float = data.constant(value, parameters)
    if number < least or (number == least and not or_equal):
        relation = "at least" if or_equal else "greater than"
        raise InputError(f"it must be {relation} {least:g}, not {number:g}")
    return number


def _check_energy(problem: Problem) -> None:
    if problem.energy == "p-laplace" and problem.p is None:
        raise FieldError("the p-Laplacian needs its exponent, as in p = 4", ("energy",))
    for key in ("p", "regularisation"):
        if problem.energy != "p-laplace" and getattr(problem, key) is not None:
            raise FieldError(f'{key} goes with energy = "p-laplace"', (key,))
    diffusion = problem.diffusion
    parts = diffusion.values() if isinstance(diffusion, dict) else [diffusion]
    if problem.energy != "dirichlet" and any(isinstance(part, tuple) for part in parts):
        raise FieldError(
            f"the {problem.energy} energy takes a scalar, not a tensor", ("diffusion",)
        )


def _tolerance(value: object) -> float | str:
    if word := values.match(value, ["discretisation"]):
        return word
    number = values.as_number(value)
    if number is None or not 0 < number < 1:
        raise InputError(
            f'expected a number between 0 and 1, or "discretisation", not {shown(value)}'
        )
    return number
