"""Scripts, and the formats that only Gmsh reads. Gmsh saves them as MSH 4.1, which we read."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

import gmsh
import h5py

from obstacle.errors import InputError
from obstacle.mesh.files.drawing import add_drawing
from obstacle.mesh.files.msh import read_msh
from obstacle.mesh.files.raw import RawMesh
from obstacle.mesh.files.source import cut_off

_UNV_GROUP = re.compile(rb"(?m)^ *\d+(?=(?: +0){6} +\d+\s*\n *[^-\d\s])")
_NASTRAN_CELLS = rb"(?mi)^C(?:BAR|ROD|BEAM|TRIA|QUAD|SHEAR|TETRA|HEXA|PENTA|PYRA)"


def run_script(
    files: Mapping[str, tuple[str, bytes]], folder: Path, with_charts: bool = False
) -> RawMesh:
    """Mesh the first of the `files` that `geo.vetted` gives, as if it stood in `folder`."""
    scratch, model = Path.cwd(), gmsh.model
    for copy, (_, data) in files.items():
        Path(copy).write_bytes(data)
    os.chdir(folder)
    with _gmsh({str(scratch / copy): name for copy, (name, _) in files.items()}, "Error"):
        gmsh.open(str(scratch / next(iter(files))))
        if model.getDimension() < 1:
            raise ValueError("the script draws no curve, surface or volume")
        # A script that meshes itself may go on to refine or recombine.
        dim = max((dim for dim in (1, 2, 3) if len(model.mesh.getElementTypes(dim))), default=0)
        # Merged surfaces, on the other hand, only bound a volume that is still to be filled.
        merged = any(model.getType(*e) == "Discrete surface" for e in model.getEntities(2))
        if dim == 0 or (merged and dim < model.getDimension()):
            model.mesh.generate(dim := model.getDimension())
    # Gmsh would save only the boundary of a script that names only its boundary.
    raw = _saved(scratch, everything=not model.getPhysicalGroups(dim))
    add_drawing(raw, with_charts)
    return raw


def convert(data: bytes, suffix: str) -> RawMesh:
    if suffix == "unv" and data.split()[-1:] != [b"-1"]:
        raise InputError("its last dataset does not end with -1")
    if suffix == "bdf" and re.search(rb"(?mi)^GRID(?:,[^,]*,| .{11}|\*.{19}) *[1-9]", data):
        raise InputError("its GRID points use coordinate systems of their own; export global ones")
    numbers: dict[int | None, int] = {}

    def renumber(header: re.Match[bytes]) -> bytes:
        """Gmsh would give two groups of one number the same name."""
        numbers[10**6 + len(numbers)] = int(header[0])
        return b"%10d" % (10**6 + len(numbers) - 1)

    data = _UNV_GROUP.sub(renumber, data) if suffix == "unv" else data.lstrip()
    Path(name := f"mesh.{suffix}").write_bytes(data.upper() if suffix == "bdf" else data)
    with _gmsh({}, "Error|Warning.*(Skip|Unknown).*element"):
        gmsh.open(name)
        if suffix == "bdf":  # Gmsh makes an entity of each property
            for dim, tag in gmsh.model.getEntities():
                gmsh.model.addPhysicalGroup(dim, [tag], tag)
    read, listed = sum(map(len, gmsh.model.mesh.getElements()[1])), _listed(data, suffix)
    if read < listed:
        raise InputError(f"Gmsh reads only {read} of its {listed} elements; export them as .msh")
    raw = _saved(Path(), everything=True)
    raw.groups = {  # MED pads its names
        (dim, (name and name.strip(), numbers.get(tag, tag))): blocks
        for (dim, (name, tag)), blocks in raw.groups.items()
    }
    return raw


def _listed(data: bytes, suffix: str) -> int:
    """The number of elements that a file declares. In a UNV file Gmsh itself reports losses."""
    if suffix == "med":
        with h5py.File(BytesIO(data)) as file:
            file.visit((names := list[str]()).append)
            kinds = [name for name in names if re.fullmatch(r"ENS_MAA/.*/MAI/\w+/NOD", name)]
            return sum(int(file[name].attrs["NBR"]) for name in kinds if "/PO1/" not in name)
    if suffix == "old.msh" and not re.search(rb"\$(ENDELM|EndElements)", data):
        raise cut_off("its elements")
    if found := re.search(rb"\$(?:ELM|Elements)\s+(?:\d+ +)?(\d+)\s*\n", data):
        return int(found[1])
    return len(re.findall(_NASTRAN_CELLS, data)) if suffix == "bdf" else 0


@contextmanager
def _gmsh(names: Mapping[str, str], faults: str) -> Iterator[None]:
    """Refuse the file with the first line of Gmsh's log that matches `faults`."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.logger.start()
    failures = []
    try:
        yield
    except Exception as error:  # Gmsh raises nothing more specific
        failures.append(str(error))
    for message in [line for line in gmsh.logger.get() if re.match(faults, line)] + failures:
        for copy, name in names.items():
            message = message.replace(copy, name)
        raise InputError(f"Gmsh says: {' '.join(message.removeprefix('Error:').split())}")


def _saved(folder: Path, everything: bool) -> RawMesh:
    options = {"MshFileVersion": 4.1, "Binary": 1, "PartitionSplitMeshFiles": 0}
    for option, value in (options | ({"SaveAll": 1} if everything else {})).items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.write(str(folder / "saved.msh"))
    return read_msh((folder / "saved.msh").read_bytes())
