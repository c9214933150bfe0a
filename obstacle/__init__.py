"""Obstacle problems on DOLFINx, solved by forward-backward-half forward splitting.

    solution = obstacle.solve(obstacle.load("ball"))

Only the names in `__all__` are public. Each is imported on first use, so that reading a problem
or asking for help does not start MPI or load FEniCS.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from obstacle import mpich as _mpich
from obstacle.errors import InputError, NotConvergedError

if TYPE_CHECKING:
    from obstacle.problem import Accuracy, Boundary, Problem, Shape, Table, Time, load
    from obstacle.solution import Solution, read
    from obstacle.solver import VariationalInequality, solve
    from obstacle.sweeps import sweep

__version__ = "0.2.0"

_mpich.prepare()  # now, because the caller may start MPI next, by importing DOLFINx

__all__ = [
    "Accuracy",
    "Boundary",
    "InputError",
    "NotConvergedError",
    "Problem",
    "Shape",
    "Solution",
    "Table",
    "Time",
    "VariationalInequality",
    "load",
    "read",
    "solve",
    "sweep",
]

_MODULES = {
    "Accuracy": "problem",
    "Boundary": "problem",
    "Problem": "problem",
    "Shape": "problem",
    "Solution": "solution",
    "Table": "problem",
    "Time": "problem",
    "VariationalInequality": "solver",
    "load": "problem",
    "read": "solution",
    "solve": "solver",
    "sweep": "sweeps",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'obstacle' has no attribute {name!r}")
    return getattr(import_module(f"obstacle.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
