"""What the mesh tests ask of a mesh, and writers for the formats that no installed tool writes."""

from collections import Counter

import basix
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file

from obstacle.mesh.files.geometry import measures

CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


def topology(mesh):
    return basix.topology(basix.CellType[mesh.cell])


def tdim(mesh):
    return len(topology(mesh)) - 1


def measure(mesh, group=None):
    if group is not None:
        return measures(mesh, group.dim, group.entities).sum()
    return measures(mesh, tdim(mesh), np.outer(np.arange(len(mesh.cells)), [1, 0])).sum()


def find(mesh, dim, key):
    (group,) = [g for g in mesh.groups if g.dim == dim and key in (g.name, g.tag)]
    return group


def corners(mesh, group):
    """The (entity, vertex, coordinate) positions of a group."""
    local = np.array(topology(mesh)[group.dim])[group.entities[:, 1]]
    return mesh.points[mesh.cells[group.entities[:, :1], local]]


def boundary_measure(mesh):
    """Of the facets that one cell has alone: too large if neighbours do not conform."""
    pairs = [(c, k) for c in range(len(mesh.cells)) for k in range(len(topology(mesh)[-2]))]
    keys = [frozenset(mesh.cells[c, topology(mesh)[-2][k]]) for c, k in pairs]
    uses = Counter(keys)
    alone = [pair for pair, key in zip(pairs, keys, strict=True) if uses[key] == 1]
    return measures(mesh, tdim(mesh) - 1, np.array(alone).reshape(-1, 2)).sum()


def check_unit_box(mesh):
    """It fills the unit box, conformingly, with each node where Basix expects it."""
    assert mesh.points.shape[1] == tdim(mesh)
    assert np.array_equal(np.unique(mesh.cells), np.arange(len(mesh.points)))
    assert len(np.unique(mesh.points.round(5), axis=0)) == len(mesh.points)
    assert measure(mesh) == pytest.approx(1)
    assert boundary_measure(mesh) == pytest.approx(2 * tdim(mesh))
    linear, own = (
        basix.create_element(
            basix.ElementFamily.P, basix.CellType[mesh.cell], k, basix.LagrangeVariant.equispaced
        )
        for k in (1, mesh.order)
    )
    straight = linear.tabulate(0, own.points)[0, :, :, 0] @ mesh.points[mesh.cells[:, : linear.dim]]
    np.testing.assert_allclose(mesh.points[mesh.cells], straight, atol=1e-6)


def check_part(mesh, dim, key, low, high):
    """The group is all of the unit box, or of a cut through it, with low <= x <= high."""
    group = find(mesh, dim, key)
    x = corners(mesh, group)[..., 0]
    assert (x.min(), x.max()) == pytest.approx((low, high), abs=1e-6)
    assert measure(mesh, group) == pytest.approx(high - low if dim == tdim(mesh) else 1)


def check_sample(mesh, by):
    """It is a sample of made_by_gmsh.py, with its groups found `by` "name" or "tag"."""
    check_unit_box(mesh)
    dim = tdim(mesh)
    for own, name, tag, low, high in [
        (dim, "soft", 1, 0, 0.5),
        (dim, "hard", 2, 0.5, 1),
        (dim - 1, "left", 1, 0, 0),
        (dim - 1, "right", 2, 1, 1),
        (dim - 1, "seam", 4, 0.5, 0.5),
    ]:
        check_part(mesh, own, name if by == "name" else tag, low, high)


def with_tags(path, name="gmsh:physical"):
    """A sample as meshio reads it, with its tags as the only data."""
    mesh = meshio.read(path, "gmsh")
    return meshio.Mesh(mesh.points, mesh.cells, cell_data={name: mesh.cell_data["gmsh:physical"]})


def write_exodus(path, points, blocks, side_sets=(), node_sets=(), version=2):
    """Blocks are (name, id, type, nodes) and sets (name, id, arrays...), counting from 1."""
    with netcdf_file(path, "w", version=version) as file:
        file.title, file.floating_point_word_size, file.file_size = "sample", 8, 1
        file.version = file.api_version = np.float32(5.1)

        def put(name, values, kind, *dimensions):
            values = np.asarray(values, dtype=kind)
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable = file.createVariable(name, kind, dimensions)
            variable[:] = values
            return variable

        file.createDimension("time_step", None)
        file.createDimension("num_dim", len(points[0]))
        file.createDimension("num_elem", sum(len(block[3]) for block in blocks))
        for axis, values in zip("xyz", np.transpose(points), strict=False):
            put(f"coord{axis}", values, "d", "num_nodes")
        for prefix, count, sets in (
            ("eb", "num_el_blk", blocks),
            ("ss", "num_side_sets", side_sets),
            ("ns", "num_node_sets", node_sets),
        ):
            if sets:
                put(f"{prefix}_status", [1] * len(sets), "i", count)
                put(f"{prefix}_prop1", [entry[1] for entry in sets], "i", count).name = "ID"
                names = [list(entry[0].ljust(33, "\0")) for entry in sets]
                put(f"{prefix}_names", names, "c", count, "len_name")
        for k, (_, _, kind, nodes) in enumerate(blocks, 1):
            table = put(f"connect{k}", nodes, "i", f"num_el_in_blk{k}", f"num_nod_per_el{k}")
            table.elem_type = kind
        for k, (_, _, elements, sides) in enumerate(side_sets, 1):
            put(f"elem_ss{k}", elements, "i", f"num_side_ss{k}")
            put(f"side_ss{k}", sides, "i", f"num_side_ss{k}")
        for k, (_, _, nodes) in enumerate(node_sets, 1):
            put(f"node_ns{k}", nodes, "i", f"num_nod_ns{k}")
    return path


def write_msh(path, points, elements, labels=None):
    """MSH 2.2 from (Gmsh type, physical tag, nodes counted from 0), with no checks at all."""
    labels = range(1, len(points) + 1) if labels is None else labels
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(points))]
    for label, point in zip(labels, points, strict=True):
        lines.append(f"{label} " + " ".join(repr(float(x)) for x in [*point, 0, 0][:3]))
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    for k, (code, tag, nodes) in enumerate(elements, 1):
        lines.append(f"{k} {code} 2 {tag} 1 " + " ".join(str(labels[n]) for n in nodes))
    path.write_text("\n".join([*lines, "$EndElements", ""]))
    return path


def vtk_grid(path):
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkStringArray
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader

    reader = vtkUnstructuredGridReader(file_name=str(path))
    reader.Update()
    grid = reader.GetOutput()
    # What ParaView leaves in a file besides the mesh.
    grid.GetPointData().SetVectors(numpy_to_vtk(np.ones((grid.GetNumberOfPoints(), 3)), deep=True))
    grid.GetPoints().GetData().GetRange(-1)
    remarks = vtkStringArray(name="remarks")
    remarks.InsertNextValue("12 made up")
    grid.GetFieldData().AddArray(remarks)
    return grid
