"""Mesh files, read on one rank into plain arrays.

Each format's reader gives a `RawMesh`; `finish` does everything that the formats have in common.
Readers that call a library run `isolated`, and only that process imports them.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from obstacle.errors import InputError
from obstacle.isolation import isolated
from obstacle.mesh.data import MeshData
from obstacle.mesh.files.abaqus import read_abaqus
from obstacle.mesh.files.dolfin_xml import read_dolfin_xml
from obstacle.mesh.files.finish import finish
from obstacle.mesh.files.formats import format_of
from obstacle.mesh.files.geo import vetted
from obstacle.mesh.files.medit import read_medit
from obstacle.mesh.files.msh import read_msh
from obstacle.mesh.files.raw import RawMesh
from obstacle.mesh.files.source import Array, read_bytes

__all__ = ["read_mesh"]

# What a reader meets when a word, a number or an attribute is not where its format puts it.
_DAMAGE = (ValueError, LookupError, TypeError, OverflowError, EOFError, RecursionError, zlib.error)


def read_mesh(path: Path, tags: Sequence[Path] = (), with_charts: bool = False) -> MeshData:
    """The checked mesh in a file, with the groups in `tags`; or an InputError that names a file.

    `with_charts` asks for the curves and surfaces of a script too, which refinement needs.
    """
    with _reading(f"the mesh file {path}"):
        raw = _read(path.absolute(), with_charts=with_charts)
    for other in tags:
        with _reading(f"the tags in {other}"):
            raw.take_groups(_read(other.absolute(), raw.points))
    with _reading(f"the mesh file {path}"):
        return finish(raw)


@contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # coordinates that are not finite are refused later
            yield
    except (OSError, *_DAMAGE) as error:
        reason = getattr(error, "strerror", None) or str(error)
        if not isinstance(error, InputError | OSError):
            missing = "missing or unknown: " if isinstance(error, KeyError) else ""
            reason = f"it is damaged ({missing}{reason[:200]})"
        raise InputError(f"cannot use {what}: {' '.join(reason.splitlines())}") from None


def _read(path: Path, points: Array | None = None, with_charts: bool = False) -> RawMesh:
    """`points` stand in for those that a file of tags leaves out."""
    data, here = read_bytes(path), __name__
    match kind := format_of(data, path.name):
        case "msh":
            return read_msh(data)
        case "medit":
            return read_medit(data)
        case "abaqus":
            return read_abaqus(data, path.parent)
        case "dolfin":
            return read_dolfin_xml(data, path)
        case "xdmf":
            return isolated("h5py", f"{here}.xdmf:read_xdmf", data, path.parent, points)
        case "exodus":
            return isolated("netCDF4", f"{here}.exodus:read_exodus", data)
        case "vtk":
            return isolated("VTK", f"{here}.by_vtk:read_vtk", data, path.parent)
        case "geo":
            script = vetted(path)
            return isolated("Gmsh", f"{here}.by_gmsh:run_script", script, path.parent, with_charts)
        case "stl" | "ucd" | "netgen":
            return isolated("meshio", f"{here}.by_meshio:read_{kind}", data)
    return isolated("Gmsh", f"{here}.by_gmsh:convert", data, kind)
