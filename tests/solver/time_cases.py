"""Problems with time and with the richer terms. As a script: print their figures as JSON."""

import json
from dataclasses import replace

import obstacle
from obstacle import Boundary, Problem, Shape, Time

# The contact set x < a shrinks, and there is no error in space to speak of.
MOVING_FRONT = Problem(
    Shape("interval", cells=512),
    degree=2,
    parameters={"a": "0.5 - 0.3*t", "s": "max(x - a, 0)", "floor": "sin(3*t)", "w": "floor + s^4"},
    diffusion="1 + t",
    load="2*(3*cos(3*t) + 1.2*s^3) - 12*(1 + t)*s^2 - max(a - x, 0)^2",
    lower="floor",
    boundary=[Boundary("all", value="w")],
    time=Time(1, 20, initial="w", capacity=2),
    exact="w",
)
# Degree 2 holds it exactly.
NONLINEAR = Problem(
    Shape("rectangle", cells=4),
    degree=2,
    parameters={"w": "(1 + x + y) * exp(-t)"},
    diffusion="1 + u",
    reaction="u",
    load="-w - 2*exp(-2*t) + w^2 + 2*t*exp(-t)",
    convection=["2*t", 0],
    lower=0,
    boundary=[
        Boundary("all", value="w"),
        Boundary("right", robin="1 + t", flux="(1 + w)*exp(-t) + (1 + t)*w"),
    ],
    time=Time(1, 20, initial="w"),
    exact="w",
)
GROWING = Problem(
    Shape("rectangle", cells=12),
    refine=1,
    load="20 * sin(6*t) * (1 + x)",
    lower="previous",
    upper=0.8,
    boundary=[Boundary("left", value=0), Boundary("top", robin=3)],
    time=Time(1, 12),
    probes=[[0.3, 0.5], [1, 1]],
)


def cases():
    yield "american-put", obstacle.load("american-put", {"mesh.refine": 3, "time.steps": 20})
    yield "heston", obstacle.load("heston", {"mesh.refine": 1, "time.steps": 8})
    yield "oxygen", obstacle.load("oxygen", {"time.steps": 20})
    yield "growing", GROWING
    yield "nonlinear", replace(NONLINEAR, probes=[[0.9, 0.1]], time=Time(1, 5, initial="w"))
    yield "p", replace(GROWING, energy="p-laplace", p=3, lower=-0.1, time=Time(1, 5))
    yield "ice-sheet", obstacle.load("ice-sheet", {"mesh.refine": 2, "output.probes": [[1e5, 0]]})


def figures():
    found = {}
    for name, problem in cases():
        solution = obstacle.solve(problem)
        series = solution.series or {}
        found[name] = [solution.energy, solution.contact_force, *solution.summary["probes"]]
        found[name] += [
            x for key in ("volume", "free_boundary.0") for x in series.get(key, [])[-3:]
        ]
    return found


if __name__ == "__main__":
    text = json.dumps(figures())
    if obstacle.backend.MPI.COMM_WORLD.rank == 0:
        print(text)
