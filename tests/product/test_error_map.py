"""error.png shows the density of the error and the size of the cells, on any mesh."""

import numpy as np
import pytest
from made_up import CELLS, bent_mesh, solution_on, unit_mesh
from test_pictures import helix

from obstacle.mesh.geometry import cell_count, cell_function
from obstacle.output.functions import to_grid
from obstacle.output.pictures import renderers
from obstacle.output.pictures.error_map import error_map
from obstacle.output.pictures.geometry import Fields


def drawn(mesh, shares):
    solution = solution_on(mesh)
    solution.error = cell_function(mesh, shares * np.ones(cell_count(mesh)), "error")
    grid = to_grid(solution.fields)
    figure = error_map(grid, Fields(grid), solution.summary, renderers.plain)
    figure.draw_without_rendering()
    return figure


def test_a_fine_mesh_shows_the_mean_density_and_no_speckle():
    """The shares alternate between 1 and 7, whose root mean square is 5."""
    mesh = unit_mesh("quadrilateral", 100)
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
    is_odd = np.floor(100 * centres).sum(axis=1) % 2
    figure = drawn(mesh, 1 + 6 * is_odd)
    scales = [np.array(axes.child_axes[0].get_ylim()) for axes in figure.axes]
    assert [np.sqrt(scale.prod()) for scale in scales] == pytest.approx([500, 0.01], rel=0.1)
    assert scales[0][1] / scales[0][0] < 5


@pytest.mark.parametrize("cell", [*CELLS, "surface", "curve"])
def test_every_kind_of_mesh_is_drawn_even_without_an_error(cell):
    bent = {"surface": "triangle", "curve": "interval"}
    figure = drawn(bent_mesh(bent[cell], helix, 3) if cell in bent else unit_mesh(cell), 0.0)
    labels = {axes.get_ylabel() for panel in figure.axes for axes in (panel, *panel.child_axes)}
    assert {"density of the error estimate", "size of the cells"} <= labels
