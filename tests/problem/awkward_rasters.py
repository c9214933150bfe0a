"""Rasters with the heights -(x + 10 y) at x, y = 0, 1, 2, written in awkward ways.

Run in an empty folder, it solves on some of them and prints the results as JSON.
"""

import json
from pathlib import Path

import netCDF4
import numpy as np

import obstacle

AXIS = np.arange(3.0)
HEIGHTS = -(AXIS + 10 * AXIS[:, None])  # a row for each y
NORTH_UP = HEIGHTS[::-1]
ESRI = "ncols 3\nnrows 3\nxllcenter 0\nyllcenter 0\ncellsize 1\n"
ENVI = "ENVI\nsamples = 3\nlines = 3\nbands = 1\ndata type = 4\ninterleave = bil\nbyte order = 0\n"
ENVI += "map info = {Arbitrary, 1, 1, -0.5, 2.5, 1, 1}\n"
FLOATS = NORTH_UP.astype("<f4").tobytes()
DEEP = [[-9999, -9999, -5700], [-9999, -3100, -400], [-2800, 900, 3300]]


def raw(name, header, content=FLOATS, header_name=None):
    Path(header_name or Path(name).with_suffix(".hdr")).write_text(header)
    Path(name).write_bytes(content)
    return name


def text_grid(name, heights=NORTH_UP, header=ESRI):
    Path(name).write_text(header + "\n".join(" ".join(f"{h:g}" for h in row) for row in heights))
    return name


def with_auxiliary(name, band="", dataset=""):
    band = f'<PAMRasterBand band="1">{band}</PAMRasterBand>'
    Path(f"{name}.aux.xml").write_text(f"<PAMDataset>{dataset}{band}</PAMDataset>")
    return name


def netcdf(name, x, y, /, x_first=False, group=None, kind="NETCDF4", **attributes):
    """The `attributes` are a dictionary for either axis."""
    with netCDF4.Dataset(name, "w", format=kind) as root:
        root.history = "cropped, regridded and smoothed; " * 30
        for axis in (x, y):
            root.createDimension(axis, 3)
            root.createVariable(axis, "f8", axis)[:] = AXIS
            root[axis].setncatts(attributes.get(axis, {}))
        place = root.createGroup(group) if group else root
        bed = place.createVariable("bed", "f4", (x, y) if x_first else (y, x))
        bed[:] = HEIGHTS.T if x_first else HEIGHTS
    return name


def write_all():
    pole = {"a": {"standard_name": "grid_longitude"}, "b": {"standard_name": "grid_latitude"}}
    rows = (f"{x},{y},{DEEP[y][x]}" for y in range(3) for x in range(3))
    Path("deep.csv").write_text("\n".join(["x,y,height", *rows]))
    return [
        raw("cut.flt", ESRI + "byteorder LSBFIRST\n", FLOATS[:20]),
        with_auxiliary(text_grid("scaled.asc", 10 * NORTH_UP), "<Scale>0.1</Scale>"),
        raw("envi.bil", ENVI),
        netcdf("pole.nc", "a", "b", x_first=True, **pole),
        netcdf("group.nc", "x", "y", group="terrain"),
        netcdf("classic.nc", "x", "y", kind="NETCDF3_CLASSIC"),
        netcdf("series.nc", "x", "time"),
        "deep.csv",
    ]


def main():
    from obstacle.backend import MPI

    comm, found = MPI.COMM_WORLD, {}
    square = obstacle.Shape("rectangle", corners=[[0, 0], [2, 2]], cells=2)
    for name in comm.bcast(write_all() if comm.rank == 0 else None):
        try:
            solution = obstacle.solve(obstacle.Problem(square, load=-1e6, lower={"table": name}))
            found[name] = [float(solution.evaluate([2, 1])), *solution.summary["notes"]]
        except obstacle.InputError as error:
            found[name] = str(error)
    if comm.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
