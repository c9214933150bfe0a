"""Run by pvpython: print, as JSON, what ParaView finds at each time of each file."""

import json
import sys

from paraview import servermanager, simple

found = {}
for path in sys.argv[1:]:
    reader = simple.OpenDataFile(path)
    integrals = simple.IntegrateVariables(Input=reader)
    found[path] = []
    for time in list(getattr(reader, "TimestepValues", None) or [0]):
        integrals.UpdatePipeline(time)
        totals = servermanager.Fetch(integrals).GetPointData()
        frame = {
            "arrays": sorted(reader.PointData.keys()),
            "cells": reader.GetDataInformation().GetNumberOfCells(),
            "volume": totals.GetArray("u").GetValue(0),
        }
        found[path].append(frame)
print(json.dumps(found))
