"""Gmsh's .geo scripts, meshed in a process of their own.

A script is a program. Gmsh runs a vetted copy, without the commands that reach outside it.
"""

from __future__ import annotations

import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from obstacle.errors import InputError
from obstacle.mesh.files.msh import read_msh
from obstacle.mesh.files.raw import RawMesh
from obstacle.mesh.files.source import decode, read_bytes

TIME_LIMIT = 600  # seconds
_MOST_FILES = 100
_CAD = (".step", ".stp", ".brep", ".iges", ".igs", ".stl")
_NOT_CODE = re.compile(rb"""//[^\n]*|/\*.*?\*/|"[^"]*"|'[^']*'""", re.DOTALL)
_FORBIDDEN = re.compile(
    rb"\b(?:(?:NonBlocking)?System(?:Call)?\b(?!\s*=)|Onelab\w+|ExternalProcess|CreateDir|Plugin"
    rb"|StringToName|S2N|Solver\s*\.|General\s*\.\s*\w*(?:FileName|Editor)|Printf\b[^;]*\)\s*>)"
)
# Ordinary scripts end with these, but the mesh is saved elsewhere.
_IGNORED = re.compile(rb"\b(?:(?:Save|Print)\b(?!\s*[=.])[^;]*|Exit\b[^;=]*);")
_READS = re.compile(
    rb'\b(?:Include|Merge(?:WithBoundingBox)?|ShapeFromFile)\b(?:[\s(\[]*"([^"]*)")?'
)


def read_geo(path: Path) -> RawMesh:
    with TemporaryDirectory(prefix="obstacle-geo-") as name:
        folder = Path(name)
        copies: dict[Path, str] = {}
        script, output = _vet(path.resolve(), folder, copies), folder / "mesh.msh"
        command = [sys.executable, "-P", str(Path(__file__).with_name("geo_worker.py"))]
        try:
            job = subprocess.run(
                [*command, str(script), str(output)],
                cwd=path.parent,
                env=dict(os.environ),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=TIME_LIMIT,
            )
        except subprocess.TimeoutExpired:
            raise InputError(
                f"Gmsh did not finish in {TIME_LIMIT} s; mesh it with Gmsh and name the .msh file"
            ) from None
        if job.returncode:
            lines = decode(job.stderr).strip().splitlines()
            message = lines[-1] if lines else f"Gmsh stopped with status {job.returncode}"
            for copy, original in copies.items():
                message = message.replace(str(copy), original)
            raise InputError(message)
        return read_msh(read_bytes(output, "its mesh"))


def _vet(path: Path, folder: Path, copies: dict[Path, str]) -> Path:
    """Copy a script, and the files that it reads, into `folder`; give the copy's path."""
    if len(copies) >= _MOST_FILES:
        raise InputError(
            f"it reads more than {_MOST_FILES} files; does {path.name} include itself?"
        )
    data = read_bytes(path, f"the file {path.name}")
    suffix = path.suffix.lower()
    if suffix not in _CAD:
        suffix = ".msh" if data.startswith((b"$MeshFormat", b"$PostFormat")) else ".geo"
    copy = folder / f"{len(copies)}{suffix}"
    copies[copy] = path.name
    if suffix == ".geo":
        code = _NOT_CODE.sub(lambda found: _blank(found[0]), data)

        def refusal(found: re.Match[bytes], why: str) -> InputError:
            line = code.count(b"\n", 0, found.start()) + 1
            word = decode(re.split(rb"[\s(]", found[0])[0])
            return InputError(f"line {line} of {path.name} uses {word}, {why}")

        if found := _FORBIDDEN.search(code):
            raise refusal(
                found,
                "which can run programs or write files; if you trust the script, mesh it with "
                "Gmsh and name the .msh file",
            )
        for found in _IGNORED.finditer(code):
            blank = re.sub(rb"[^\n]", b" ", found[0])
            data, code = (
                text[: found.start()] + blank + text[found.end() :] for text in (data, code)
            )
        for found in reversed(list(_READS.finditer(code))):
            if found[1] is None:
                raise refusal(found, "but not with a plain file name in quotes")
            name = decode(data[found.start(1) : found.end(1)])
            inner = _vet(path.parent / name, folder, copies)
            data = data[: found.start(1)] + os.fsencode(inner) + data[found.end(1) :]
        data += b"\n"
    copy.write_bytes(data)
    return copy


def _blank(text: bytes) -> bytes:
    """Spaces in place of a comment, or of what is between quotes, with the lines kept."""
    blank = re.sub(rb"[^\n]", b" ", text)
    return blank if text.startswith(b"/") else b'"' + blank[1:-1] + b'"'
