"""Hands the finite element operators to `fbhf_core`, level by level."""

from obstacle.solver.assembly import Assembler
from obstacle.solver.run import run, solve
from obstacle.solver.variational import VariationalInequality

__all__ = ["Assembler", "VariationalInequality", "run", "solve"]
