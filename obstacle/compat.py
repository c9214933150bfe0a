"""The calls that build DOLFINx's meshes through private parts, or that depend on its version.

The constructors of `dolfinx.cpp` take tables that are already distributed and in order, which is
many times faster than `dolfinx.mesh.create_mesh`. They are private, and change from release to
release. So they are used only with the release that they were written for: callers ask
`has_known_internals` first, and otherwise go through `create_mesh` below.
"""

from __future__ import annotations

import inspect
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from obstacle.backend import MPI, basix, dolfinx, ufl
from obstacle.errors import InputError

type Table = NDArray[np.int32]
type Numbers = NDArray[np.int64]

_KNOWN_RELEASE = (0, 11)
_FEW_CELLS_PER_RANK = 20  # graph partitioners can fail below this
_MESSAGE_TAG = 1202  # of the exchanges in which ranks learn who has ghosts of their entries


def _check_version() -> None:
    """Refuse a DOLFINx that lacks public functions which this package calls."""
    if _release() < _KNOWN_RELEASE:
        needed = ".".join(map(str, _KNOWN_RELEASE))
        raise InputError(
            f"DOLFINx {dolfinx.__version__} is too old: this package needs {needed} or newer "
            "(see docs/installation.md)"
        )


def has_known_internals() -> bool:
    """Whether the functions below that use `dolfinx.cpp` may be called."""
    return _release() == _KNOWN_RELEASE and "dev" not in dolfinx.__version__


def _release() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))


def create_mesh(
    comm: MPI.Comm, element: Any, cells: Numbers, points: NDArray[np.float64], ghosted: bool
) -> Any:
    """A newly partitioned mesh, with any DOLFINx. Collective.

    Each rank's `cells` number the ranks' `points` in turn, and `element` is the scalar element of
    the geometry. A `ghosted` mesh has ghost cells across the facets between ranks.
    """
    gdim, tdim = points.shape[1], len(basix.topology(element.cell_type)) - 1
    cells_per_facet = 2 if gdim == tdim else None  # surfaces may branch
    ghost_mode = dolfinx.mesh.GhostMode.shared_facet if ghosted else dolfinx.mesh.GhostMode.none
    options: dict[str, Any] = {"max_facet_to_cell_links": cells_per_facet}
    counts = comm.allgather(len(cells))
    is_tiny = sum(counts) < _FEW_CELLS_PER_RANK * comm.size
    if "ghost_mode" in inspect.signature(dolfinx.mesh.create_mesh).parameters:  # after 0.11
        options["ghost_mode"] = ghost_mode
    elif comm.size > 1 and is_tiny and not ghosted and has_known_internals():
        options["partitioner"] = _partition_in_order(counts, comm.rank)
    elif comm.size > 1:
        options["partitioner"] = dolfinx.mesh.create_cell_partitioner(ghost_mode, cells_per_facet)
    return dolfinx.mesh.create_mesh(comm, cells, _ufl_domain(element, gdim), points, **options)


def _partition_in_order(counts: list[int], rank: int) -> Any:
    """A partitioner that gives each rank a run of cells, when the ranks hold `counts` of them."""
    held = sum(counts[:rank]) + np.arange(counts[rank])

    def partition(_comm: Any, parts: int, *_cells: Any) -> Any:
        destinations = held * parts // sum(counts)
        return dolfinx.cpp.graph.AdjacencyList_int32(destinations.astype(np.int32))

    return partition


def index_map(
    comm: MPI.Comm, owned: int, ghosts: Numbers | None = None, owners: Table | None = None
) -> Any:
    """Of `owned` entries, and then `ghosts`, which the ranks `owners` own. Collective."""
    if ghosts is None:
        return dolfinx.cpp.common.IndexMap(comm, owned)
    return dolfinx.cpp.common.IndexMap(comm, owned, ghosts, owners, _MESSAGE_TAG)


def sharing_ranks(index_map: Any) -> tuple[Table, Table]:
    """The other ranks that have entry k are `ranks[starts[k] : starts[k + 1]]`. Collective."""
    sharers = index_map.index_to_dest_ranks(_MESSAGE_TAG)
    ranks, starts = sharers if isinstance(sharers, tuple) else (sharers.array, sharers.offsets)
    return ranks, starts


def mesh_from_tables(
    comm: MPI.Comm,
    element: Any,
    *,
    cell_map: Any,
    original_cells: Numbers,
    vertex_map: Any,
    cell_vertices: Table,
    node_map: Any,
    original_nodes: Numbers,
    cell_nodes: Table,
    x: NDArray[np.float64],
) -> Any:
    """A mesh with exactly these local numbers. `element` is the scalar element of its geometry."""
    cpp, cell_type = dolfinx.cpp, dolfinx.mesh.CellType[element.cell_type.name]
    connectivity = cpp.graph.AdjacencyList_int32(cell_vertices)
    topology = cpp.mesh.Topology(cell_type, vertex_map, cell_map, connectivity, original_cells)
    coordinate_map = dolfinx.fem.coordinate_element(element.basix_element)._cpp_object
    geometry = cpp.mesh.Geometry_float64(
        node_map, cell_nodes, coordinate_map, np.ascontiguousarray(x), original_nodes
    )
    mesh = cpp.mesh.Mesh_float64(comm, topology, geometry)
    return dolfinx.mesh.Mesh(mesh, _ufl_domain(element, x.shape[1]))


def space_from_table(mesh: Any, element: Any, node_map: Any, cell_nodes: Table) -> Any:
    """The space of a scalar `element` whose cells have these nodes."""
    cpp = dolfinx.cpp
    compiled = dolfinx.fem.finiteelement(mesh.topology.cell_type, element, np.float64)._cpp_object
    dof_layout = cpp.fem.create_element_dof_layout(compiled, [])
    dofmap = cpp.fem.DofMap(dof_layout, node_map, 1, cpp.graph.AdjacencyList_int32(cell_nodes), 1)
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, compiled, dofmap)
    return dolfinx.fem.FunctionSpace(mesh, element, space)


def _ufl_domain(element: Any, gdim: int) -> Any:
    return ufl.Mesh(basix.ufl.blocked_element(element, shape=(gdim,)))


_check_version()  # whatever builds or reads a mesh imports this module first
