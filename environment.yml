# For DOLFINx from conda-forge. Afterwards: conda activate obstacle && pip install --no-deps .
name: obstacle
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler
  - h5py
  - matplotlib-base
  - meshio
  - netcdf4
  - numba
  - numpy>=2.3
  - pip
  - python-gmsh
  - pyvista>=0.47
  - rasterio
  - scipy
  - setuptools
  - vtk-base>=9.6
