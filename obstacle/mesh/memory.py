"""Memory: refusing a mesh that cannot fit before building it, and measuring what a run took."""

from __future__ import annotations

import math
import os
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path

from obstacle.backend import MPI
from obstacle.errors import InputError
from obstacle.mesh.heap import make_room, recycling

__all__ = ["check_size", "most_unknowns", "peak_memory_mb", "recycling"]

_NODES_PER_CELL = {"triangle": 1 / 2, "tetrahedron": 1 / 6}  # 1 for the other cells
# Peak bytes for each unknown by dimension, a little under what runs take.
_BYTES = {1: 400, 2: 650, 3: 1500}
_DIMENSION = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
_UNKNOWNS_PER_RANK = 50e6  # beyond this a rank's matrix outgrows 32-bit indices


def most_unknowns(comm: MPI.Comm, cell: str) -> tuple[float, int]:
    """Those that a plain solve can have on the ranks' machines, and the bytes of their memory."""
    memory = sum(dict(comm.allgather((MPI.Get_processor_name(), _machine_memory()))).values())
    return min(memory / _BYTES[_DIMENSION[cell]], _UNKNOWNS_PER_RANK * comm.size), memory


def check_size(comm: MPI.Comm, cell: str, cells: int, refine: int, degree: int) -> None:
    """Raise unless the ranks' machines can hold the refined problem, and make room for it."""
    tdim = _DIMENSION[cell]
    # In powers of ten, because the request may be far beyond any float.
    digits = math.log10(max(cells, 1)) + math.log10(_NODES_PER_CELL.get(cell, 1) * degree**tdim)
    digits += min(refine, 10**6) * tdim * math.log10(2)
    limit, memory = most_unknowns(comm, cell)
    if digits > math.log10(limit):
        unknowns = f"{10**digits:.2g}" if digits < 300 else "more than 1e300"
        raise InputError(
            f"the mesh is too large: with refine = {refine} it has about {unknowns} unknowns, and "
            f"{comm.size} rank(s) with {memory / 1e9:.0f} GB of memory hold about {limit:.2g}. "
            "Lower mesh.refine or mesh.cells, or run on more machines."
        )
    make_room(int(10**digits) // comm.size)


def peak_memory_mb(comm: MPI.Comm) -> float:
    """The largest resident size so far, summed over the ranks."""
    status = Path("/proc/self/status")
    # Linux's getrusage carries over the peak of the process that started this one.
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    peak = int(found[1]) if found else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return float(comm.allreduce(peak * (1 if sys.platform == "darwin" else 1024) / 1e6))


def _machine_memory(root: Path = Path("/")) -> int:
    """Physical memory, or the lowest limit of the control groups that this process is in."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            tree, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            for part in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):  # the limit may be "max"
                    path = root / "sys/fs/cgroup" / tree / part.relative_to("/") / name
                    limits.append(int(path.read_text()))
    return min(limits)
