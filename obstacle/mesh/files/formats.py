"""Telling a mesh file's format. Several share a suffix such as .msh, so the content decides."""

from __future__ import annotations

import re

from obstacle.errors import InputError

# The first pattern that matches the start of the file wins.
_READ = {
    "old.msh": rb"\$NOD\s|\$MeshFormat\s+(4|4\.0)\s|\$MeshFormat.*\n\$ParametricNodes",
    "msh": rb"\$(MeshFormat|Comments)",
    "vtk": rb"(?i:# vtk datafile)|(?=<).*<VTKFile\b|\x89HDF.*VTKHDF",
    "med": rb"\x89HDF.*ENS_MAA",
    "exodus": rb"CDF[\1\2\5]|\x89HDF(?!.*CGNSLibraryVersion)",
    "xdmf": rb"(?=<).*<Xdmf\b",
    "dolfin": rb"(?=<).*<dolfin\b",
    "medit": rb"\x01\0\0\0|\0\0\0\x01|(.*\n)?[ \t]*MeshVersionFormatted\b",
    "unv": rb"-1\s*\n *(15|151|164|781|2411|2420)\s*\n",
    "netgen": rb"(#[^\n]*+\s++)*mesh3d\s",
    "stl": rb"(?i:solid\b[^\n]*+\s++facet\b)",
    "abaqus": rb"\*|.*\n\*(?i:node)\b",
    "bdf": rb"(.*\n)?(?i:GRID(\*|[ \t]*,| {4}|\t)[ ,]*\d|BEGIN BULK)",
    "ucd": rb"(#[^\n]*+\s++)*\d+([ \t]+\d+){4}[ \t\r]*\n",
}
_MESHIO = "convert it with `meshio convert FILE mesh.xdmf`"
_VTK = "open it in ParaView or pyvista, and save it as .vtu"
_NAMED = {
    ("only a Git LFS pointer", "fetch the file with `git lfs pull`"): rb"version https://git-lfs",
    ("a CAD drawing", 'mesh it with a .geo script that says Merge "FILE";'): (
        rb"ISO-10303|DBRep_|CASCADE Topology|[^\n]{72}S[ 0]{6}1\s"
    ),
    ("a CGNS mesh", _VTK): rb".*(CGNSLibraryVersion|ADF Database)",
    ("an MFEM mesh", "save it with MFEM's Mesh::PrintVTK"): rb"MFEM ",
    ("a FreeFEM mesh", 'save it with savemesh(Th, "name.mesh")'): (
        rb"\d+ +\d+ +\d+\s*\n\s*(\S+ +){2}\d+\s*\n"
    ),
    ("a Gambit mesh", _VTK): rb"CONTROL INFO",
    ("an OpenFOAM file", "convert the case with foamToVTK"): rb".*FoamFile",
    ("a Fluent mesh", _MESHIO): rb'\(\d+ ["\d(]',
    ("a PLY, OFF or OBJ surface", _MESHIO): rb"ply\s|C?OFF\s|(.*\n)?v( +[-\d.e+]+){3}",
    ("an SU2 or Tecplot mesh", _MESHIO): rb"(.*\n)?(NDIME|VARIABLES) *=",
}


def format_of(data: bytes, name: str) -> str:
    head, name = data[:65536].lstrip(), name.lower().removesuffix(".gz")
    if not head:
        raise InputError("it is empty")
    if name.endswith((".geo", ".geo_unrolled")) and not head.startswith(b"$"):
        return "geo"
    if name.endswith(".stl") or len(data) == 84 + 50 * int.from_bytes(data[80:84], "little") > 84:
        return "stl"
    if name.endswith((".med", ".rmed")) and head.startswith(b"\x89HDF"):
        return "med"
    if name.endswith((".node", ".ele")):
        raise InputError(f"it is a Triangle or TetGen mesh; {_MESHIO}, or run `tetgen -g`")
    for kind, pattern in (_READ | _NAMED).items():
        if re.match(pattern, head, re.DOTALL):
            if isinstance(kind, tuple):
                raise InputError(f"it is {kind[0]}; {kind[1]}")
            return kind
    raise InputError(
        "it is in none of the formats that can be read: Gmsh, XDMF, DOLFIN XML, VTK, Medit, "
        "Abaqus, Exodus, UNV, MED, Nastran, STL, UCD and Netgen"
    )
