"""The mesh and the scales against which the data of one answer are enclosed."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from obstacle.compiled import IndexTable, Reals, RealTable, kernel
from obstacle.estimation.enclosure.boxes import Boxes
from obstacle.estimation.enclosure.data import EnclosedData
from obstacle.estimation.solved import Solved
from obstacle.estimation.subdivision import Simplices
from obstacle.fem.sampling import Field
from obstacle.mesh.geometry import cell_count

# Doubt about the data may cost about this share of the error of a smooth solution. The tolerances
# that follow from it decide only how sharp the bound is, and never whether it is true.
_SHARE = 0.05


class Setting:
    """For a mesh of simplices. Making it is collective, as is the first use of a property."""

    def __init__(self, solved: Solved) -> None:
        self.space = space = solved.space
        self.u = u = solved.u
        topology = space.mesh.topology
        self.relief = space.relief(u)
        self.height = space.largest(np.abs(u)) or 1.0
        # Heights that differ by `rounding` are equal. A jump has to exceed `noise` to count.
        self.rounding = 1e-13 * space.largest(np.abs(u))
        self.noise = 1e-9 * self.relief + self.rounding
        self.measure = space.total(space.weights)
        self.energy = abs(space.total(u * (solved.stiffness @ u)))
        count = topology.index_map(topology.dim).size_global
        self.tolerance = _SHARE / count ** (1 / topology.dim)  # relative

    @property
    def load_tolerance(self) -> float:
        """A share of the load that would give u its energy."""
        return self.tolerance * self.energy / ((self.relief or self.height) * self.measure)

    @cached_property
    def cells(self) -> Simplices:
        cells = np.arange(cell_count(self.space.mesh), dtype=np.int32)
        return self.simplices(cells, tuple(range(self.space.mesh.topology.dim + 1)))

    def simplices(self, cells: Any, entity: tuple[int, ...]) -> Simplices:
        """With their own lengths, areas or volumes for measures."""
        simplices = Simplices(self.space, cells, entity, np.empty(len(cells)))
        vertices = np.require(simplices.vertices(slice(None)), requirements=["C", "W"]).view(
            np.uint32
        )
        _measures(np.require(self.space.x, requirements=["C", "W"]), vertices, simplices.measures)
        return simplices

    def enclosed(self, field: Field, is_pointwise: bool) -> EnclosedData:
        return EnclosedData(field, self.space.domain, is_pointwise, self._boxes)

    @cached_property
    def _boxes(self) -> Boxes | None:
        return Boxes.around(self.space)


@kernel
def _measures(x: RealTable, vertices: IndexTable, measures: Reals) -> None:
    dimension = vertices.shape[1] - 1
    for k in range(len(vertices)):
        origin, first = x[vertices[k, 0]], x[vertices[k, min(dimension, 1)]]
        second, third = x[vertices[k, min(dimension, 2)]], x[vertices[k, dimension]]
        a = first[0] - origin[0], first[1] - origin[1], first[2] - origin[2]
        b = second[0] - origin[0], second[1] - origin[1], second[2] - origin[2]
        c = third[0] - origin[0], third[1] - origin[1], third[2] - origin[2]
        normal = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
        if dimension == 3:
            measures[k] = abs(normal[0] * c[0] + normal[1] * c[1] + normal[2] * c[2]) / 6
        elif dimension == 2:
            measures[k] = math.sqrt(normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2) / 2
        else:
            measures[k] = math.sqrt(a[0] ** 2 + a[1] ** 2 + a[2] ** 2) if dimension else 1.0
