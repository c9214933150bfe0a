"""The one place that loads MPI, PETSc and DOLFINx, in the order that they need."""

import importlib
import importlib.util

# The DOLFINx wheel has to load its MPI first. Conda, Spack and Docker builds have no such module.
if importlib.util.find_spec("dolfinx_solver") is not None:
    importlib.import_module("dolfinx_solver")

# isort: off
from mpi4py import MPI
from petsc4py import PETSc
import basix
import basix.ufl
import dolfinx
import ufl
# isort: on

__all__ = ["MPI", "PETSc", "basix", "dolfinx", "ufl"]
