"""PETSc's solvers, set up as their own users would. They share only the problem's data with us."""
