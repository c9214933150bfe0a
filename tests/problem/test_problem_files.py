"""Problem files as people save and type them, and overrides of their keys."""

import json
import re
import unicodedata
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from obstacle.errors import InputError
from obstacle.problem import from_dict, load, parse_override, to_dict
from obstacle.problem.layout import SECTIONS

CLEAN = """\
# Plaque en béton, 20 °C
[parameters]
c = 0.5

[mesh]
file = "my meshes/new part.msh"
refine = 2

[equation]
load = "c * x"
diffusion = { "mild steel" = 50, 7 = 1 }
energy = "minimal-surface"

[[boundary]]
where = "all"
value = 0

[[boundary]]
where = [
    "x <= 0",  # a comment with "quotes" and [brackets
    3,
]
flux = -1.5

[solver]
method = "condat-vu"
max_steps = 500
tolerance = "discretisation"
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("problèmes d'été")
    (path / "my meshes").mkdir()
    (path / "my meshes" / "new part.msh").touch()
    return path


def read(folder, content, overrides=None):
    path = folder / "plate.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(path, overrides)


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new, 1)


def test_clean_file(folder):
    problem = read(folder, CLEAN)
    assert problem.mesh == folder / "my meshes" / "new part.msh" and problem.name == "plate"
    assert problem.diffusion == {"mild steel": 50, 7: 1} and problem.load([[3.0]]) == 1.5
    assert problem.boundary[1].where[1] == 3 and problem.boundary[1].flux == -1.5
    content = json.loads(json.dumps(to_dict(problem), allow_nan=False))
    assert vars(from_dict(content, "plate")) == vars(problem)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        *(CLEAN.encode(code) for code in ("utf-32", "cp1252", "mac-roman")),
        edited("Plaque en béton, 20 °C", "表の板").encode("shift-jis"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.rstrip(),
        CLEAN.replace(" = ", "\u00a0=\u00a0"),
        re.sub(r'"(.*?)"', r"“\1”", CLEAN),
        re.sub(r'= "(.*?)"', r"= \1", CLEAN),
        edited("[mesh]\nfile", "[ MESH ]\nFile"),
        edited("[[boundary]]", "[[Boundary]]"),
        edited("max_steps = 500", 'Max Steps = "500"'),
        edited("max_steps = 500", "max-steps = 5e2"),
        edited("c = 0.5", "c = .5"),
        edited("c = 0.5", 'c = " 0.5 "'),
        edited("-1.5", "−1.5"),
        edited("    3,", '    "3",'),
        edited("condat-vu", "Condat–Vũ"),
        edited("minimal-surface", "Minimal_Surface"),
        edited("discretisation", "DISCRETIZATION"),
        edited("meshes/new", "meshes\\new"),
        edited("meshes/new", "meshes\\\\new"),
        edited(", 7 = 1 }", ",\n  7 = 1,\n}"),
        edited('= { "mild steel" = 50, 7 = 1 }', '."mild steel" = 50\ndiffusion.7 = 1'),
    ],
    ids=lambda _: "",
)
def test_variant_gives_the_clean_result(folder, content):
    assert vars(read(folder, content)) == vars(read(folder, CLEAN))


def test_accents_in_names_and_paths(folder):
    stored = folder / unicodedata.normalize("NFD", "pièce.msh")
    stored.touch()
    text = (
        '[parameters]\nε = 2\n[mesh]\nfile = "pièce.msh"\n[equation]\nload = { béton armé = "ε" }'
    )
    problem = read(folder, text)
    assert problem.mesh.samefile(stored) and problem.load == {"béton armé": 2}


@pytest.mark.parametrize(
    ("content", "line", "message"),
    [
        (edited("refine", "refien"), 7, "mesh.refien: unknown key; did you mean 'refine'?"),
        (edited("[solver]", "[solvr]"), 25, "unknown section; did you mean 'solver'?"),
        (edited("refine", "lower"), 7, "it belongs in [obstacle]"),
        (edited("refine = 2", "refine = 2\nrefine = 3"), 8, "given twice"),
        (edited("refine = 2", "refine = 2\nRefine = 3"), 8, "given twice"),
        (edited("refine = 2", "refine 2"), 7, "expected key = value"),
        (edited("refine = 2", "refine ="), 7, "not valid TOML"),
        (edited("refine = 2", "refine = " + "9" * 5000), 7, "too large"),
        (edited("refine = 2", 'shape = "disk"'), 7, "takes no shape"),
        (edited("new part", "other"), 6, "other.msh does not exist"),
        (edited("0.5", "0,5"), 3, "decimals take a point"),
        (edited("0.5", "1e999"), 3, "too large"),
        (edited("0.5", "nan"), 3, "NaN"),
        (edited("0.5", "9**9**9"), 3, "too large"),
        (edited('"c * x"', '"c * x'), 10, "closing quote"),
        (edited('"c * x"', '"cc * x"'), 10, "equation.load: bad formula"),
        (edited('"c * x"', '"h.csv"'), 10, "{ table = 'h.csv' }"),
        (edited('"c * x"', '{ table = "h.csv" }'), 10, "h.csv does not exist"),
        (edited('"c * x"', "[" * 5000), 10, "nested more than"),
        (edited("load", "a." * 5000 + "a"), 10, "nested more than"),
        (edited("= 50,", "= -50,"), 11, "equation.diffusion.mild steel"),
        (edited("mild steel", "béton").encode("cp1252"), 11, "save the file as UTF-8"),
        (edited("value = 0\n", ""), 14, "needs a value or a flux"),
        (edited('where = "all"\n', ""), 14, '"where" is missing'),
        (edited("flux", "flx"), 23, "did you mean 'flux'?"),
        (edited("x <= 0", "x <= "), 19, "boundary.1.where: bad formula"),
        (edited("3,\n]", "3,\n"), 19, "never closed"),
        (edited("3,\n]", "3\n4]"), 19, "not valid TOML"),
        (edited("condat-vu", "tsng"), 26, "did you mean 'tseng'?"),
        (CLEAN + 'boundary = "weak"', 29, "solver.boundary: unknown choice"),
        ('[mesh]\nshape = "disk"\n[boundary]\nwhere = "all"\nvalue = "q"', 5, "unknown name"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) and len(value) < 60 else "",
)
def test_refusal_names_line_and_cause(folder, content, line, message):
    with pytest.raises(InputError, match=rf"plate\.toml, line {line}: .*{re.escape(message)}"):
        read(folder, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "a shape or a file is missing"),
        (b"#" * 1_000_001, "larger than 1 MB"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b"PK\x03\x04", "office document"),
        (CLEAN.encode("utf-16")[:-1], "cut off"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_file(folder, content, message):
    with pytest.raises(InputError, match=message):
        read(folder, content)


def test_finding_a_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ball").mkdir()
    Path("own.toml").write_text('[mesh]\nshape = "disk"')
    assert load("BALL").name == "ball" and load("own").mesh.shape == "disk"
    for name, message in [("bal", "mean 'ball'"), (".", "a folder"), ("a.msh", "is a mesh")]:
        with pytest.raises(InputError, match=message):
            load(name)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("6", 6),
        ("1e-3", 1e-3),
        ("paper", "paper"),
        ('"x < 0"', "x < 0"),
        ("x <= 0", "x <= 0"),
        ("min(x, 1)", "min(x, 1)"),
        ("[8, 4]", [8, 4]),
        ("[1,-y]", [1, "-y"]),
        ("{table=a b.csv}", {"table": "a b.csv"}),
        ("2#a.msh", "2#a.msh"),
        ("2024-01-31", "2024-01-31"),
        ("1\nother = 2", "1\nother = 2"),
    ],
)
def test_parse_override(text, value):
    assert parse_override(f"a.b={text}") == ("a.b", value)


def test_overrides(folder):
    overrides = {
        "Mesh.Refine": 0,
        "parameters.C": 4,
        "equation.diffusion.Mild Steel": 9,
        "equation.diffusion.7": 2,
        "boundary.1.value": "c",
        "boundary.2.where": "hole",
        "boundary.2.flux": 1,
    }
    problem = read(folder, CLEAN, overrides)
    assert problem.refine == 0 and problem.diffusion == {"mild steel": 9, 7: 2}
    assert [(entry.value, entry.flux) for entry in problem.boundary[1:]] == [(4, None), (None, 1)]
    problem = load("torsion", {"obstacle.upper": "none", "mesh.cells.1": 3, "boundary.value": 1})
    assert (problem.upper, problem.mesh.cells, problem.boundary[0].value) == (None, (8, 3), 1)


def test_overriding_the_mesh_discards_the_old_one(folder, monkeypatch):
    monkeypatch.chdir(folder / "my meshes")
    part = Path.cwd() / "new part.msh"
    problem = load("ball", {"mesh.file": part.name})
    assert (problem.mesh, problem.refine) == (part, 0)
    assert load("ball", {"mesh.refine": 1, "mesh.file": part.name}).refine == 1
    assert read(folder, CLEAN, {"mesh.file": part.name}).mesh == part
    assert read(folder, CLEAN, {"mesh.cells": 2, "mesh.shape": "disk"}).mesh.cells == (2,)
    assert load("ball", {"mesh.shape": "l-shape"}).mesh.corners == ((-2, -2), (2, 2))
    assert load("ball", {"mesh.shape": "disk"}).mesh.radius == 1
    assert load("ball", {"mesh.shape": "box"}).refine == 0


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("parameters.cc", 1, "no such parameter; did you mean 'c'?"),
        ("c", 1, "did you mean 'parameters.c'?"),
        ("refine", 1, "did you mean 'mesh.refine'?"),
        ("mesh.refin", 1, "did you mean 'refine'?"),
        ("mesh.refine", -1, "whole number"),
        ("boundary.5.value", 1, "the next new one is boundary.1"),
        ("mesh.cells.2", 1, "from 0 to 1"),
        ("equation.load", "2c", "a product needs"),
    ],
)
def test_bad_override_is_not_blamed_on_the_file(key, value, message):
    with pytest.raises(InputError, match=rf"^override {key}: .*{re.escape(message)}"):
        load("torsion", {key: value})


def answers_or_refuses(action):
    try:
        problem = action()
    except InputError as error:
        assert str(error)
    else:
        content = json.loads(json.dumps(to_dict(problem), allow_nan=False))
        assert to_dict(from_dict(content)) == content


SPLICES = st.lists(
    st.tuples(
        st.integers(0, len(CLEAN)),
        st.integers(0, 12),
        st.text("[]{}\"'\\=,.#\n x1“”", max_size=4).map(str.encode) | st.binary(max_size=3),
    ),
    min_size=1,
    max_size=3,
)
KEYS = [
    f"{section}{key}{inner}"
    for section, keys in (SECTIONS | {"parameters": ("c", "d")}).items()
    for key in ("", ".0", *(f".{key}" for key in keys))
    for inner in ("", "", ".0", ".table")
]
VALUES = st.recursive(
    st.sampled_from(["x", "c", "x<0", "all", "disk", "box", "none", "inf", "", None, True, 10**400])
    | st.integers(-2, 9)
    | st.floats()
    | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["table", "where", "value", "1", ""]), inner, max_size=2)
    ),
    max_leaves=5,
)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(SPLICES)
def test_damaged_file_is_answered_or_refused(folder, splices):
    content = CLEAN.encode()
    for start, length, new in splices:
        content = content[:start] + new + content[start + length :]
    answers_or_refuses(lambda: read(folder, content))


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.dictionaries(st.sampled_from(KEYS) | st.text(max_size=5), VALUES, min_size=1, max_size=2))
def test_any_override_is_answered_or_refused(overrides):
    answers_or_refuses(lambda: load("torsion", overrides))


@pytest.mark.parametrize("slip", ["", "refine = .0\n"], ids=["valid", "loose"])
def test_text_in_strings_stays_as_typed(folder, slip):
    name = "\u0645\u06cc\u200c\u0634\u0648\u062f"
    (folder / 'a"b.msh').touch()
    problem = read(
        folder, f'[mesh]\nfile = "a\\"b.msh"\n{slip}[equation]\nload = {{ "{name}" = 1 }}'
    )
    assert (problem.mesh.name, problem.load) == ('a"b.msh', {name: 1})
