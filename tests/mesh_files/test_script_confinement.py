"""Two guards keep a .geo script in: what Gmsh gets is checked, and the system confines Gmsh."""

import subprocess
import sys
from contextlib import suppress

import pytest

from obstacle import InputError
from obstacle.isolation import isolated
from obstacle.mesh.files import read_mesh
from obstacle.mesh.files.geo import DATA_SUFFIXES, vetted

SQUARE = 'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 1, 1};\nMesh.MeshSizeMax = 0.5;\n'
RUN = "SystemCall 'touch MARK';"
TRICKS = [
    f"For i In {{1:2}} /*\n{RUN} // */\nEndFor\n",
    f'For i In {{1:2}} s = "\n{RUN} //";\nEndFor\n',
    f'If (0) s = " EndIf {RUN} //";\nEndIf\n',
    f's = "{"x" * 1023};{RUN} //";\n',
    'Printf("hi") Exit; > "MARK";\n',
]


def marks(script, tmp_path, environment, vet):
    """Whether plain Gmsh, not confined at all, makes the mark."""
    (path := tmp_path / "a.geo").write_text(SQUARE + script.replace("MARK", str(tmp_path / "mark")))
    if vet:
        try:
            path.write_bytes(vetted(path)["0.geo"][1])
        except InputError:
            return False
    code = """import gmsh, sys
gmsh.initialize()
gmsh.option.setNumber("General.AbortOnError", 0)
gmsh.open(sys.argv[1])"""
    subprocess.run(
        [sys.executable, "-c", code, path], capture_output=True, env=environment, timeout=60
    )
    return (tmp_path / "mark").exists()


@pytest.mark.parametrize("script", TRICKS, ids=range(len(TRICKS)))
def test_the_check_alone_stops_hidden_commands(gmsh_works, tmp_path, environment, script):
    assert not marks(script, tmp_path, environment, vet=True)


@pytest.mark.parametrize("script", TRICKS[:2], ids=range(2))
def test_those_commands_do_run_without_it(gmsh_works, tmp_path, environment, script):
    assert marks(script, tmp_path, environment, vet=False)


@pytest.mark.parametrize("script", [RUN, 'Printf("hi") > "MARK";', 'Mesh 2; Save "MARK.msh";'])
def test_the_system_alone_stops_them_too(gmsh_works, tmp_path, script):
    if not isolated("Python", "obstacle.isolation:confine", "."):
        pytest.skip("this kernel has no Landlock")
    text = SQUARE + script.replace("MARK", str(tmp_path / "mark")) + "\n"
    with suppress(InputError):
        function = "obstacle.mesh.files.by_gmsh:run_script"
        isolated("Gmsh", function, {"0.geo": ("a.geo", text.encode())}, tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_harmless_words_in_strings_and_comments_stay(gmsh_works, tmp_path):
    names = ["Return duct", "Plugin // EndIf", "it's"]
    groups = "".join(f'Physical Curve("{name}") = {{{k}}};\n' for k, name in enumerate(names, 1))
    loop = 'For i In {1:2} // don\'t\n  Printf("step %g", i);\nEndFor\n'
    (tmp_path / "a.geo").write_text(f"{SQUARE}/* SystemCall */{loop}{groups}")
    assert [group.name for group in read_mesh(tmp_path / "a.geo").groups] == names


def test_a_crash_in_a_library_is_a_message():
    with pytest.raises(InputError, match="VTK crashed on it"):
        isolated("VTK", "ctypes:string_at", 1)


def test_gmsh_runs_nothing_that_is_passed_unchecked_as_data(gmsh_works, tmp_path, environment):
    code = """import gmsh, pathlib, sys
gmsh.initialize()
gmsh.option.setNumber("General.AbortOnError", 0)
for suffix in sys.argv[1:]:
    pathlib.Path("a" + suffix).write_text(f'Printf("ran") > "mark{suffix}";\\\\n')
    gmsh.merge("a" + suffix)"""
    command = [sys.executable, "-c", code, *DATA_SUFFIXES, ".script"]
    subprocess.run(command, capture_output=True, env=environment, timeout=60, cwd=tmp_path)
    assert [mark.suffix for mark in tmp_path.glob("mark*")] == [".script"]


def test_an_included_file_is_checked_whatever_its_suffix(tmp_path):
    (tmp_path / "sizes.dat").write_text(RUN)
    (tmp_path / "a.geo").write_text('Include "sizes.dat";\n')
    with pytest.raises(InputError, match=r"sizes\.dat uses SystemCall"):
        vetted(tmp_path / "a.geo")
