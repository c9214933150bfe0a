"""Mesh files, read in one process into plain arrays.

Each format's reader gives a `RawMesh`; `finish` does everything that the formats have in common.
"""

from __future__ import annotations

import lzma
import re
import zlib
from pathlib import Path

import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.data import MeshData
from obstacle.mesh.files.abaqus import read_abaqus
from obstacle.mesh.files.dolfin_xml import read_dolfin_xml
from obstacle.mesh.files.exodus import read_exodus
from obstacle.mesh.files.finish import finish
from obstacle.mesh.files.geo import read_geo
from obstacle.mesh.files.medit import read_medit
from obstacle.mesh.files.msh import read_msh
from obstacle.mesh.files.raw import RawMesh
from obstacle.mesh.files.source import read_bytes
from obstacle.mesh.files.vtk_legacy import read_vtk_legacy
from obstacle.mesh.files.vtk_xml import read_vtk_xml
from obstacle.mesh.files.xdmf import read_xdmf

__all__ = ["read_mesh"]

# What a reader meets when a word, a number or an attribute is not where its format puts it.
_DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    OverflowError,
    EOFError,
    SyntaxError,
    zlib.error,
    lzma.LZMAError,
)


def read_mesh(path: Path) -> MeshData:
    """The checked mesh in a file of any supported format, or an InputError that names the file."""
    try:
        # Coordinates that are not finite are refused with their place, not warned about.
        with np.errstate(all="ignore"):
            return finish(_read(path))
    except InputError as error:
        reason = str(error)
    except OSError as error:
        reason = error.strerror or str(error)
    raise InputError(f"cannot use the mesh file {path}: {' '.join(reason.splitlines())}")


def _read(path: Path) -> RawMesh:
    try:
        return _read_by_content(read_bytes(path), path)
    except InputError:
        raise
    except _DAMAGE as error:
        detail = f"missing or unknown: {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"it is cut off or damaged ({detail[:200]})") from error


def _read_by_content(data: bytes, path: Path) -> RawMesh:
    """Several formats share suffixes such as .msh, .mesh and .xml, so the content decides."""
    head = data[:65536].lstrip()
    if not head:
        raise InputError("it is empty")
    if re.match(rb"\$(MeshFormat|Comments)", head):
        return read_msh(data)
    if path.suffix.lower() in (".geo", ".geo_unrolled"):
        return read_geo(path)
    if head.lower().startswith(b"# vtk datafile"):
        return read_vtk_legacy(data.lstrip())
    if data.startswith((b"CDF", b"\x89HDF")):
        return read_exodus(data, path)
    if data.startswith((b"\1\0\0\0", b"\0\0\0\1")):
        return read_medit(data, binary=True)
    if head.startswith(b"<") and (root := re.search(rb"<(VTKFile|Xdmf|dolfin)\b", head)):
        if root[1] == b"dolfin":
            return read_dolfin_xml(data, path)
        return (read_xdmf if root[1] == b"Xdmf" else read_vtk_xml)(data, path.parent)
    if re.search(rb"(?m)^[ \t]*MeshVersionFormatted\b", head):
        return read_medit(data, binary=False)
    if head.startswith(b"*") or re.search(rb"(?mi)^\*node\b", head):
        return read_abaqus(data, path.parent)
    if head.startswith(b"version https://git-lfs"):
        raise InputError("it is only a Git LFS pointer; fetch the file with `git lfs pull`")
    raise InputError(
        "it is cut off, or in none of the formats that can be read: Gmsh (.msh 2.2 and 4.1, .geo), "
        "XDMF, DOLFIN XML, VTK (.vtk, .vtu, .vtp), Medit (.mesh, .meshb), Abaqus (.inp) and Exodus"
    )
