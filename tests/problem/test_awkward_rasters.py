"""A raster is read rightly or refused with the cause, whatever its side files and axes are like."""

import gzip
import json
from contextlib import chdir
from importlib import import_module
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from awkward_rasters import (
    AXIS,
    ENVI,
    ESRI,
    FLOATS,
    HEIGHTS,
    NORTH_UP,
    netcdf,
    raw,
    text_grid,
    with_auxiliary,
)

from obstacle import InputError, Table
from obstacle.problem.no_data import suspect_values

NODES = np.reshape(np.meshgrid(AXIS, AXIS), (2, -1))
INTEL, SHORTS = ESRI + "byteorder I\n", NORTH_UP.astype("<i2").tobytes()
SURFER = "DSAA\n3 3\n0 2\n0 2\n-22 0\n"
PLACE = "<GeoTransform>-0.5, 1, 0, 2.5, 0, -1</GeoTransform>"
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture(autouse=True)
def in_a_folder_and_in_this_process(monkeypatch, tmp_path, tmp_path_factory):
    """A process for each file would take most of the time."""

    def directly(library, function, *arguments):
        module, name = function.split(":")
        with chdir(tmp_path_factory.mktemp("scratch")):
            return getattr(import_module(module), name)(*arguments)

    monkeypatch.setattr("obstacle.problem.raster.isolated", directly)
    monkeypatch.chdir(tmp_path)


def assert_right(name, **options):
    assert Table(name, **options)(NODES) == pytest.approx(HEIGHTS.ravel())


@pytest.mark.parametrize("ranks", [1, 2])
def test_solving_on_them(mpirun, tmp_path, ranks):
    run = mpirun(ranks, Path(__file__).with_name("awkward_rasters.py"), cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    assert "cut off: it has 20 bytes, and cut.hdr needs 36" in found.pop("cut.flt")
    assert "time or a series" in found.pop("series.nc")
    assert "set missing = -9999" in found.pop("deep.csv")[1]
    assert [result[0] for result in found.values()] == pytest.approx([-12] * 5)


READ = {
    "floats": lambda: raw("a.flt", INTEL),
    "a line end after the values": lambda: raw("a.flt", INTEL, FLOATS + b"\r\n"),
    "decimal commas": lambda: raw(
        "a.flt", INTEL.replace("center 0", "corner -0,5").replace("size 1", "size 1,0")
    ),
    "capitals": lambda: raw("A.FLT", INTEL.upper(), header_name="A.HDR"),
    "skipped bytes": lambda: raw(
        "a.dem", INTEL + "nbits 16\npixeltype signedint\nskipbytes 7", b"\1" * 7 + SHORTS
    ),
    "ENVI without a suffix": lambda: raw("a", ENVI),
    "ENVI's .dat.hdr": lambda: raw("a.dat", ENVI, header_name="a.dat.hdr"),
    "ENVI, packed": lambda: raw("a.img", ENVI + "file compression = 1\n", gzip.compress(FLOATS)),
    "ENVI's gain": lambda: raw(
        "a.bsq",
        ENVI + "header offset = 3\ndata gain values = {0.5}\ndata offset values = {4}\n",
        b"abc" + (2 * NORTH_UP - 8).astype("<f4").tobytes(),
    ),
    "an offset beside Surfer's text": lambda: with_auxiliary(
        text_grid("a.grd", HEIGHTS - 3, SURFER), "<Offset>3</Offset>"
    ),
    "a place beside it": lambda: with_auxiliary(raw("a.bil", ENVI.split("map")[0]), "", PLACE),
    "the same place twice": lambda: with_auxiliary(text_grid("a.asc"), "", PLACE),
    "another file's header": lambda: raw("a.flt", INTEL) and text_grid("a.asc"),
}


@pytest.mark.parametrize("case", READ)
def test_side_files_are_followed(case):
    assert_right(READ[case]())


REFUSED = {
    "it has 18 bytes, and a.hdr needs 36": lambda: raw("a.flt", INTEL, FLOATS[:18]),
    "it has 35 bytes": lambda: raw("a.img", ENVI, FLOATS[:-1]),
    "it has 30 bytes": lambda: raw(
        "a.img", ENVI + "file compression = 1\n", gzip.compress(FLOATS[:30])
    ),
    "needs 40": lambda: raw("a.bip", ENVI + "header offset = 4\n"),
    "describes only 18": lambda: raw("a.bil", INTEL + "nbits 16\npixeltype signedint\n"),
    "describes only 9": lambda: raw("a.bil", INTEL, SHORTS[:11]),
    "order of its bytes": lambda: raw("a.flt", ESRI),
    "what kind of numbers": lambda: raw("a.bil", INTEL + "nbits 16\n", SHORTS),
    "gaps between its rows": lambda: raw("a.bil", INTEL + "nbits 8\ntotalrowbytes 4", bytes(12)),
    "its header a.hdr is not beside it": lambda: raw("a.flt", INTEL, header_name="b.hdr"),
    "only a header": lambda: raw("a.flt", INTEL) and "a.hdr",
    "8 values for 3 rows": lambda: text_grid("a.grd", [HEIGHTS.ravel()[:8]], SURFER),
    "a.asc.aux.xml is damaged": lambda: with_auxiliary(text_grid("a.asc"), "<Scale>0.1"),
    "different places": lambda: with_auxiliary(text_grid("a.asc"), "", PLACE.replace("2.5", "9")),
    "no coordinates; add corners": lambda: raw("a.bil", ENVI.split("map")[0]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_gdal_would_misread_is_refused(message):
    with pytest.raises(InputError, match=message):
        Table(REFUSED[message]())


def test_no_data_in_a_side_file_and_a_change_to_it():
    plain = Table(name := text_grid("a.asc"))
    holed = Table(with_auxiliary(name, "<NoDataValue>-11</NoDataValue><Scale>2</Scale>"))
    assert plain([[1], [1]]) == -11
    np.testing.assert_array_equal(holed([[1, 2], [1, 1]]), [np.nan, -24])


def test_a_list_of_points_beside_a_raw_grid_of_its_name():
    raw("a.flt", INTEL)
    np.savetxt("a.dat", np.column_stack([*NODES, HEIGHTS.ravel()]))
    assert_right("a.dat")


@pytest.mark.parametrize("x_first", [False, True])
@pytest.mark.parametrize(
    ("x", "y", "attributes"),
    [
        ("rlon", "rlat", {}),
        ("west_east", "south_north", {}),
        ("xc", "other", {}),
        ("other", "ynode", {"other": {"long_name": "distance on the T grid"}}),
        ("dimx", "GridY", {}),
        ("a", "b", {"a": {"axis": "X"}}),
        ("a", "b", {"b": {"units": "degrees_north"}}),
        ("a", "b", {"a": {"standard_name": "projection_x_coordinate"}}),
        ("a", "b", {"a": {"long_name": "Easting"}, "b": {"units": "yards"}}),
        ("y", "x", {"y": {"axis": "X"}, "x": {"axis": "Y"}}),
        ("x", "depth", {"depth": {"axis": "Z"}}),
    ],
)
def test_axes_are_known_by_their_attributes_and_names(x, y, attributes, x_first):
    assert_right(netcdf("a.nc", x, y, x_first, **attributes))


@pytest.mark.parametrize(
    ("name", "attributes"),
    [
        ("time", {}),
        ("year", {}),
        ("t", {}),
        ("valid_time", {}),
        ("n", {"axis": "T"}),
        ("n", {"units": "days since 2000-01-01"}),
        ("n", {"standard_name": "time"}),
        ("n", {"calendar": "noleap"}),
    ],
)
def test_time_is_no_axis_of_space(name, attributes):
    with pytest.raises(InputError, match=f"varies along {name}, which is time"):
        Table(netcdf("a.nc", "x", name, **{name: attributes}))


@pytest.mark.parametrize("layout", ["vectors", "matrices", "points"])
def test_coordinates_that_are_not_named_as_their_dimensions(layout):
    values = {
        "vectors": {"lon": ("i", AXIS), "lat": ("j", AXIS), "bed": ("ij", HEIGHTS.T)},
        "matrices": {"X": ("ij", NODES[1]), "Y": ("ij", NODES[0]), "bed": ("ij", HEIGHTS.T)},
        "points": {"x": ("n", NODES[0]), "y": ("n", NODES[1]), "bed": ("n", HEIGHTS)},
    }
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, size in {"i": 3, "j": 3, "n": 9}.items():
            file.createDimension(name, size)
        for name, (dimensions, numbers) in values[layout].items():
            variable = file.createVariable(name, "f8", tuple(dimensions))
            variable[:] = numbers.reshape(variable.shape)
    assert_right("a.nc")


def test_variables_in_groups_go_by_name_or_by_path():
    netcdf("a.nc", "x", "y", group="survey/terrain")
    assert_right("a.nc", variable="bed")
    with netCDF4.Dataset("a.nc", "a") as file:
        file.createVariable("older/bed", "f4", ("y", "x"))[:] = 0
    assert_right("a.nc", variable="/survey/terrain/bed")
    with pytest.raises(InputError, match="survey/terrain/bed, older/bed"):
        Table("a.nc", variable="bed")


@pytest.mark.parametrize("kind", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
def test_a_small_classic_file_is_read_unless_it_is_cut_off(kind):
    path = Path(netcdf("a.nc", "x", "y", kind=f"NETCDF3_{kind}"))
    assert_right(path)
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.raises(InputError, match="cut off"):
        Table(path)


def test_marks_for_no_data_are_found_unless_they_blend_in():
    depths = np.random.default_rng(0).uniform(-10900, 0, 5000)
    assert suspect_values(np.append(depths, -9999)) == [-9999]
    assert suspect_values(np.append(depths.round(), [-9999] * 9 + [-32768])) == [-32768, -9999]
    assert suspect_values(np.append(depths.round().clip(-9900), -9999)) == [-9999]
    assert suspect_values(np.arange(-11000.0, 1000).repeat(3)) == []
