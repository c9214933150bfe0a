"""Releases of DOLFINx other than the one whose internals are known."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
import without_internals

import obstacle
from obstacle import compat
from obstacle.backend import MPI, basix, dolfinx


@pytest.mark.parametrize("ranks", [1, 2])
def test_public_functions_give_the_same_answers(mpirun, ranks):
    done = mpirun(ranks, "-m", "mpi4py", without_internals.__file__)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("version", "known"),
    [("0.11.0.post0", True), ("0.11.2", True), ("0.11.0.dev0", False), ("1.0.0", False)],
)
def test_internals_are_used_with_one_release_only(monkeypatch, version, known):
    monkeypatch.setattr(dolfinx, "__version__", version)
    assert compat.has_known_internals() == known


@pytest.mark.parametrize("version", ["0.9.0", "0.10.0.post5"])
def test_an_old_release_is_refused_by_name(monkeypatch, version):
    monkeypatch.setattr(dolfinx, "__version__", version)
    with pytest.raises(obstacle.InputError, match=f"DOLFINx {version} is too old.*0.11"):
        runpy.run_path(compat.__file__)


def test_sharing_ranks_may_come_as_a_tuple():
    ranks, starts = np.array([1, 2]), np.array([0, 0, 2])
    for answer in ((ranks, starts), SimpleNamespace(array=ranks, offsets=starts)):
        index_map = SimpleNamespace(index_to_dest_ranks=lambda _tag, answer=answer: answer)
        assert [list(part) for part in compat.sharing_ranks(index_map)] == [[1, 2], [0, 0, 2]]


def test_the_ghost_mode_goes_to_a_create_mesh_that_takes_it(monkeypatch):
    def create_mesh(comm, cells, e, x, partitioner=None, ghost_mode=0, max_facet_to_cell_links=2):
        return partitioner, ghost_mode, max_facet_to_cell_links

    monkeypatch.setattr(dolfinx.mesh, "create_mesh", create_mesh)
    element = basix.ufl.element("P", "interval", 1)
    passed = compat.create_mesh(MPI.COMM_SELF, element, [[0, 1]], np.eye(2), ghosted=True)
    assert passed == (None, dolfinx.mesh.GhostMode.shared_facet, None)
