"""Files as meshio, VTK, Gmsh and DOLFINx write them."""

from itertools import combinations, product

import h5py
import meshio
import numpy as np
import pytest
from made_by_gmsh import KINDS, can_write
from mesh_checks import (
    check_part,
    check_sample,
    check_unit_box,
    corners,
    find,
    measure,
    with_tags,
    write_exodus,
)
from scipy.io import netcdf_file

from obstacle import InputError
from obstacle.mesh.files import read_mesh

pytestmark = pytest.mark.usefixtures("in_this_process")
CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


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


@pytest.mark.parametrize("storage", ["classic", "64-bit", "hdf5"])
def test_exodus_blocks_side_sets_and_node_sets(tmp_path, storage):
    points = [(x, y) for y in (0, 1) for x in (0, 0.5, 1)]
    blocks = [("soft", 10, "QUAD4", [[1, 2, 5, 4]]), ("", 20, "tri3", [[2, 3, 6], [2, 6, 5]])]
    sides = [("left", 1, [1], [4]), ("", 2, [2], [2])]
    nodes = [("", 1, [2, 5]), ("pin", 7, [6])]
    path = write_exodus(tmp_path / "a.e", points, blocks, sides, nodes, 1 + (storage == "64-bit"))
    if storage == "hdf5":
        with netcdf_file(path, mmap=False) as old, h5py.File(tmp_path / "b.exo", "w") as new:
            for name, variable in old.variables.items():
                new[name] = variable[:]
                if name.startswith("connect"):
                    new[name].attrs["elem_type"] = np.bytes_(variable.elem_type)
        path = tmp_path / "b.exo"
    mesh = read_mesh(path)
    check_unit_box(mesh)
    for part in [(2, "soft", 0, 0.5), (2, 20, 0.5, 1), (1, 1, 0, 0), (1, 2, 1, 1)]:
        check_part(mesh, *part)
    check_part(mesh, 1, "nodeset_1", 0.5, 0.5)
    assert corners(mesh, find(mesh, 0, "pin")).tolist() == [[[1, 1]]]


@pytest.mark.parametrize(
    ("kind", "nodes", "count"),
    [
        ("HEX8", [1, 2, 3, 4, 5, 6, 7, 8], 6),
        ("TETRA", [1, 2, 4, 5], 4),
        ("WEDGE", [1, 2, 4, 5, 6, 8], 5),
        ("PYRAMID", [1, 2, 3, 4, 5], 5),
        ("SHELL4", [1, 2, 7, 8], 6),
        ("TRI3", [1, 2, 7], 5),
    ],
)
def test_exodus_sides_are_where_its_own_library_finds_them(tmp_path, kind, nodes, count):
    import pyvista

    sides = [(f"s{k}", k, [1], [k]) for k in range(1, count + 1)]
    path = write_exodus(tmp_path / "a.exo", CUBE, [("all", 1, kind, [nodes])], sides)
    reader = pyvista.ExodusIIReader(path)
    reader.side_sets.enable_all()
    expected = reader.read()["Side Sets"]
    groups = {group.name: group for group in read_mesh(path).groups}
    for name, *_ in sides:
        found = corners(read_mesh(path), groups[name]).reshape(-1, 3)
        assert set(map(tuple, found)) == set(map(tuple, expected[name].points))


@pytest.mark.parametrize(
    "case",
    [
        "hexahedron-serendipity",
        "prism-serendipity",
        "tetrahedron-quadratic",
    ],
)
def test_exodus_as_vtk_writes_it(samples, tmp_path, case):
    from vtkmodules.vtkIOExodus import vtkExodusIIWriter

    grid = vtk_grid(samples / f"{case}-gmsh.vtk")
    grid.GetPointData().Initialize()
    writer = vtkExodusIIWriter(file_name=str(tmp_path / "a.exo"))
    writer.SetInputData(grid)
    writer.Write()
    mesh = read_mesh(tmp_path / "a.exo")
    check_unit_box(mesh)
    assert mesh.order == 2


ASSEMBLY = """*Heading
** Job name: café
*Part, name=Half
*Include, input=half nodes.inp
*Element, type=C3D8R
 9, 1, 2, 3, 4,
    5, 6, 7, 8
*Elset, elset="Whole half", generate
 1, 1000000000, 1
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=half
*End Instance
*Instance, name=B, part=HALF
 5., 0., 0.
 5., 0., 0., 5., 0., 1., 90.
*End Instance
*Nset, nset=Top, instance=A
 5, 6, 7, 8,
*Elset, elset=_Surf_S4, internal, instance=B
 9,
*Surface, type=ELEMENT,
 name=Far
_surf_s4, S4
*Surface, name=Skin
A.9,
*End Assembly
*Material, name=Steel
*Elastic
 2.1D5, 0.3
"""


def test_an_abaqus_assembly(tmp_path):
    rows = [f"{k}, {x}.D0, {y}., {z}" for k, (x, y, z) in enumerate(CUBE, 1)]
    (tmp_path / "half nodes.inp").write_text("\n".join(["*NODE", *rows]))
    (tmp_path / "a.inp").write_bytes(ASSEMBLY.replace("\n", "\r\n").encode("cp1252"))
    mesh = read_mesh(tmp_path / "a.inp")
    sizes = {group.name: measure(mesh, group) for group in mesh.groups}
    assert sizes == pytest.approx({"Whole half": 2, "Top": 1, "Far": 1, "Skin": 6})
    assert corners(mesh, find(mesh, 2, "Top")).mean(axis=(0, 1)) == pytest.approx([0.5, 0.5, 1])
    assert corners(mesh, find(mesh, 2, "Far")).mean(axis=(0, 1)) == pytest.approx([4.5, 1, 0.5])
    assert mesh.notes == ()


def test_node_sets_stand_for_the_facets_between_their_nodes(samples, tmp_path):
    text = (samples / "node-sets.inp").read_text()
    text = text.replace("*ELSET,ELSET=", "*ELSET,ELSET=cells of ")
    (tmp_path / "a.inp").write_text(text + "*NSET, NSET=odd\nleft, 3\n")
    mesh = read_mesh(tmp_path / "a.inp")
    check_part(mesh, 1, "left", 0, 0)
    check_part(mesh, 1, "seam", 0.5, 0.5)
    check_part(mesh, 1, "odd", 0, 0)
    assert len(find(mesh, 0, "odd:points").entities) == 1
    assert "name both" in mesh.notes[0]
    assert corners(mesh, find(mesh, 0, "soft")).shape == (9, 1, 2)
