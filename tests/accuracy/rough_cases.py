"""Problems whose data hide between the samples. As a script: print their figures as JSON."""

import json
import math
from pathlib import Path

import rough_data
from manufactured import solved

import obstacle
from obstacle.backend import MPI, dolfinx, ufl

CASES = Path(__file__).with_name("cases")
ONE_MESH = {"accuracy": {"bound": True}}


def figures(name, keys=None):
    solution = solved(obstacle.load(CASES / f"{name}.toml", keys))
    summary = solution.summary
    found = {key: summary[key] for key in ("status", "energy", "unknowns")} | summary["error_bound"]
    if name == "table-peak":
        found["true"] = error_under_the_peak(solution.u)
    return found


def error_under_the_peak(u):
    """The string is two straight lines up to the tip, so the error's square follows from the
    energy of u and its height there."""
    tip, height, mesh = 0.4321, 0.5, u.function_space.mesh
    x = mesh.comm.allreduce(u.function_space.tabulate_dof_coordinates()[:, 0].tolist())
    values = mesh.comm.allreduce(u.x.array.tolist())
    left = max(pair for pair in zip(x, values, strict=True) if pair[0] <= tip)
    right = min(pair for pair in zip(x, values, strict=True) if pair[0] > tip)
    at_tip = left[1] + (right[1] - left[1]) * (tip - left[0]) / (right[0] - left[0])
    square = dolfinx.fem.assemble_scalar(dolfinx.fem.form(u.dx(0) ** 2 * ufl.dx))
    force = height / tip + height / (1 - tip)
    return math.sqrt(mesh.comm.allreduce(square) + force * (height - 2 * at_tip))


def all_figures():
    found = {
        "two-layers": figures("two-layers", ONE_MESH),
        "two-layers, refined": figures("two-layers", {"accuracy.max_unknowns": 4000}),
        "table-peak": figures("table-peak", ONE_MESH),
        "table-peak, refined": figures("table-peak"),
        "strip-load": figures("strip-load"),
        "strip-load, refined": figures("strip-load", {"accuracy.target": 0.1}),
        "singular-diffusion": figures("singular-diffusion"),
        "zero-solution": figures("zero-solution"),
    }
    for seed in (1, 2, 5, 10, 17, 21, 26, 32, 36):
        found[str(seed)] = rough_data.bound_of(seed, MPI.COMM_WORLD)
    return found


if __name__ == "__main__":
    text = json.dumps(all_figures())
    if MPI.COMM_WORLD.rank == 0:
        print(text)
