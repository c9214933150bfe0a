"""Files as meshio, VTK, Gmsh and DOLFINx write them."""

from itertools import combinations, product

import meshio
import numpy as np
import pytest
from made_by_gmsh import KINDS, can_write
from mesh_checks import (
    CUBE,
    check_part,
    check_sample,
    check_unit_box,
    vtk_grid,
    with_tags,
)

from obstacle import InputError
from obstacle.mesh.files import read_mesh

pytestmark = pytest.mark.usefixtures("in_this_process")


@pytest.mark.parametrize(
    ("kind", "order", "name"),
    [
        case
        for case in product(
            KINDS,
            ["linear", "quadratic", "serendipity"],
            ["gmsh.vtk", "gmshb.vtk", "gmsh.inp", "gmsh.mesh"],
        )
        if can_write(*case)
    ],
)
def test_as_gmsh_exports_them(samples, kind, order, name):
    mesh = read_mesh(samples / f"{kind}-{order}-{name}")
    check_sample(mesh, "name" if name.endswith("inp") else "tag")


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("xdmf", {}),
        ("xdmf", {"data_format": "XML"}),
        ("xdmf", {"data_format": "Binary"}),
        ("vtu", {}),
        ("vtu", {"compression": "lzma", "header_type": "UInt64"}),
        ("vtu", {"compression": None}),
        ("vtu", {"binary": False}),
        ("vtk", {}),
        ("vtk", {"binary": False}),
        ("vtk", {"file_format": "vtk42"}),
        ("mesh", {}),
        ("meshb", {}),
    ],
)
def test_as_meshio_writes_them(samples, tmp_path, suffix, options):
    cases = ["triangle-linear", "triangles+quadrilaterals-linear", "hexahedra+prisms-linear"]
    if not suffix.startswith("mesh"):
        cases += ["interval-quadratic", "tetrahedron-quadratic", "hexahedron-serendipity"]
    for case in cases:
        path = tmp_path / f"{case}.{suffix}"
        with_tags(samples / f"{case}-22.msh").write(path, **options)
        check_sample(read_mesh(path), "tag")


def test_two_arrays_of_tags_are_kept_apart(tmp_path):
    data = {"batch": [[7, 8]], "material": [[8, 9]], "stress": [[1.0, 2.0]]}
    meshio.Mesh(CUBE[:4], {"triangle": [[0, 1, 2], [0, 2, 3]]}, cell_data=data).write(
        tmp_path / "a.vtu"
    )
    groups = {
        g.name or g.tag: g.entities[:, 0].tolist() for g in read_mesh(tmp_path / "a.vtu").groups
    }
    assert groups == {8: [0], 9: [1], "batch:7": [0], "batch:8": [1]}


@pytest.mark.parametrize("mode", [0, 1, 2], ids=["ascii", "binary", "appended"])
@pytest.mark.parametrize("compressor", [0, 1, 3], ids=["plain", "zlib", "lzma"])
def test_as_vtk_writes_xml(samples, tmp_path, mode, compressor):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    writer = vtkXMLUnstructuredGridWriter(file_name=str(tmp_path / "a.vtu"), data_mode=mode)
    writer.SetInputData(vtk_grid(samples / "hexahedron-quadratic-gmsh.vtk"))
    writer.SetCompressorType(compressor)
    writer.SetBlockSize(256)
    for flag in (0, 1):
        writer.SetEncodeAppendedData(flag)
        writer.SetByteOrder(flag)
        writer.Write()
        check_sample(read_mesh(tmp_path / "a.vtu"), "tag")


@pytest.mark.parametrize("file_type", [1, 2], ids=["ascii", "binary"])
@pytest.mark.parametrize("version", [42, 51])
def test_as_vtk_writes_legacy_files(samples, tmp_path, file_type, version):
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter

    writer = vtkUnstructuredGridWriter(file_name=str(tmp_path / "a.vtk"), file_type=file_type)
    writer.SetFileVersion(version)
    writer.SetInputData(vtk_grid(samples / "tetrahedron-linear-gmsh.vtk"))
    writer.Write()
    check_sample(read_mesh(tmp_path / "a.vtk"), "tag")


def test_polygonal_data_pixels_and_voxels(tmp_path):
    import pyvista

    plane = pyvista.Plane(center=(0.5, 0.5, 0), i_resolution=4, j_resolution=2)
    for name, data in {
        "plane.vtp": plane,
        "plane.vtk": plane,
        "strips.vtp": plane.triangulate().strip(),
        "pixels.vtu": pyvista.UnstructuredGrid([4, 0, 1, 3, 2], [8], np.array(CUBE, float)),
        "voxels.vtu": pyvista.UnstructuredGrid(
            [8, 0, 1, 3, 2, 4, 5, 7, 6], [11], np.array(CUBE, float)
        ),
    }.items():
        data.save(tmp_path / name)
        check_unit_box(read_mesh(tmp_path / name))
    pyvista.Polygon(n_sides=5).save(tmp_path / "pentagon.vtp")
    with pytest.raises(InputError, match="polygons of 5 corners"):
        read_mesh(tmp_path / "pentagon.vtp")


def test_pieces_are_joined(tmp_path):
    for k, corners_used in enumerate(([0, 1, 2], [0, 2, 3])):
        points = np.array(CUBE, float)[corners_used]
        meshio.Mesh(points, {"triangle": [[0, 1, 2]]}).write(tmp_path / f"{k}.vtu")
    (tmp_path / "all.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="0.vtu"/>'
        '<Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    check_unit_box(read_mesh(tmp_path / "all.pvtu"))


@pytest.mark.parametrize("order", ["linear", "quadratic"])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_as_dolfinx_writes_them(samples, tmp_path, cell, order):
    from obstacle.backend import MPI, basix, dolfinx, ufl

    data, dim = read_mesh(samples / f"{cell}-{order}-41.msh"), KINDS[cell]
    element = basix.ufl.element("P", cell, data.order, shape=(dim,))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, data.cells, ufl.Mesh(element), data.points)
    mesh.name = "my part"
    mesh.topology.create_connectivity(dim - 1, dim)
    parts = {dim: {1: (0, 0.5), 2: (0.5, 1)}, dim - 1: {1: (0, 0), 2: (1, 1), 4: (0.5, 0.5)}}
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        for own, ranges in parts.items():
            count = mesh.topology.index_map(own).size_local
            x = dolfinx.mesh.compute_midpoints(mesh, own, np.arange(count, dtype=np.int32))[:, 0]
            values = sum(t * (x > a - 1e-9) * (x < b + 1e-9) for t, (a, b) in ranges.items())
            marked = np.flatnonzero(values)
            tags = dolfinx.mesh.meshtags(mesh, own, marked, values[marked].astype(np.int32))
            tags.name = f"tags of dimension {own}"
            file.write_meshtags(tags, mesh.geometry)
    again = read_mesh(tmp_path / "a.xdmf")
    check_sample(again, "tag")
    assert (again.order, again.notes) == (data.order, ())
    with dolfinx.io.VTKFile(mesh.comm, tmp_path / "b.pvd", "w") as file:
        file.write_mesh(mesh)
    check_unit_box(read_mesh(next(tmp_path.glob("b*.pvtu"))))
    (tmp_path / "a.h5").unlink()
    with pytest.raises(InputError, match=r"a\.h5 does not exist"):
        read_mesh(tmp_path / "a.xdmf")


def test_xdmf_of_legacy_dolfin(tmp_path):
    def grid(name, kind, size, nodes, geometry, values=""):
        return f"""<Grid Name="{name}" GridType="Uniform">
        <Topology TopologyType="{kind}" NodesPerElement="{size}">
        <DataItem Dimensions="2 {size}" NumberType="UInt" Format="XML">{nodes}</DataItem>
        </Topology>{geometry}{values}</Grid>"""

    points = """<Geometry GeometryType="XY">
        <DataItem Dimensions="4 2" Format="XML">0 0 1 0 0 1 1 1</DataItem></Geometry>"""
    same = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'
    tags = """<Attribute Name="f" AttributeType="Scalar" Center="Cell">
        <DataItem Dimensions="2 1" NumberType="UInt" Format="XML">5 18446744073709551615</DataItem>
        </Attribute>"""
    (tmp_path / "a.xdmf").write_text(
        '<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []><Xdmf Version="3.0"><Domain>'
        + grid("mesh", "Triangle", 3, "0 1 3 0 2 3", points)
        + grid("f", "PolyLine", 2, "1 3 0 3", same, tags)
        + grid("other", "Triangle", 3, "0 1 3 0 2 3", points.replace("1 1", "2 2"))
        + "</Domain></Xdmf>"
    )
    mesh = read_mesh(tmp_path / "a.xdmf")
    check_unit_box(mesh)
    check_part(mesh, 1, 5, 1, 1)
    assert len(mesh.groups) == 1
    assert mesh.notes == ('left out the grid "other", which is another mesh',)


@pytest.mark.parametrize("numbering", ["sorted", "as met", "by cell"])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_dolfin_xml_with_its_region_files(samples, tmp_path, cell, numbering):
    source = with_tags(samples / f"{cell}-linear-22.msh", "physical_region")
    (facets, cells), (facet_tags, tags) = source.cells, source.cell_data["physical_region"]
    dim = KINDS[cell]
    meshio.Mesh(source.points[:, :dim], [cells], cell_data={"physical_region": [tags]}).write(
        tmp_path / "a.xml"
    )
    tag_of = dict(zip(map(tuple, np.sort(facets.data)), facet_tags, strict=True))
    met = [f for row in np.sort(cells.data) for f in reversed(list(combinations(row, dim)))]
    if numbering == "by cell":
        kind = "mesh_value_collection"
        entries = [
            f'<value cell_index="{k // (dim + 1)}" local_entity="{k % (dim + 1)}" '
            f'value="{tag_of[f]}"/>'
            for k, f in enumerate(met)
            if f in tag_of
        ]
    else:
        kind = "mesh_function"
        listed = sorted(set(met)) if numbering == "sorted" else dict.fromkeys(met)
        entries = [
            f'<entity index="{k}" value="{tag_of.get(f, 0)}"/>' for k, f in enumerate(listed)
        ]
    side = tmp_path / "a_facet_region.xml"
    side.write_text(f'<dolfin><{kind} dim="{dim - 1}">{"".join(entries)}</{kind}></dolfin>')
    check_sample(read_mesh(tmp_path / "a.xml"), "tag")
    side.write_text(f'<dolfin><mesh_function dim="{dim - 1}"/></dolfin>')
    with pytest.raises(InputError, match=r"a_facet_region\.xml do not fit"):
        read_mesh(tmp_path / "a.xml")
