"""Rasters as GDAL, netCDF and NumPy write them, no-data, and earlier results as data."""

import json
import tracemalloc
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
from rasterio import Affine

import obstacle
from obstacle import Boundary, InputError, Problem, Shape, Table
from obstacle.problem import from_dict, to_dict

FILES = Path(__file__).parents[1] / "mesh_files" / "files"
HEIGHTS = np.random.default_rng(0).integers(-90, 90, (4, 6)) / 8
NORTH_UP = Affine(10, 0, 500_000, 0, -10, 4_000_040)
SQUARE = Problem(Shape("rectangle", cells=20), load=-10, boundary=[Boundary("all", value=0)])
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def write(path, heights=HEIGHTS, transform=NORTH_UP, driver="GTiff", **options):
    shape = {"height": heights.shape[0], "width": heights.shape[1], "dtype": heights.dtype}
    with rasterio.open(path, "w", driver, count=1, transform=transform, **shape, **options) as file:
        file.write(heights, 1)
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.tif", {}),
        (
            "a.tif",
            {"transform": Affine(2, 0, -3, 0, 5, 1), "compress": "deflate", "bigtiff": "yes"},
        ),
        ("a.tif", {"transform": NORTH_UP @ Affine.rotation(30)}),
        ("a.tif", {"heights": (8 * HEIGHTS).astype("i2"), "nodata": 8 * HEIGHTS[1, 2]}),
        ("a.asc", {"driver": "AAIGrid", "nodata": HEIGHTS[0, 1]}),
        ("a.nc", {"driver": "netCDF", "nodata": HEIGHTS[3, 1], "crs": "EPSG:32633"}),
        *(("a.grd", {"driver": surfer}) for surfer in ("GSAG", "GSBG")),
        ("a.bil", {"driver": "EHdr", "heights": HEIGHTS.astype("f4")}),
    ],
)
def test_the_heights_are_where_gdal_finds_them(tmp_path, name, options):
    from rasterio.shutil import copy

    driver = options.get("driver", "GTiff")
    source = write(tmp_path / "source.tif", **options | {"driver": "GTiff"})
    copy(source, tmp_path / name, driver=driver) if driver != "GTiff" else source.rename(
        tmp_path / name
    )
    with rasterio.open(tmp_path / name) as file:
        expected = file.read(1, masked=True).astype(float).filled(np.nan)
        centres = file.xy(*np.indices(expected.shape).reshape(2, -1))
        corner, beyond = file.transform @ (0, 0), file.transform @ (-0.1, 0)
    table = Table(tmp_path / name)
    np.testing.assert_allclose(table(centres), expected.ravel(), atol=1e-8)
    assert table(np.c_[list(corner)]) == pytest.approx(expected[0, 0])
    assert len(table.notes) == ("nodata" in options)
    with pytest.raises(InputError, match="does not cover"):
        table(np.c_[list(beyond)])


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "lat")])
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_variables_with_any_order_and_packing(tmp_path, kind, order):
    axes = {"time": [0.0], "lat": [9.0, 7, 4, 0], "lon": np.arange(6.0)}
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=kind) as file:
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        for name in ("thk", "topg"):
            variable = file.createVariable(name, "i2", order, fill_value=-1000)
            variable.scale_factor, variable.add_offset = 1 / 8, 3.0
            heights = np.ma.masked_equal(HEIGHTS * (name == "topg"), HEIGHTS[2, 2])
            variable[:] = heights.T if order[0] == "lon" else heights[None]
    found = Table(path, variable="topg")(np.reshape(np.meshgrid(axes["lon"], axes["lat"]), (2, -1)))
    np.testing.assert_allclose(found, heights.filled(np.nan).ravel())
    with pytest.raises(InputError, match=r"choose one of its variables.*thk, topg"):
        Table(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"a\.nc"):
        Table(path, variable="topg")


@pytest.mark.parametrize("name", ["a.npy", "a.txt", "a.csv", "a.tif"])
def test_a_matrix_lies_between_its_corners(tmp_path, name):
    path = tmp_path / name
    np.save(tmp_path / "a.npy", HEIGHTS)
    np.savetxt(tmp_path / "a.txt", HEIGHTS, header="a scan")
    (tmp_path / "a.csv").write_text(
        "Scan 7\n" + "\n".join(";".join(map(str, row)) for row in HEIGHTS).replace(".", ","),
        "utf-16",
    )
    write(tmp_path / "a.tif", transform=None)
    x, y = np.reshape(np.meshgrid(np.linspace(0, 5, 6), np.linspace(1, 2, 4)), (2, -1))
    assert Table(path, corners=[[0, 1], [5, 2]])([x, y]) == pytest.approx(HEIGHTS.ravel())
    assert Table(path, corners=[[0, 2], [5, 1]])([x, y]) == pytest.approx(HEIGHTS[::-1].ravel())
    with pytest.raises(InputError, match="corners"):
        Table(path)


def test_a_first_row_with_a_word_in_it_is_no_title(tmp_path):
    (tmp_path / "a.csv").write_text("NA,1,2\n3,4,5\n6,7,8")
    with pytest.raises(InputError, match="'NA'"):
        Table(tmp_path / "a.csv", corners=[[0, 0], [1, 1]])


def test_an_srtm_tile(tmp_path):
    np.repeat(np.arange(1201, dtype=">i2"), 1201).tofile(tmp_path / "N46E007.hgt")
    assert Table(tmp_path / "N46E007.hgt")([[7.5, 7], [47, 46.5]]) == pytest.approx([0, 600])


def test_esri_grids():
    solution = obstacle.solve(replace(SQUARE, lower={"table": FILES / "floor.asc"}))
    assert solution.lower.x.array == pytest.approx(-0.05, rel=1e-14)
    assert solution.summary["notes"] == []
    three = Table(FILES / "three-columns.asc")
    assert three([[125, 100], [235, 200]]) == pytest.approx([-0.5, -1])
    with pytest.raises(InputError, match=r"outside.*x from 100 to 130 and y from 200 to 240"):
        obstacle.solve(replace(SQUARE, lower=three))


@pytest.mark.parametrize(("old", "new"), [("-0.2", "N/A"), ("-0.2", ""), ("-0.2", "1 2")])
def test_an_esri_grid_with_wrong_values_is_refused(tmp_path, old, new):
    (tmp_path / "a.asc").write_text((FILES / "three-columns.asc").read_text().replace(old, new))
    with pytest.raises(InputError, match=r"a\.asc"):
        Table(tmp_path / "a.asc")


@pytest.mark.parametrize(
    ("value", "missing"), [("-3.4028235e+38", None), ("-9999", -9999), ("NaN", "nan")]
)
def test_no_data_is_a_hole_in_the_floor(tmp_path, value, missing):
    (path := tmp_path / "a.xyz").write_text(
        (FILES / "no-data.xyz").read_text().replace("-3.4028235e+38", value)
    )
    table = Table(path, missing=missing)
    solution = obstacle.solve(replace(SQUARE, lower=table))
    hole = obstacle.solve(
        replace(SQUARE, lower="where(max(abs(x - 0.3), abs(y - 0.3)) < 0.09, -inf, -0.03)")
    )
    assert solution.energy == pytest.approx(hole.energy) == pytest.approx(-0.2401, abs=5e-5)
    assert ("no bound" if missing else "-3.4e+38") in solution.summary["notes"][0]
    assert from_dict(json.loads(json.dumps(solution.summary["problem"]))).lower == table
    with pytest.raises(InputError, match=r"load: the table .* has no data at \(0\.[23]"):
        obstacle.solve(replace(SQUARE, load=table))


def test_a_value_that_looks_like_no_data_gets_a_note(tmp_path):
    (tmp_path / "a.csv").write_text("0,1\n1,-9999\n2,3")
    assert "missing = -9999" in Table(tmp_path / "a.csv").notes[0]
    (tmp_path / "a.csv").write_text("0,1\n1,-9999\n2,-9000")
    assert Table(tmp_path / "a.csv").notes == []


def test_a_large_raster_takes_memory_in_proportion(tmp_path):
    ramp = np.add.outer(np.arange(4000, dtype="f4"), 2 * np.arange(4000, dtype="f4"))
    write(tmp_path / "a.tif", ramp, Affine(1, 0, -0.5, 0, 1, -0.5))
    points = np.random.default_rng(1).uniform(0, 3999, (2, 1_000_000))
    tracemalloc.start()
    table = Table(tmp_path / "a.tif")
    found = np.concatenate([table(part) for part in np.split(points, 20, axis=1)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found, 2 * points[0] + points[1], rtol=1e-12)
    assert peak < 5 * ramp.nbytes


def test_a_raster_over_the_limit_is_refused_unread(tmp_path):
    size = {"height": 100_000, "width": 100_000, "tiled": True, "sparse_ok": True}
    rasterio.open(tmp_path / "a.tif", "w", "GTiff", count=1, dtype="float32", **size).close()
    with pytest.raises(InputError, match="100000 x 100000 values, and the limit is 200,000,000"):
        Table(tmp_path / "a.tif")


def test_without_the_extra_the_message_names_it(tmp_path, monkeypatch):
    (tmp_path / "rasterio.py").write_text("raise ModuleNotFoundError('no rasterio')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(InputError, match=r"pip install '\.\[rasters\]'"):
        Table(write(tmp_path / "a.tif"))


def test_an_earlier_result_is_data_on_another_mesh(tmp_path):
    bowl = Problem(Shape("disk"), refine=2, degree=2, load=-4, boundary=[Boundary("all", value=0)])
    obstacle.solve(bowl).write(tmp_path / "results" / "bowl")
    obstacle.solve(replace(bowl, degree=1)).write(tmp_path / "chords")
    (tmp_path / "p.toml").write_text(
        '[mesh]\nshape = "disk"\ncell = "quadrilateral"\nrefine = 3\n'
        '[equation]\nload = { result = "chords" }\n'
        '[obstacle]\nlower = { result = "results/bowl" }\n'
        '[[boundary]]\nwhere = "all"\nvalue = { result = "results/bowl" }'
    )
    solution = obstacle.solve(problem := obstacle.load(tmp_path / "p.toml"))
    x = solution.u.function_space.tabulate_dof_coordinates()
    assert solution.lower.x.array == pytest.approx((x**2).sum(axis=1) - 1, abs=1e-4)
    assert solution.summary["load"] == pytest.approx(-np.pi / 2, rel=0.01)
    assert solution.summary["problem"] == to_dict(problem)
    assert to_dict(problem)["equation"]["load"] == {"result": str(tmp_path / "chords")}
    with pytest.raises(InputError, match="does not reach"):
        obstacle.solve(replace(problem, mesh=Shape("disk", radius=1.5)))

    sweep = tmp_path / "p.toml", {"mesh.refine": [0]}, tmp_path / "sweep"
    assert obstacle.sweep(*sweep)[0]["status"] == "converged"
    obstacle.solve(replace(bowl, load=-5)).write(tmp_path / "chords")
    with pytest.raises(InputError, match="different problem"):
        obstacle.sweep(*sweep)


def test_regions_may_still_be_called_result_or_table():
    assert Problem("a.msh", load={"result": "1 + x"}).load["result"]([[1]]) == 2
    assert Problem("a.msh", load={"table": "2", "leg": 1}).load == {"table": 2, "leg": 1}
