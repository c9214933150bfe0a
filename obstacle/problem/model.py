"""An obstacle problem as the solver takes it, from a file or from Python."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

# After construction, data is a float, a callable of points x with shape (3, n) (formulas and
# tables are such callables), a UFL expression or Function, or a dict from region to one of those.
type Data = Any
# After construction, a tuple of: a str ("all", a side or a group's name), an int (a tag), or a
# callable of points that returns booleans (a condition).
type Where = Any


@dataclass(frozen=True)
class Shape:
    """A built-in mesh. After construction no field that the shape uses is None."""

    shape: str
    _: KW_ONLY
    corners: Any = None  # ((x0, y0, ...), (x1, y1, ...)); not for the disk
    cells: Any = None  # one count for each axis; for the disk (rings,)
    cell: Any = None
    center: Any = None  # the disk only
    radius: Any = None  # the disk only


@dataclass(frozen=True)
class Boundary:
    """A prescribed `value` or `flux` on a part of the boundary."""

    where: Where
    _: KW_ONLY
    value: Data = None
    flux: Data = None


@dataclass(frozen=True, eq=False)
class Problem:
    """-div(diffusion grad u) + convection . grad u + reaction u = load, off the bounds."""

    mesh: Shape | Path | Any  # or the caller's own dolfinx.mesh.Mesh
    _: KW_ONLY
    refine: int = 0
    degree: int = 1
    cell_tags: Any = None  # dolfinx MeshTags of the caller's own mesh
    facet_tags: Any = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)
    load: Data = 0.0
    diffusion: Data = 1.0
    reaction: Data = 0.0
    convection: Data = None  # a tuple of Data, one per axis, or one vector-valued callable or UFL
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
