"""Hands the finite element operators to `fbhf_core`, level by level."""

from obstacle.solver.run import Reuse, run, solve

__all__ = ["Reuse", "run", "solve"]
