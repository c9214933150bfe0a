"""The direct solve on rings of triangles, against conjugate gradients that run to the end."""

import numpy as np
import pytest
from scipy.spatial import Delaunay

from obstacle.estimation import patches
from obstacle.mesh.ordering import seats_of


@pytest.mark.parametrize(("seed", "height"), [(0, 1.0), (1, 1.0), (2, 0.05)])
def test_rings_give_the_best_balanced_flows(monkeypatch, seed, height):
    rng = np.random.default_rng(seed)
    points = np.vstack([rng.uniform(0.1, 0.9, (20, 2)), [[0, 0], [1, 0], [0, 1], [1, 1]]])
    cells = rng.permuted(Delaunay(points).simplices, axis=1).astype(np.uint32, order="C")
    corners = points[cells] * [1, height]
    edges = corners[:, [1, 2, 2]] - corners[:, [0, 0, 1]]
    areas = np.abs(np.linalg.det(edges[:, :2])) / 2
    lengths = np.ascontiguousarray((edges**2).sum(axis=2) / areas[:, None])
    outflows, sources = rng.normal(size=(2, len(cells), 3))
    # Around each vertex, the sources have to add up to what flows out.
    lack = np.bincount(cells.ravel(), (outflows.sum(axis=1)[:, None] - outflows - sources).ravel())
    sources += (lack / np.bincount(cells.ravel()))[cells]

    # A few cells have values or flows on their facets, and the rings through those must notice.
    is_open, slots = np.zeros((2, len(cells)), np.uint32)
    is_open[:3], slots[3:5] = [1, 2, 4], 1
    given = np.vstack([np.zeros(27), rng.normal(size=27) * (np.arange(27) < 9)])

    def flows():
        found, tables = np.zeros((len(cells), 9)), (lengths, outflows, sources, is_open, slots)
        in_python = patches.equilibration(2).__wrapped__  # which sees the changed globals
        assert in_python(cells, *seats_of(cells, 20), *tables, given, found) == 0
        return found

    patches.equilibration(2)  # compiled, and cached, before anything is changed
    for name, piece in vars(patches).items():
        if hasattr(piece, "py_func") and name != "edge_number":
            monkeypatch.setattr(patches, name, piece.py_func)  # spares compiling it
    monkeypatch.setattr(patches, "_GAIN", 1e-28)
    direct = flows()
    monkeypatch.setattr(patches, "find_ring", lambda *_: False)
    np.testing.assert_allclose(direct, flows(), atol=1e-7)
