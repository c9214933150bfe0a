"""Having glibc reuse the memory that a solve frees, without changing its settings.

Touching fresh pages costs more than a matrix product over them, most of all in a virtual machine.
Yet glibc maps each large array anew, and returns what is free at the top of its heap. `mallopt`
could stop both, but it also ends glibc's adaptive thresholds for the rest of the process's life.

So a solve makes a large free gap in the heap, below a small block that it holds. glibc serves
requests of any size from such a gap before it asks the system, and cannot return it while the
block is there. Pages of the gap that are never used cost nothing. At the end its pages go back
to the system. A block that was placed above it can keep its addresses in the heap, like any hole.
"""

from __future__ import annotations

import ctypes
import math
import os
import platform
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

_GAP_BYTES_PER_NODE = 3000  # about twice the peak of a solve in 3D
# The gap is made of blocks that are too small to be mapped apart. glibc raises that threshold to
# the size of any mapped block that is freed, up to 32 MiB. These blocks are as large as the array
# of the nodes' coordinates, so they raise it no further than the solve does anyway.
_BLOCK_BYTES_PER_NODE = 24
_SMALLEST_BLOCK, _LARGEST_BLOCK = 120 << 10, 31 << 20
_LID_BYTES = 64 << 10  # glibc would keep a tiny block in a cache when it is freed, and the gap too
_MADV_HUGEPAGE = 14


class _Gap:
    """Free memory in the heap, and the block above it that keeps it there."""

    most_nodes = 0  # of any solve so far; the next may reuse its mesh, and so announce no size

    def __init__(self) -> None:
        self._nodes = 0
        self._lid: int | None = None

    def widen(self, nodes: int) -> None:
        # A mesh's estimate, its levels and their ghosts ask in turn for nearly the same size.
        if nodes <= 1.25 * self._nodes:
            return
        self._nodes, _Gap.most_nodes = nodes, max(nodes, _Gap.most_nodes)
        libc, page = _glibc(), resource.getpagesize()
        block = min(max(_BLOCK_BYTES_PER_NODE * nodes, _SMALLEST_BLOCK), _LARGEST_BLOCK)
        # Linux may refuse to fork a process whose heap is larger than the machine's memory.
        size = min(_GAP_BYTES_PER_NODE * nodes, os.sysconf("SC_PHYS_PAGES") * page // 2)
        blocks = sorted(_take_from_heap(size // block, block))
        if not blocks:
            return
        # NumPy asks for huge pages for its own arrays, but DOLFINx and Numba do not.
        start = blocks[0] - blocks[0] % page
        libc.madvise(start, blocks[-1] - start, _MADV_HUGEPAGE)
        old_lid, self._lid = self._lid, libc.realloc(blocks.pop(), _LID_BYTES)
        for address in (old_lid, *blocks):
            libc.free(address)
        libc.malloc_trim(0)  # the small pages of the blocks' headers would keep huge ones out

    def close(self) -> None:
        _glibc().free(self._lid)
        _glibc().malloc_trim(0)


_gap: ContextVar[_Gap | None] = ContextVar("gap", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    """In this block, freed arrays stay for the next ones. Afterwards all that is free goes back."""
    is_limited = resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
    if is_limited or platform.libc_ver()[0] != "glibc":
        yield
        return
    token = _gap.set(gap := _Gap())
    try:
        gap.widen(_Gap.most_nodes)
        yield
    finally:
        _gap.reset(token)
        gap.close()


def make_room(nodes: int) -> None:
    """For a solve with so many nodes on this rank. Outside `recycling`, it does nothing."""
    if (gap := _gap.get()) is not None:
        gap.widen(nodes)


def _take_from_heap(count: int, size: int) -> list[int]:
    """The addresses of up to `count` untouched blocks.

    There are none in a thread that has a heap of its own, or if the host has fixed the threshold.
    """
    libc, blocks, has_raised_threshold = _glibc(), list[int](), False
    while len(blocks) < count and (address := libc.malloc(size)):
        if _heap_start() <= address < libc.sbrk(0):
            blocks.append(address)
            continue
        libc.free(address)  # it was mapped apart, so the next of its size will not be
        if has_raised_threshold:
            break
        has_raised_threshold = True
    return blocks


@cache
def _heap_start() -> float:
    """Mapped blocks usually lie above the heap, but may lie below after `ulimit -s unlimited`."""
    with suppress(OSError, IndexError):
        after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return int(after_name[44])  # start_brk, the 47th field of all
    return math.inf


@cache
def _glibc() -> ctypes.CDLL:
    libc, pointer, size = ctypes.CDLL(None), ctypes.c_void_p, ctypes.c_size_t
    libc.malloc.argtypes, libc.malloc.restype = [size], pointer
    libc.realloc.argtypes, libc.realloc.restype = [pointer, size], pointer
    libc.sbrk.argtypes, libc.sbrk.restype = [ctypes.c_ssize_t], pointer
    libc.free.argtypes, libc.free.restype = [pointer], None
    libc.madvise.argtypes = [pointer, size, ctypes.c_int]
    libc.malloc_trim.argtypes = [size]
    return libc
