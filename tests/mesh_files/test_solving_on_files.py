import json
from pathlib import Path

import meshio
import numpy as np
import pytest
import solve_meshes
from mesh_checks import with_tags, write_exodus

import obstacle

CHECKOUT = Path(__file__).parents[2]
# The lower bound and, where an independent solve gave them, the energy and the nodes in contact.
OTHER_PROJECTS = {
    "skfem_annulus.msh": (-0.01, -3.562676393e-3, 27),
    "skfem_square.msh": (-0.04, -1.509829245e-2, 17),
    "petsc_square_bin_physnames.msh": (-0.04, -1.521883990e-2, 22),
    "petsc_gmsh-3d-binary-64.msh": (-0.03, -4.646780096e-3, 1),
    "mfem_square-disc.vtk": (-0.008, -3.013425137e-3, 33),
    "sfepy_abaqus_tri.inp": (-100, -1.958593264e5, 11),
    "petsc_square_quad.msh": (-0.001,),
    "skfem_quadratic_tri.msh": (-0.03,),
    "petsc_gmsh-qua-8node.msh": (-0.04,),
    "skfem_mixedtriquad.msh": (-0.01,),
    # The membrane lies on the bound everywhere: (1/2 u² + u) times the area.
    "petsc_surfacesphere_bin.msh": (-0.5, -0.375 * 12.352755957, 200),
}


def on_one_and_two_ranks(mpirun, jobs):
    done = mpirun(2, solve_meshes.__file__, json.dumps(jobs, default=str))
    assert done.returncode == 0, done.stderr
    return zip(solve_meshes.run(jobs), json.loads(done.stdout.splitlines()[-1]), strict=True)


def test_other_projects_meshes_give_their_answers(shared_meshes, mpirun):
    jobs = [("sagging", shared_meshes / name, row[0]) for name, row in OTHER_PROJECTS.items()]
    results = on_one_and_two_ranks(mpirun, jobs)
    for (name, (_, *answer)), (one, two) in zip(OTHER_PROJECTS.items(), results, strict=True):
        energy, contact = answer or (one["energy"], one["contact_nodes"])
        assert contact > 0, name
        for summary in (one, two):
            assert summary["energy"] == pytest.approx(energy, rel=1e-8), name
            assert summary["contact_nodes"] == contact, name


def test_groups_reach_the_solver_from_every_format_and_cell(samples, tmp_path, mpirun):
    source = with_tags(samples / "triangle-linear-22.msh")
    for name in ("a.xdmf", "a.vtu"):
        source.write(tmp_path / name)
    (_, cells), (_, tags) = source.cells, source.cell_data["gmsh:physical"]
    blocks = [("", k, "TRI3", cells.data[tags == k] + 1) for k in (1, 2)]
    ends = [("", k + 1, np.flatnonzero(source.points[:, 0] == k) + 1) for k in (0, 1)]
    write_exodus(tmp_path / "a.exo", source.points[:, :2], blocks, node_sets=ends)
    meshio.Mesh(source.points[:, :2], [cells], cell_data={"physical_region": [tags]}).write(
        tmp_path / "a.xml"
    )
    edges = sorted({tuple(sorted(np.delete(cell, k))) for cell in cells.data for k in range(3)})
    x = source.points[np.array(edges), 0].mean(axis=1)
    entries = [f'<entity index="{k}" value="{(m == 0) + 2 * (m == 1)}"/>' for k, m in enumerate(x)]
    side_file = f'<dolfin><mesh_function dim="1">{"".join(entries)}</mesh_function></dolfin>'
    (tmp_path / "a_facet_region.xml").write_text(side_file)
    jobs = [
        ("kinked", samples / "interval-linear-22.msh", "name", 1),
        ("kinked", samples / "triangles+quadrilaterals-quadratic-41b.msh", "name", 1),
        ("kinked", samples / "quadrilateral-serendipity-gmsh.inp", "name", 1),
        ("kinked", samples / "tetrahedron-linear-gmsh.mesh", "tag", 1),
        ("kinked", samples / "hexahedron-linear-gmshb.vtk", "tag", 1),
        ("kinked", samples / "hexahedra+pyramids+tetrahedra-linear-22b.msh", "name"),
        *[("kinked", tmp_path / f"a.{end}", "tag", 1) for end in ("xdmf", "vtu", "exo", "xml")],
        ("tent", samples / "triangle-linear-41.msh"),
    ]
    for job, summaries in zip(jobs, on_one_and_two_ranks(mpirun, jobs), strict=True):
        assert max(summary["error"]["max"] for summary in summaries) < 1e-6, job


@pytest.mark.parametrize(("kept", "cause"), [(None, "does not exist"), (600, "cut off")])
def test_a_bad_mesh_on_two_ranks_gives_one_message(samples, tmp_path, mpirun, kept, cause):
    if kept:
        (tmp_path / "a.msh").write_bytes((samples / "triangle-linear-41.msh").read_bytes()[:kept])
    problem = tmp_path / "problem.toml"
    problem.write_text('[mesh]\nfile = "a.msh"\n[[boundary]]\nwhere = "all"\nvalue = 0\n')
    done = mpirun(2, CHECKOUT / "run.py", "solve", problem, "-o", tmp_path / "out", timeout=120)
    assert done.returncode == 2
    (message,) = done.stderr.strip().splitlines()
    assert "a.msh" in message
    assert cause in message


def test_the_plate_rests_on_its_dome_and_on_its_floor():
    problem = obstacle.load(CHECKOUT / "meshes" / "plate.toml", {"mesh.refine": 0})
    solution = obstacle.solve(problem)
    touching = solution.u.x.array[solution.contact.x.array == 1]
    assert touching.min() == -0.3
    assert touching.max() == pytest.approx(0.3, abs=0.01)
