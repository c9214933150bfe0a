"""The wheel holds the whole product, and set-up says what a machine lacks."""

import os
import platform
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

CHECKOUT = Path(__file__).resolve().parents[2]
wheels_only = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="set-up is for Linux x86-64"
)


def test_the_wheel_holds_every_module_and_example(tmp_path):
    source = tmp_path / "source"
    for package in ("obstacle", "fbhf_core"):
        shutil.copytree(
            CHECKOUT / package, source / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    wanted = {str(path.relative_to(source)) for path in source.rglob("*") if path.is_file()}
    shutil.copy(CHECKOUT / "pyproject.toml", source)
    (source / "README.md").touch()
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == wanted
        wheel.extractall(tmp_path / "site")

    code = "from obstacle import cli; print(cli.__file__); cli.main(['examples'])"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path / "site", capture_output=True, text=True
    )
    assert done.stdout.startswith(str(tmp_path / "site"))
    assert "torsion" in done.stdout


def test_every_dependency_is_pinned_within_its_range():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    lines = (CHECKOUT / "constraints.txt").read_text().splitlines()
    pins = {canonicalize_name(n): v for n, v in (s.split("==") for s in lines if s[0] != "#")}
    for text in project["dependencies"] + project["optional-dependencies"]["test"]:
        requirement = Requirement(text)
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_no_way_to_install_allows_a_vtk_that_the_readers_fail_on():
    """Before 9.6, `GetCellTypes()` needs an argument. PyVista alone would allow those releases."""
    for name in ("pyproject.toml", "environment.yml", "docs/installation.md"):
        [wanted] = re.findall(r"vtk(?:-base)?[<>=][^\s\"]+", (CHECKOUT / name).read_text())
        assert list(Requirement(wanted).specifier.filter(["9.5.2", "9.6.0"])) == ["9.6.0"], name


@pytest.fixture
def setup(tmp_path):
    """Runs set-up in a copy, on a machine that has the shell's tools and those named."""
    tools = tmp_path / "bin"
    tools.mkdir()
    for name in ("dirname", "cat", "cksum", "uname", "grep", "find", "rm"):
        (tools / name).symlink_to(shutil.which(name))
    shutil.copytree(CHECKOUT / "scripts", tmp_path / "scripts")
    for name in ("pyproject.toml", "constraints.txt"):
        shutil.copy(CHECKOUT / name, tmp_path)

    def run(**programs):
        for name, script in programs.items():
            (tools / name).parent.mkdir(parents=True, exist_ok=True)
            (tools / name).write_text(f"#!/bin/sh\n{script}\n")
            (tools / name).chmod(0o755)
        env = {"PATH": str(tools), "HOME": str(tmp_path)}
        command = [shutil.which("sh"), tmp_path / "scripts/setup.sh"]
        return subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)

    return run


@wheels_only
def test_setup_names_what_is_missing(setup, tmp_path):
    for programs, advice in [
        ({}, "apt install gcc"),
        ({"gcc": "", "python3": "exit 1"}, "pyenv install"),
    ]:
        done = setup(**programs)
        assert done.returncode == 1
        assert advice in done.stderr
    assert not (tmp_path / ".venv").exists()


@wheels_only
def test_setup_finds_pyenvs_python_and_spares_a_folder_that_is_no_environment(setup, tmp_path):
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv/thesis.tex").write_text("mine")
    python = f'exec "{os.path.realpath(sys.executable)}" "$@"'
    done = setup(gcc="", python3="exit 1", **{"../.pyenv/versions/3.12.1/bin/python3": python})
    assert ".venv is not a virtual environment" in done.stderr
    assert (tmp_path / ".venv/thesis.tex").exists()
