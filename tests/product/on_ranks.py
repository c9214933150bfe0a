"""Run under mpirun by test_solution_files: write, read and evaluate on several ranks."""

import sys
from pathlib import Path

import numpy as np
import pytest
from made_up import CELLS, bent_mesh, height, solution_on, unit_mesh

import obstacle
from obstacle.backend import MPI

folder, comm = Path(sys.argv[1]), MPI.COMM_WORLD


def check(solution, degree):
    V = solution.u.function_space
    x = V.tabulate_dof_coordinates().T
    np.testing.assert_allclose(solution.u.x.array, height(x, degree), atol=1e-12)
    points = np.zeros((40, 3))
    points[:, : V.mesh.geometry.dim] = np.random.default_rng(0).random((40, V.mesh.geometry.dim))
    np.testing.assert_allclose(solution.evaluate(points), height(points.T, degree), atol=1e-12)


for cell in CELLS:
    for degree in (1, 2):
        solution_on(unit_mesh(cell), degree).write(folder / f"{cell}{degree}")
check(obstacle.read(folder / "hexahedron2"), 2)
check(obstacle.read(folder / "serial"), 2)

tiny = solution_on(unit_mesh("triangle", 1))  # a rank has no cells
check(tiny, 1)
tiny.write(folder / "two-cells")
check(obstacle.read(folder / "two-cells"), 1)

curved = bent_mesh("quadrilateral", lambda x: [x[0], x[1] + x[0] * (1 - x[0]) * x[1], x[2]], 2)
solution_on(curved).write(folder / "curved")

# Each of these has to fail on every rank, or the job would hang.
with pytest.raises(obstacle.InputError, match="outside"):
    tiny.evaluate([2, 2])
with pytest.raises(obstacle.InputError, match="same points"):
    tiny.evaluate([0.1 * comm.rank, 0.5])
with pytest.raises(obstacle.InputError, match="no results"):
    obstacle.read(folder / "nothing")
with pytest.raises(obstacle.InputError, match="not a folder"):
    tiny.write(folder / "serial" / "summary.json")
