"""Hands the finite element operators to `fbhf_core`, level by level."""

from obstacle.solver.assembly import Assembler
from obstacle.solver.run import run, solve

__all__ = ["Assembler", "run", "solve"]
