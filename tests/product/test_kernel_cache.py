"""The cache of compiled kernels: upgrades, damage, a full disk, and unlike hosts."""

import errno
import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fbhf_core.kernel_cache import KernelFiles
from obstacle import compiled

PIECES = """
import numpy as np
from obstacle.compiled import piece

FACTOR, TABLE, OFFSET, UNUSED = 2.0, np.array([0.0, 0.0]), 0.0, 7

@piece
def inner(x, shift=0.0):
    return FACTOR * x + TABLE[1] + shift

@piece
def outer(x):
    return inner(x) + 1.0
"""
KERNELS = """
from __future__ import annotations
import cached_pieces
from cached_pieces import outer
from obstacle.compiled import kernel

@kernel
def answer(x: float) -> float:
    return outer(x) + cached_pieces.OFFSET
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports a kernel anew, and returns its value at 10 and whether it was compiled."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(compiled.numba.config, "CACHE_DIR", "")

    def run(pieces=PIECES, kernels=KERNELS):
        (tmp_path / "cached_pieces.py").write_text(pieces)
        (tmp_path / "cached_kernels.py").write_text(kernels)
        monkeypatch.setattr(compiled, "loading", compiled.Loading())
        importlib.invalidate_caches()
        value = importlib.import_module("cached_kernels").answer(10.0)
        del sys.modules["cached_kernels"], sys.modules["cached_pieces"]
        return value, compiled.loading.has_compiled

    return run


@pytest.mark.parametrize(
    ("old", "new", "value"),
    [
        ("inner(x) + 1.0", "inner(x) - 1.0", 19),
        ("FACTOR * x", "FACTOR / x", 1.2),
        ("= 2.0,", "= 3.0,", 31),
        ("[0.0, 0.0]", "[0.0, 5.0]", 26),
        ("shift=0.0", "shift=2.0", 23),
        ("0.0, 7", "4.0, 7", 25),
    ],
    ids=["piece", "piece's piece", "constant", "array", "default", "module's attribute"],
)
def test_a_change_in_another_file_compiles_the_kernel_again(run, tmp_path, old, new, value):
    assert run() == (21, True)
    assert run(PIECES.replace(old, new)) == (pytest.approx(value), True)
    assert len(list(tmp_path.glob("__pycache__/*"))) == 1


def test_a_change_that_the_kernel_does_not_use_compiles_nothing(run):
    run()
    assert run(PIECES.replace("0.0, 7", "0.0, 8"), f"# a new line\n{KERNELS}") == (21, False)


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:500], lambda data: data[:500] + bytes(99) + data[599:]],
    ids=["empty", "cut short", "zeros"],
)
def test_a_damaged_file_is_replaced(run, tmp_path, damage):
    run()
    for path in tmp_path.glob("__pycache__/*"):
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(21, True), (21, False)]


def test_a_full_disk_costs_only_the_caching(run, tmp_path, monkeypatch):
    def write_a_part(path, _data):
        path.write_text("part")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_a_part)
    with pytest.warns(RuntimeWarning, match="No space left.*NUMBA_CACHE_DIR"):
        assert run() == (21, True)
    assert list(tmp_path.glob("__pycache__/*")) == []


def test_hosts_that_write_at_once_each_get_their_own_code(tmp_path, monkeypatch):
    old, new = (((np.float64,), ("x86_64", name, "")) for name in ("haswell", "znver4"))
    first, second = (KernelFiles(compiled.row_product, tmp_path) for _ in range(2))
    replace = Path.replace

    def let_the_other_host_in(draft, path):
        monkeypatch.undo()
        second.save(new, "for the new processor")
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", let_the_other_host_in)
    first.save(old, "for the old processor")
    assert (first.load(old), first.load(new)) == ("for the old processor", "for the new processor")


def test_another_process_finds_the_solvers_kernels(environment):
    """Their names must not depend on addresses, or on the order of a set."""
    script = """
import obstacle
from obstacle.compiled import loading
obstacle.solve(obstacle.load("torsion", {"mesh.refine": 0, "accuracy.bound": True}))
print(loading.has_compiled)
"""
    for seed in "12":
        env = environment | {"PYTHONHASHSEED": seed}
        done = subprocess.run(
            [sys.executable, "-c", script], env=env, capture_output=True, text=True, timeout=400
        )
    assert done.stdout == "False\n", done.stderr
