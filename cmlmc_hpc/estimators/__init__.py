"""Pure mathematics: from the samples so far to the next plan. No I/O, MPI or PETSc."""
