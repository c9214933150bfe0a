import subprocess
import sys
from contextlib import chdir
from importlib import import_module
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def gmsh_works():
    if subprocess.run([sys.executable, "-c", "import gmsh"], capture_output=True).returncode:
        pytest.skip("Gmsh or its system libraries are not installed")


@pytest.fixture(scope="session")
def samples(gmsh_works, tmp_path_factory):
    """The folder of meshes that made_by_gmsh.py describes."""
    folder = tmp_path_factory.mktemp("samples")
    script = Path(__file__).with_name("made_by_gmsh.py")
    subprocess.run([sys.executable, script, folder], check=True, timeout=120)
    return folder


@pytest.fixture
def in_this_process(monkeypatch, tmp_path_factory):
    """Sound files need no process of their own, which would take most of a test's time."""

    def directly(library, function, *arguments):
        module, name = function.split(":")
        with chdir(tmp_path_factory.mktemp("scratch")):
            return getattr(import_module(module), name)(*arguments)

    monkeypatch.setattr("obstacle.mesh.files.isolated", directly)
