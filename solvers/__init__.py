"""Q1 finite elements on DMDA grids, solved with PETSc."""
