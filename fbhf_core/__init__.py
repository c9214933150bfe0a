"""Operator splitting in any Hilbert space, after L. M. Briceno-Arias and D. Davis,
"Forward-Backward-Half Forward Algorithm for Solving Monotone Inclusions".

State a `PrimalDual` problem, pick a method, and call `solve`.
"""

from . import applications, checks, prox
from .anderson import Anderson
from .driver import solve
from .errors import Diverged, NotConverged, ProblemError, StepSizeError
from .methods.asymmetric import AsymmetricMetric, VariableMetric
from .methods.block_triangular import BlockTriangular
from .methods.class_t import ClassT
from .methods.condat_vu import CondatVu
from .methods.corollary import Corollary
from .methods.fbhf import FBHF, ForwardBackward, Tseng
from .methods.line_search import LineSearch
from .methods.metric import Metric
from .methods.primal_metric import PrimalMetric
from .norms import least_squares, operator_norm
from .operators import Cocoercive, LinearMap, Lipschitz, Matrix, Resolvent
from .problem import Dual, PrimalDual
from .spaces import ProductSpace, Space
from .state import Result, State
from .steps import largest_relaxation, largest_sigma, largest_step

__all__ = [
    "FBHF",
    "Anderson",
    "AsymmetricMetric",
    "BlockTriangular",
    "ClassT",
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
    "Metric",
    "NotConverged",
    "PrimalDual",
    "PrimalMetric",
    "ProblemError",
    "ProductSpace",
    "Resolvent",
    "Result",
    "Space",
    "State",
    "StepSizeError",
    "Tseng",
    "VariableMetric",
    "applications",
    "checks",
    "largest_relaxation",
    "largest_sigma",
    "largest_step",
    "least_squares",
    "operator_norm",
    "prox",
    "solve",
]
