"""Groups from arrays of cell data, in formats that have no groups of their own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from obstacle.mesh.files.raw import Block, RawMesh, by_value
from obstacle.mesh.files.source import Array

# What meshers call their tags. The first of these that a file has gives the groups their numbers.
_KNOWN = ("gmsh:physical", "cellentityids", "medit:ref", "material", "materialids", "name_to_read")
_BOOKKEEPING = ("gmsh:geometrical", "gmsh:bounding", "vtk", "globalid", "globalelementid")
_MOST_VALUES = 1000  # an array with more is a numbering, not a set of regions


def mark_from_arrays(
    raw: RawMesh,
    blocks: Sequence[Block],
    arrays: Iterable[tuple[str, Array]],
    names: Mapping[tuple[int, int], str] | None = None,
) -> None:
    """Make a group of each value of each array of tags. An array runs through all `blocks`.

    An array whose numbers are already taken gives groups named ARRAY:VALUE instead.
    """
    ends = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    usable = [(name, values.ravel()) for name, values in arrays if values.size == ends[-1]]
    ranks = {name: rank for rank, name in enumerate(_KNOWN)}
    for name, values in sorted(usable, key=lambda item: ranks.get(item[0].lower(), len(ranks))):
        if not _holds_tags(name.lower(), values):
            continue
        unmarked = (-1, 0) if name == "gmsh:physical" else (-1,)
        members = [
            (block.rows(chosen), tag)
            for k, block in enumerate(blocks)
            for tag, chosen in by_value(values[ends[k] : ends[k + 1]])
            if tag not in unmarked and abs(tag) < 2**31 - 1
        ]
        clash = any(raw.tag_owners.get((block.dim, tag), name) != name for block, tag in members)
        for block, tag in members:
            if clash:
                raw.mark(block, f"{name}:{tag}")
            else:
                raw.tag_owners[block.dim, tag] = name
                raw.mark(block, (names or {}).get((block.dim, tag)), tag)


def _holds_tags(name: str, values: Array) -> bool:
    if name.startswith(_BOOKKEEPING):
        return False
    if values.dtype.kind == "f":
        whole = np.isfinite(values).all() and (values == np.rint(values)).all()
        return name in _KNOWN and bool(whole)
    return values.dtype.kind in "iu" and (name in _KNOWN or len(np.unique(values)) <= _MOST_VALUES)
