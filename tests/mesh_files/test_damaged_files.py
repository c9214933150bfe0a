"""Seeded fuzzing with cut, changed and repeated bytes.

`python tests/mesh_files/test_damaged_files.py FOLDER COUNT` tries COUNT of each on its files.
"""

import resource
import shutil
import signal
import sys
import warnings
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from mesh_checks import with_tags, write_exodus

import obstacle
from obstacle import InputError
from obstacle.mesh import files
from obstacle.mesh.files.geo import vetted

PATCHES = [b"", b"-1", b"9" * 12, b"\xff\xff\xff\x7f", b"\0", b" ", b"\n", b"nan", b"7", b"x", b'"']
READERS = {
    ".toml": obstacle.load,
    ".csv": lambda path: obstacle.Table(path)([[0.1], [0.1]]),
    ".txt": lambda path: obstacle.Table(path, corners=[[0, 0], [1, 1]])([[0.1], [0.1]]),
    ".npy": lambda path: obstacle.Table(path, corners=[[0, 0], [1, 1]])([[0.1], [0.1]]),
    ".geo": vetted,
}


def damaged(data, random):
    at, length = random.integers(len(data)), random.integers(1, 60)
    patch = PATCHES[random.integers(len(PATCHES))]
    yield data[:at]
    yield data[:at] + patch + data[at + random.choice([1, len(patch)]) :]
    yield data[:at] + data[at : at + length] * random.choice([2, 3, 300]) + data[at + length :]


def fuzz(folder, count):
    """Our own parsers, in this process, with at most 10 s for a file and 3 GB in all."""

    def directly(library, function, *arguments):
        if library != "h5py":
            raise InputError("it is another library's")
        module, name = function.split(":")
        return getattr(import_module(module), name)(*arguments)

    files.isolated, random, refused = directly, np.random.default_rng(1), 0
    resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
    warnings.simplefilter("error")
    with TemporaryDirectory() as scratch:
        for original in sorted(folder.iterdir()):
            path, read = Path(scratch, original.name), READERS.get(original.suffix, files.read_mesh)
            read(original)
            for data in (d for _ in range(count) for d in damaged(original.read_bytes(), random)):
                path.write_bytes(data)
                signal.alarm(10)
                try:
                    read(path)
                except InputError as error:
                    refused += 1
                    assert "\n" not in str(error), error
    return refused


@pytest.fixture(scope="module")
def originals(samples, tmp_path_factory):
    ours, theirs = tmp_path_factory.mktemp("ours"), tmp_path_factory.mktemp("theirs")
    mesh = with_tags(samples / "triangle-linear-22.msh")
    mesh.write(ours / "a.xdmf", data_format="XML")
    for path in (ours / "a.meshb", theirs / "a.vtu", theirs / "a.vtk"):
        mesh.write(path)
    type(mesh)(mesh.points, mesh.cells[-1:]).write(ours / "a.xml")
    blocks = [("all", 1, "TRI3", mesh.cells[-1].data + 1)]
    write_exodus(theirs / "a.exo", mesh.points[:, :2], blocks, [("one", 1, [1], [1])])
    for path in samples.glob("triangle-linear-[24g]*"):
        shutil.copy(path, theirs if path.suffix == ".vtk" else ours)
    return ours, theirs


def test_a_cut_off_file_is_never_a_silent_part_of_the_mesh(originals, tmp_path, capfd):
    for original in sorted([*originals[0].iterdir(), *originals[1].iterdir()]):
        data, path = original.read_bytes(), tmp_path / original.name
        is_slow = original.parent == originals[1] or path.suffix == ".xdmf"  # a process for each
        for length in range(len(data) - 9, 0, -len(data) // 4 if is_slow else -29):
            path.write_bytes(data[:length])
            try:
                mesh = files.read_mesh(path)
            except InputError:
                continue
            # An Abaqus file has no counts, and a Medit file needs no End.
            notes = " ".join(mesh.notes)
            is_valid = path.suffix == ".inp" and len(mesh.points) == 15
            warned = path.suffix in (".inp", ".mesh", ".meshb") and (
                "dropped" in notes or "whole" in notes
            )
            assert is_valid or warned or (mesh.cell, len(mesh.cells)) == ("triangle", 16), (
                path,
                length,
            )
    assert capfd.readouterr() == ("", "")


def test_damaged_files_load_or_are_refused_cleanly(originals, tmp_path, mpirun):
    folder, root = shutil.copytree(originals[0], tmp_path / "all"), Path(__file__).parents[2]
    shutil.copy(root / "meshes" / "plate.geo", folder)
    shutil.copy(root / "obstacle" / "problem" / "examples" / "dam.toml", folder)
    (folder / "a.csv").write_text("x;y;height\n0;0;0,5\n1;0;2\n0;1;-3\n1;1;4\n0,5;0,4;1\n")
    np.savetxt(folder / "a.txt", np.eye(4), "%g")
    np.save(folder / "a.npy", np.eye(4))
    done = mpirun(1, __file__, folder, 40, timeout=200)
    assert (done.returncode, done.stderr) == (0, "")
    assert int(done.stdout) > 40 * len(list(folder.iterdir()))


if __name__ == "__main__":
    print(fuzz(Path(sys.argv[1]), int(sys.argv[2])))
