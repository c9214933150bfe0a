"""Operator splitting in any Hilbert space, after L. M. Briceno-Arias and D. Davis,
"Forward-Backward-Half Forward Algorithm for Solving Monotone Inclusions".

State a `PrimalDual` problem, pick a method, and call `solve`.
"""

from . import prox
from .anderson import Anderson
from .driver import solve
from .errors import Diverged, NotConverged, ProblemError, StepSizeError
from .methods.condat_vu import CondatVu
from .methods.corollary import Corollary
from .methods.fbhf import FBHF, ForwardBackward, Tseng
from .methods.line_search import LineSearch
from .norms import operator_norm
from .operators import Cocoercive, LinearMap, Lipschitz, Matrix, Resolvent
from .problem import Dual, PrimalDual
from .spaces import ProductSpace, Space
from .state import Result, State
from .steps import largest_relaxation, largest_sigma, largest_step

__all__ = [
    "FBHF",
    "Anderson",
    "Cocoercive",
    "CondatVu",
    "Corollary",
    "Diverged",
    "Dual",
    "ForwardBackward",
    "LineSearch",
    "LinearMap",
    "Lipschitz",
    "Matrix",
    "NotConverged",
    "PrimalDual",
    "ProblemError",
    "ProductSpace",
    "Resolvent",
    "Result",
    "Space",
    "State",
    "StepSizeError",
    "Tseng",
    "largest_relaxation",
    "largest_sigma",
    "largest_step",
    "operator_norm",
    "prox",
    "solve",
]
