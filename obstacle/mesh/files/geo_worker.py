"""A program that meshes a .geo script. Apart, Gmsh can crash or exit and still be reported."""

from __future__ import annotations

import sys


def main(script: str, output: str) -> str | None:
    """Write the script's mesh to `output`, or give the reason why not."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        return (
            f"Gmsh cannot be loaded ({error}). Install it with `pip install gmsh`, and its system "
            "libraries with `apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 "
            "libgomp1`; or mesh the script elsewhere and name the .msh file"
        )
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.logger.start()
    try:
        gmsh.open(script)
        if gmsh.model.getDimension() < 1:
            raise ValueError("the script draws no curve, surface or volume")
        # A script that meshes itself may go on to refine or recombine.
        dim = max(
            (dim for dim in (1, 2, 3) if len(gmsh.model.mesh.getElementTypes(dim))), default=0
        )
        # Merged surfaces, on the other hand, only bound a volume that is still to be filled.
        merged = any(
            gmsh.model.getType(*e) == "Discrete surface" for e in gmsh.model.getEntities(2)
        )
        if dim == 0 or (merged and dim < gmsh.model.getDimension()):
            dim = gmsh.model.getDimension()
            gmsh.model.mesh.generate(dim)
        for option, value in (
            ("MshFileVersion", 4.1),
            ("Binary", 1),
            ("PartitionSplitMeshFiles", 0),
        ):
            gmsh.option.setNumber(f"Mesh.{option}", value)
        # Gmsh would save only the boundary of a script that names only its boundary.
        if not gmsh.model.getPhysicalGroups(dim):
            gmsh.option.setNumber("Mesh.SaveAll", 1)
        gmsh.write(output)
    except Exception as error:  # Gmsh raises nothing more specific
        failure = str(error)
    else:
        failure = ""
    errors = [
        line.removeprefix("Error: ") for line in gmsh.logger.get() if line.startswith("Error")
    ]
    return (
        " ".join(f"Gmsh says: {errors[0] if errors else failure}".split())
        if errors or failure
        else None
    )


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
