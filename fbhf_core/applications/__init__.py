"""The paper's applications, each as one function that returns the driver's `Result`."""

from .consensus import consensus
from .constrained import minimize_constrained
from .erm import minimize_risk

__all__ = ["consensus", "minimize_constrained", "minimize_risk"]
