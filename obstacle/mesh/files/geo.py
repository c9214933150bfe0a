"""Gmsh's .geo scripts are programs. Gmsh gets a copy that has no command to reach outside.

Gmsh jumps about in a script's raw text, at loops and conditions, and may land inside a comment or
a string. So the copy has no comments, and no string that can be entered half-way.
"""

from __future__ import annotations

import re
from pathlib import Path

from obstacle.errors import InputError
from obstacle.mesh.files.source import decode, read_bytes

_MOST_FILES = 100
# Gmsh merges a file as data if it has one of these suffixes, or begins with one of these words.
# It runs any other file as a script, so no suffix that it does not know may be listed here.
DATA_SUFFIXES = (
    *(".step", ".stp", ".brep", ".brp", ".rle", ".iges", ".igs", ".xao"),  # CAD
    *(".stl", ".off", ".obj", ".ply", ".ply2", ".wrl", ".vrml", ".iv", ".geom"),  # surfaces
    *(".vtk", ".unv", ".mesh", ".diff", ".neu", ".p3d", ".cgns"),  # meshes
    *(".med", ".mmed", ".rmed", ".bdf", ".nas", ".dat"),
    *(".png", ".jpg", ".jpeg", ".bmp", ".pnm", ".pbm", ".pgm", ".ppm"),  # sizes, as a picture
)
_DATA_WORDS = (b"$MeshFormat", b"$Comments", b"$NOD", b"$PostFormat", b"$View")
_NOT_CODE = re.compile(rb"""//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"]{0,999}"|'[^']{0,999}'""", re.DOTALL)
_LANDING = re.compile(rb"(?<=E)(?=ndIf|ndFor|lse)|(?<=R)(?=eturn)")
_WORD = rb"(?<![A-Za-z_])"
_FORBIDDEN = re.compile(
    _WORD + rb"(?:(?:NonBlocking)?System(?:Call)?\b(?! *=)|Onelab\w+|ExternalProcess|CreateDir|"
    rb"Plugin|StringToName|S2N|Solver\s*\.|General\s*\.\s*\w*(?:FileName|Editor)|Printf\b[^;]*\)\s*>)"
)
# Gmsh reads long lines and strings in parts, and would take the later parts for code.
_UNCLEAR = re.compile(rb"""(?m)["'\0]|^(?=.{4000}).*\b(?:For|Macro|Function|Call)\b""")
# Ordinary scripts have these, but the mesh is saved elsewhere.
_IGNORED = re.compile(_WORD + rb"(?:Printf|Save|Print|Exit)\b(?! *[=.])[^;]*;?")
_READS = re.compile(_WORD + rb"(Include|Merge(?:WithBoundingBox)?|ShapeFromFile)\b([ \t(\[]*)(`*)")
_OPTION = re.compile(rb"\b(?:Mesh|Geometry)\.\w+ *= *[-+.\de]+ *;")


def vetted(path: Path) -> dict[str, tuple[str, bytes]]:
    """The script and the files that it reads: by its copy's name, each one's name and content."""
    files: dict[str, tuple[str, bytes]] = {}
    name, script = files[copy := _add(path, files)]
    if (options := Path(f"{path}.opt")).is_file():  # as Gmsh's window saves them
        script += b"".join(_OPTION.findall(_NOT_CODE.sub(b" ", read_bytes(options)))) + b"\n"
    return files | {copy: (name, script)}


def _add(path: Path, files: dict[str, tuple[str, bytes]], may_be_data: bool = False) -> str:
    """The name of the file's copy. What is included is run as a script, whatever its suffix."""
    if len(files) >= _MOST_FILES:
        raise InputError(f"it reads over {_MOST_FILES} files; does {path.name} include itself?")
    data = read_bytes(path, f"the file {path.name}")
    suffix = _suffix_to_merge(path.name, data) if may_be_data else ".geo"
    files[copy := f"{len(files)}{suffix}"] = path.name, data
    if suffix == ".geo":
        files[copy] = path.name, _script(data, path, files) + b"\n"
    return copy


def _suffix_to_merge(name: str, data: bytes) -> str:
    suffix = Path(name.lower().removesuffix(".gz")).suffix
    if suffix in DATA_SUFFIXES:
        return suffix
    if data.startswith(_DATA_WORDS):
        return ".msh"
    if data.lstrip().startswith((b"<", b"*", b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        raise InputError(
            f"Gmsh cannot merge the format of {name}; convert it to .msh or .vtk, or name it as "
            "the mesh file itself"
        )
    return ".geo"


def _script(data: bytes, path: Path, files: dict[str, tuple[str, bytes]]) -> bytes:
    # Every character keeps its place, and a run of ` stands for each string.
    code = _NOT_CODE.sub(lambda m: _blank(m[0]) if m[0][:1] == b"/" else b"`" * len(m[0]), data)

    def refuse(found: re.Match[bytes], why: str) -> InputError:
        line, word = data.count(b"\n", 0, found.start()) + 1, re.split(rb"[\s(]", found[0])[0]
        return InputError(f"line {line} of {path.name} uses {decode(word)}, {why}")

    def restore(found: re.Match[bytes]) -> bytes:
        text = data[found.start(3) : found.end()] if found[1] else data[slice(*found.span())]
        if not _NOT_CODE.fullmatch(text):
            raise refuse(found, "but not with one plain string in quotes")
        if found[1]:
            other = path.parent / decode(text[1:-1])
            copy = _add(other, files, may_be_data=found[1] != b"Include")
            return b'%s%s"%s"' % (*found.group(1, 2), copy.encode())
        parts = _LANDING.sub(b"%c,%c" % (text[0], text[0]), line := text.replace(b"\n", b" "))
        return (line if parts == line else b"StrCat(%s)" % parts) + b"\n" * text.count(b"\n")

    if found := _FORBIDDEN.search(code):
        trust = "if you trust the script, mesh it with Gmsh and name the .msh file"
        raise refuse(found, f"which can run programs or write files; {trust}")
    if found := _UNCLEAR.search(code):
        raise refuse(
            found, "but its string is not closed, or its string or loop's line is too long"
        )
    code = _IGNORED.sub(lambda found: _blank(found[0]), code)
    return re.sub(_READS.pattern + b"|`+", restore, code)


def _blank(text: bytes) -> bytes:
    return re.sub(rb"[^\n]", b" ", text)
