"""Solves on mesh files. As a program, it does the jobs given in JSON and prints their results."""

import json
import sys
from pathlib import Path

import numpy as np

import obstacle
from obstacle import Boundary, Problem


def sagging(path, lower):
    """Load -1 and a constant obstacle. A closed surface is held by a reaction instead."""
    closed = "sphere" in str(path)
    boundary = [] if closed else [Boundary("all", value=0)]
    problem = Problem(Path(path), load=-1, lower=lower, reaction=float(closed), boundary=boundary)
    return obstacle.solve(problem).summary


def kinked(path, by, refine=0, degree=1):
    """The nodal error on a sample, whose exact solution is linear in x on each region."""
    soft, hard, left, right = ("soft", "hard", "left", "right") if by == "name" else (1, 2, 1, 2)
    problem = Problem(
        Path(path),
        refine=refine,
        degree=degree,
        diffusion={soft: 1, hard: 4},
        lower=0,
        boundary=[Boundary(left, value=1), Boundary(right, flux=4)],
        exact=lambda x: np.minimum(1 + 4 * x[0], 2.5 + x[0]),
    )
    return obstacle.solve(problem).summary


def tent(path):
    """The nodal error when a value is prescribed on the interior group of a sample."""
    boundary = [Boundary(["left", "right"], value=0), Boundary("seam", value=1)]
    problem = Problem(
        Path(path), refine=1, boundary=boundary, exact=lambda x: 1 - abs(2 * x[0] - 1)
    )
    return obstacle.solve(problem).summary


def run(jobs):
    return [globals()[name](*arguments) for name, *arguments in jobs]


if __name__ == "__main__":
    from obstacle.backend import MPI

    results = run(json.loads(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
