"""Problems: from a file, a bundled example or Python. Nothing here needs FEniCS."""

from obstacle.problem.bundled import example_names, example_text, example_title
from obstacle.problem.formula import Formula
from obstacle.problem.layout import from_dict, to_dict
from obstacle.problem.model import Accuracy, Boundary, Problem, Shape, Time
from obstacle.problem.overrides import parse_override
from obstacle.problem.reader import load
from obstacle.problem.table import Table

__all__ = [
    "Accuracy",
    "Boundary",
    "Formula",
    "Problem",
    "Shape",
    "Table",
    "Time",
    "example_names",
    "example_text",
    "example_title",
    "from_dict",
    "load",
    "parse_override",
    "to_dict",
]
