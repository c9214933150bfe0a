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
from obstacle.mesh.files.finish import finish
from obstacle.mesh.files.msh import read_msh
from obstacle.mesh.files.raw import RawMesh
from obstacle.mesh.files.source import read_bytes

__all__ = ["read_mesh"]


def read_mesh(path: Path) -> MeshData:
    return finish(read_msh(read_bytes(path)))
