"""Refinement, prolongations and Galerkin matrices against SciPy and plain DOLFINx."""

import numpy as np
import pytest
import scipy.sparse as sp

from obstacle import Boundary, Problem, Shape
from obstacle.backend import MPI, dolfinx, ufl
from obstacle.fem.places import boundary_part
from obstacle.solver import Assembler

SHAPES = [
    Shape("interval", cells=31),
    Shape("rectangle", cells=[5, 3]),
    Shape("l-shape", cells=6, cell="quadrilateral"),
    Shape("box", cells=[3, 1, 1]),
    Shape("box", cells=[3, 1, 1], cell="hexahedron"),
]


def inequality_on(shape, **options):
    problem, assembler = Problem(shape, boundary=[Boundary("all", value=0)], **options), Assembler()
    return assembler.inequality(problem, assembler.domain(problem, MPI.COMM_SELF))


def to_scipy(matrix):
    size = matrix.layout.size
    rest = sp.csr_array((matrix.values, matrix.columns, matrix.starts), shape=(size, size))
    return rest + sp.diags_array(matrix.diagonal)


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.cell)
def test_a_refined_mesh_is_conforming_and_knows_its_boundary(shape):
    space = inequality_on(shape, refine=2).space
    one = dolfinx.fem.Constant(space.mesh, 1.0)
    volume, area = (
        dolfinx.fem.assemble_scalar(dolfinx.fem.form(one * d)) for d in (ufl.dx, ufl.ds)
    )
    expected = {"interval": (1, 2), "rectangle": (1, 4), "l-shape": (3, 8), "box": (1, 6)}
    assert (volume, area) == pytest.approx(expected[shape.shape])
    assert space.lumped(space.domain.exterior).sum() == pytest.approx(area)
    left = space.nodes_of(boundary_part(space.domain, "left", ""))
    assert (left == (space.x[:, 0] == shape.corners[0][0])).all()


def test_a_curved_disk_follows_the_circle():
    space = inequality_on(Shape("disk"), refine=2, degree=2).space
    assert space.integrals.sum() == pytest.approx(np.pi, rel=1e-7)
    assert np.hypot(*space.x[space.nodes_of(space.domain.exterior), :2].T) == pytest.approx(1)


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.cell)
@pytest.mark.parametrize("degree", [1, 2])
def test_prolongation_reproduces_affine_functions(shape, degree):
    inequality = inequality_on(shape, refine=2, degree=degree)
    fine = 1 + inequality.space.x @ [1.0, 2.0, 3.0]
    transfer = inequality.hierarchy.metric.multigrid.transfers[0]
    assert transfer.prolong(transfer.inject(fine)) == pytest.approx(fine)


@pytest.mark.parametrize(("cells", "refine"), [(3, 4), (41, 0)], ids=["geometric", "algebraic"])
def test_updated_coarse_matrices_equal_the_truncated_galerkin_products(cells, refine):
    inequality = inequality_on(Shape("rectangle", cells=cells), refine=refine, diffusion="1 + x")
    multigrid, x = inequality.hierarchy.metric.multigrid, inequality.space.x
    random = np.random.default_rng(2)
    for _ in range(4):
        free = np.linalg.norm(x - random.random(3) * [1, 1, 0], axis=1) > 0.3
        free &= ~inequality.problem.dirichlet
        multigrid.truncate(free)
        keep = sp.diags_array(free.astype(float))
        expected = keep @ to_scipy(multigrid.top.matrix) @ keep
        for transfer, level in zip(multigrid.transfers, multigrid.levels[1:], strict=True):
            rows = np.repeat(np.arange(len(transfer.parents)), transfer.parents.shape[1])
            P = sp.csr_array((transfer.weights.ravel(), (rows, transfer.parents.ravel())))
            expected = P.T @ expected @ P
            assert abs(to_scipy(level.matrix) - expected).max() < 1e-13 * abs(expected).max()
