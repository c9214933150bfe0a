from pathlib import Path

import pytest
from mesh_checks import measure

from obstacle.cli import main
from obstacle.mesh.files import read_mesh

RUN = Path(__file__).parents[2] / "run.py"


def info(path, capsys):
    assert main(["info", str(path)]) == 0
    return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]


def test_info_lists_groups_untagged_boundary_and_notes(samples, capsys):
    lines = info(samples / "triangles+quadrilaterals-linear-41.msh", capsys)
    assert {
        "cells 16 triangles",
        "nodes 15 in 2D",
        "extent x from 0 to 1, y from 0 to 1",
        "area 1",
        "boundary 12 edges, length 4",
        "hard 2 8 cells, area 0.5",
        "left 1 2 edges, length 1",
        "seam 4 2 edges, length 1, interior",
        "(untagged) 8 edges, length 2",
        "split 4 quadrilaterals into 8 triangles",
    } <= set(lines)


def test_info_without_groups_says_what_to_use(samples, capsys):
    lines = info(samples / "no-groups-22.msh", capsys)
    assert 'boundary groups: none; use "all" or a condition' in lines


def test_info_speaks_once_on_two_ranks(samples, mpirun):
    good = mpirun(2, RUN, "info", samples / "interval-linear-41.msh", timeout=60)
    assert (good.returncode, good.stdout.count("4 intervals")) == (0, 1)


@pytest.mark.parametrize(
    ("name", "nodes", "size"),
    [
        ("skfem_annulus.msh", 60, None),
        ("skfem_square.msh", 109, 1),
        ("petsc_square_bin_physnames.msh", 142, 1),
        ("petsc_gmsh-3d-binary-64.msh", 131, 1),
        ("mfem_square-disc.vtk", 101, None),
        ("sfepy_abaqus_tri.inp", 34, None),
        ("petsc_square_quad.msh", 250, 0.1),
        ("skfem_quadratic_tri.msh", 262, 3.14159 / 4),
        ("petsc_gmsh-qua-8node.msh", 21 + 4, 1),  # and a centre for each cell
        ("skfem_mixedtriquad.msh", 56, None),
        ("petsc_surfacesphere_bin.msh", 200, 12.352756),
    ],
)
def test_other_projects_meshes_load(shared_meshes, capsys, name, nodes, size):
    assert any(line.startswith(f"nodes {nodes} ") for line in info(shared_meshes / name, capsys))
    if size is not None:
        assert measure(read_mesh(shared_meshes / name)) == pytest.approx(size, rel=2e-5)
