"""Tables of heights: as spreadsheets save them, and interpolated as SciPy does."""

import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

from obstacle.errors import InputError
from obstacle.problem import Table, load

pytestmark = pytest.mark.filterwarnings("error")
BODY = "0,0,0.25\n0,0.5,-1.5\n2,0,1234.5\n2,0.5,2\n"
CLEAN = "x,y,height\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
CORNERS = [[0, 0, 2, 2], [0, 0.5, 0, 0.5]]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "höhen 1.csv"

    def make(content):
        if isinstance(content, np.ndarray):
            np.savetxt(path, content, delimiter=",")
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Table(path)

    return make


def each_row(template, header):
    return "\n".join([header, *(template.format(*row.split(",")) for row in BODY.split())])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        BODY,
        GERMAN,
        GERMAN.replace("1234", "1.234"),
        GERMAN.replace("1234", "1\u202f234"),
        GERMAN.replace(";", "\t").encode("utf-16"),
        GERMAN.replace(";", "  "),
        GERMAN.replace("x;y;height\n", ""),
        "sep=;\n" + GERMAN,
        ("Messung März;;\n;;\n" + GERMAN.replace("height", "Höhe [µm]") + ";;\n").encode("cp1252"),
        re.sub("[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", ", "),
        CLEAN.replace("-", "−"),
        CLEAN.upper(),
        CLEAN + CLEAN,
        "Survey 7, 2024\n" + BODY,
        "Heights in x, y\n" + CLEAN,
        "points,2,2\n" + CLEAN,
        "# a comment\n# x,y,height\n" + BODY + "# the end",
        "x,y,z\nmm,mm,mm\n" + BODY,
        ("# heights along x\n# x y height\n" + BODY + "# more of x").replace(",", " "),
        ("X (m),Y (m),Z (m)\n" + BODY).replace(",", "   "),
        "East,North,Level\n" + BODY,
        each_row("{2},{1},{0}", "Height (m),Y (m),X (m)"),
        each_row(",{},{},{},", ",x,y,height,"),
        each_row("7,{},{},{}", ",x,y,level"),
        each_row("7,{},{},{},good", "Point,x_mm,y_mm,gap,remark"),
        each_row("7,{},{},{}", "#,x,y,height"),
        each_row("7,{},{},{}", "#,x,y,gap"),
        each_row("{},{},{},0.1", "x,y,height,error"),
        each_row("{},{},{},0.1", "x,y,height,height error"),
    ],
    ids=lambda _: "",
)
def test_variant_gives_the_clean_heights(table, content):
    assert table(content)(CORNERS).tolist() == [0.25, -1.5, 1234.5, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-1.5", ""), "line 3: the height is missing"),
        (CLEAN.replace("-1.5", "NaN"), "line 3: the height 'NaN' is not a finite number"),
        (CLEAN.replace("-1.5", "1e999"), "line 3: the height '1e999' is too large"),
        (CLEAN.replace("0,0,", "#DIV/0!,0,"), "line 2: the x '#DIV/0!'"),
        (BODY.replace("0,0,", "O,0,"), "line 1: the x 'O'"),
        (CLEAN.replace("-1.5", "-1,5"), "line 3: it has 4 cells"),
        (GERMAN.replace("-1,5", "-1.5"), "line 3: the height '-1.5' has another decimal mark"),
        ("x;height\n0;1,234\n1;2", "line 2: the height '1,234' may have a decimal mark or"),
        ("x;height\n0;1.234\n1;2", "line 2: the height '1.234' may have a decimal mark or"),
        (CLEAN + "0,0,7", "lines 2 and 6: the point (0, 0) has two heights"),
        (each_row("{},{},{},1", "x,y,first,second"), "line 1: cannot tell which columns"),
        (",0,1,2\n0,5,5,5\n1,5,6,5\n2,5,5,5", "cannot tell which columns"),
        ("x,y,height\n0,0,1\n1,1,1\n2,2,1", "on one line"),
        (CLEAN + "1e20,0.1,0", "on one line"),
        ("x,height\n0,1", "two different points"),
        ("x,y,height\n", "no rows of numbers"),
    ],
)
def test_refusal(table, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        table(content)


@pytest.mark.parametrize(("delimiter", "mark"), [",.", ";,", ";.", "\t,", " ."])
def test_long_table(table, delimiter, mark):
    def spelled(last=""):
        rows = [f"{i}|{i / 4}" for i in range(1000)]
        text = "\n".join(["Title", "", "x|height", *rows, last])
        return text.replace(".", mark).replace("|", delimiter)

    assert table(spelled())([[0, 998.5]]).tolist() == [0, 998.5 / 4]
    assert table(spelled()) == table(spelled("\n# the end"))
    with pytest.raises(InputError, match="lines 9 and 1004"):
        table(spelled("5|0"))
    with pytest.raises(InputError, match="line 1004: the height 'nan'"):
        table(spelled("1000|nan"))


def test_uneven_grid_in_any_order(table):
    rng = np.random.default_rng(1)
    xs, ys, heights = np.sort(rng.random(7)), np.sort(rng.random(5)), rng.random((7, 5))
    rows = np.column_stack([np.repeat(xs, 5), np.tile(ys, 7), heights.ravel()])
    points = rng.uniform([xs[0], ys[0]], [xs[-1], ys[-1]], (500, 2))
    expected = RegularGridInterpolator((xs, ys), heights)(points)
    np.testing.assert_allclose(table(rng.permutation(rows))(points.T), expected, rtol=1e-12)


@pytest.mark.parametrize("origin", [0, 5e6])
def test_scattered_points(table, origin):
    rng = np.random.default_rng(2)
    known = np.vstack([[[0, 0], [0, 50], [90, 0], [90, 50]], rng.random((200, 2)) * [90, 50]])
    heights, points = rng.random(len(known)), rng.random((40_000, 2)) * [90, 50]
    measured = table(np.column_stack([known + origin, heights]))
    expected = LinearNDInterpolator(known, heights)(points)
    np.testing.assert_allclose(measured(points.T + origin), expected, atol=1e-6)
    copy = pickle.loads(pickle.dumps(measured))
    np.testing.assert_allclose(copy(known.T + origin), heights, atol=1e-6)


@pytest.mark.parametrize("digits", [6, 9, 12, 14, 16])
def test_rotated_grid_is_right_along_its_edges(table, digits):
    def grid(n):
        u, v = np.meshgrid(*[np.linspace(0, 1, n)] * 2)
        return (u + 1j * v).ravel() * np.exp(0.5j)

    known, points = np.round(grid(30), digits), grid(65)
    measured = table(np.column_stack([known.real, known.imag, abs(known) ** 2]))
    # Linear interpolation of r^2 errs by at most half the squared spacing.
    error = measured([points.real, points.imag]) - abs(points) ** 2
    assert abs(error).max() < 0.5 / 29**2 + 1e-5


def test_profile_on_an_interval(table):
    profile = table("X;Height;Error\n2;1;5\n0;0;6\n3;-1;7")
    assert profile([[0, 1, 2.5, 3]]).tolist() == [0, 0.5, 0, -1]
    with pytest.raises(InputError, match=r"does not cover the mesh.*extends in y"):
        profile([[1], [1]])


@pytest.mark.parametrize("content", [CLEAN, CLEAN + "1,0.2,0"], ids=["grid", "scattered"])
def test_cover(table, content):
    measured = table(content)
    assert measured([[2 + 1e-7], [0.5 + 1e-7]]) == pytest.approx(2)
    message = (
        r"does not cover the mesh: the point \(2.001, 0.25\).*x from 0 to 2 and y from 0 to 0.5"
    )
    with pytest.raises(InputError, match=message):
        measured([[1, 2.001], [0.1, 0.25]])


def test_point_inside_the_extent_but_outside_the_outline(table):
    with pytest.raises(InputError, match="outside the outline"):
        table("0,0,1\n1,0,1\n0,1,1")([[0.6], [0.6]])


def test_equality_is_by_content(table):
    assert len({table(CLEAN), table(GERMAN), table(CLEAN.replace("0.25", "0.26"))}) == 2


def test_path_is_relative_to_the_file_or_for_an_override_to_the_caller(tmp_path, monkeypatch):
    (tmp_path / "case").mkdir()
    problem = tmp_path / "case" / "p.toml"
    problem.write_text('mesh.shape = "interval"\n[obstacle]\nlower = { Table = "h.csv" }')
    (tmp_path / "case" / "h.csv").write_text("0,1\n1,1")
    (tmp_path / "h.csv").write_text("0,2\n1,2")
    monkeypatch.chdir(tmp_path)
    assert load(problem).lower([[0.5]]) == 1
    assert load(problem, {"obstacle.lower.table": "h.csv"}).lower([[0.5]]) == 2


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.sampled_from([CLEAN, GERMAN, BODY]),
    st.integers(0, len(CLEAN)),
    st.integers(0, 15),
    st.text('019,;.\n\t "#xye-', max_size=8),
)
def test_damaged_table_is_answered_or_refused(table, content, start, length, new):
    try:
        heights = table(content[:start] + new + content[start + length :])([[0.1], [0.1]])
    except InputError as error:
        assert "höhen 1.csv" in str(error)
    else:
        assert np.isfinite(heights).all()
