"""Writes sample meshes with Gmsh into the folder named on the command line.

Each fills the unit interval, square or cube. The regions "soft" (1) and "hard" (2) meet at
x = 1/2, in "seam" (4); "left" (1) is x = 0, "right" (2) is x = 1, and "ends" (3) is both.
"""

import sys
from pathlib import Path

KINDS = {
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "triangles+quadrilaterals": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "hexahedra+prisms": 3,
    "hexahedra+pyramids+tetrahedra": 3,
}
ORDERS = {"linear": (1, 0), "quadratic": (2, 0), "serendipity": (2, 1), "cubic": (3, 0)}
FORMATS = {
    "41.msh": {"MshFileVersion": 4.1, "Binary": 0},
    "41b.msh": {"MshFileVersion": 4.1, "Binary": 1},
    "22.msh": {"MshFileVersion": 2.2, "Binary": 0},
    "22b.msh": {"MshFileVersion": 2.2, "Binary": 1},
    "gmsh.vtk": {"Binary": 0},
    "gmshb.vtk": {"Binary": 1},
    "gmsh.inp": {"Binary": 0, "SaveGroupsOfNodes": 0},
    "gmsh.mesh": {"SaveElementTagType": 2},
}


def can_write(kind, order, name):
    """In other formats than its own, Gmsh crashes on some cells, or mislabels or omits them."""
    if name.endswith(".msh") or (name.endswith(".vtk") and order == "linear"):
        return True
    if order == "cubic" or ("pyramids" in kind and order != "linear"):
        return False
    if name == "gmsh.mesh":
        curved = order == "quadratic" and kind in ("triangle", "tetrahedron")
        return curved or (
            order == "linear" and "+" not in kind and kind not in ("prism", "interval")
        )
    return name != "gmsh.inp" or not (
        kind == "interval" or ("prism" in kind and order == "quadratic")
    )


def draw(gmsh, kind):
    gmsh.clear()
    dim, geo = KINDS[kind], gmsh.model.geo
    top = [(0, geo.addPoint(0, 0, 0, 0.5))]
    quads = kind in ("quadrilateral", "hexahedron")
    if dim > 1:
        top = geo.extrude(top, 0, 1, 0, [2])[1:2]
    if dim > 2:
        top = geo.extrude(top, 0, 0, 1, [2], recombine=quads or kind.endswith("tetrahedra"))[1:2]
    for half in range(2):
        if kind.endswith("tetrahedra") and half:
            top = geo.extrude(top, 0.5, 0, 0)[:1]
        else:
            joined = quads or kind == "prism" or ("+" in kind and (dim == 3 or half == 0))
            top = geo.extrude(top, 0.5, 0, 0, [2], recombine=joined)[:1]
    geo.synchronize()
    if kind == "hexahedra+prisms":
        gmsh.clear()
        halves = [gmsh.model.occ.addRectangle(x, 0, 0, 0.5, 1) for x in (0, 0.5)]
        gmsh.model.occ.removeAllDuplicates()
        gmsh.model.occ.extrude([(2, half) for half in halves], 0, 0, 1, [2], recombine=True)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 0.5)
        gmsh.model.mesh.setTransfiniteSurface(halves[0])
        gmsh.model.mesh.setRecombine(2, halves[0])

    def between(dim, low, high):
        found = gmsh.model.getEntitiesInBoundingBox(low - 0.01, -1, -1, high + 0.01, 2, 2, dim)
        return [tag for _, tag in found]

    left, right = between(dim - 1, 0, 0), between(dim - 1, 1, 1)
    gmsh.model.addPhysicalGroup(dim, between(dim, 0, 0.5), 1, "soft")
    gmsh.model.addPhysicalGroup(dim, between(dim, 0.5, 1), 2, "hard")
    gmsh.model.addPhysicalGroup(dim - 1, left, 1, "left")
    gmsh.model.addPhysicalGroup(dim - 1, right, 2, "right")
    gmsh.model.addPhysicalGroup(dim - 1, between(dim - 1, 0.5, 0.5), 4, "seam")
    gmsh.model.mesh.generate(dim)
    return dim, left + right


def main(folder):
    import gmsh

    def write(name, options):
        for option, value in options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.write(str(folder / name))

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    for kind in KINDS:
        for order, (degree, incomplete) in ORDERS.items():
            dim, ends = draw(gmsh, kind)
            gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
            gmsh.model.mesh.setOrder(degree)
            for name, options in FORMATS.items():
                if can_write(kind, order, name):
                    write(f"{kind}-{order}-{name}", options)
            gmsh.model.addPhysicalGroup(dim - 1, ends, 3, "ends")
            for name in ("41.msh", "22b.msh"):
                write(f"{kind}-{order}-ends-{name}", FORMATS[name])
    for kind in ("triangles+quadrilaterals", "tetrahedron"):
        draw(gmsh, kind)
        for name, version in (("1.msh", 1), ("40.msh", 4.0), ("parametric-22.msh", 2.2)):
            write(
                f"{kind}-{name}",
                {"MshFileVersion": version, "Binary": 0, "SaveParametric": version == 2.2},
            )
        for name in ("a.unv", "a.med", "a.bdf"):
            write(
                f"{kind}-{name}",
                {"SaveParametric": 0, "SaveGroupsOfElements": 1, "SaveElementTagType": 2},
            )
    draw(gmsh, "triangle")
    write("node-sets.inp", {"Binary": 0, "SaveGroupsOfNodes": 1})
    write("parametric.msh", FORMATS["41.msh"] | {"SaveParametric": 1})
    gmsh.option.setNumber("Mesh.SaveParametric", 0)
    gmsh.model.mesh.partition(3)
    for name in ("41.msh", "41b.msh", "22.msh"):
        write(f"partitioned-{name}", FORMATS[name])
    draw(gmsh, "triangle")
    gmsh.model.removePhysicalGroups([(2, 1), (2, 2)])
    write("only-curves.msh", FORMATS["41.msh"])
    gmsh.model.removePhysicalGroups()
    for name in ("41.msh", "22.msh"):
        write(f"no-groups-{name}", FORMATS[name])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
