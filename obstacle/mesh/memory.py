"""Memory: refusing a mesh that cannot fit before building it, and measuring what a run took."""

from __future__ import annotations

import ctypes
import math
import os
import platform
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from obstacle.backend import MPI
from obstacle.errors import InputError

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
    """Raise unless the ranks' machines can hold the refined problem."""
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


@contextmanager
def recycling() -> Iterator[None]:
    """Have glibc keep freed arrays for the next ones, instead of returning them to the system.

    Touching fresh pages costs more than a matrix product over them, most of all in a virtual
    machine. Afterwards all that is free goes back, and the limits are those that glibc reaches by
    itself beside large arrays.
    """
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    mallopt, trim_threshold, mmap_threshold, mmap_max = ctypes.CDLL(None).mallopt, -1, -3, -4
    mallopt(mmap_max, 0)
    mallopt(trim_threshold, -1)
    _ask_for_huge_pages()
    try:
        yield
    finally:
        mallopt(mmap_max, 1 << 16)
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 64 << 20)
        ctypes.CDLL(None).malloc_trim(0)


def _ask_for_huge_pages() -> None:
    """For the heap's next gigabyte. NumPy asks for its own arrays, but DOLFINx does not."""
    libc, size, page, advice = ctypes.CDLL(None), 1 << 30, resource.getpagesize(), 14
    libc.malloc.restype = ctypes.c_void_p
    is_unlimited = resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY
    if is_unlimited and (start := libc.malloc(ctypes.c_size_t(size))):  # it stays untouched
        libc.madvise(ctypes.c_void_p(start - start % page), ctypes.c_size_t(size), advice)
        libc.free(ctypes.c_void_p(start))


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
