"""The one place that imports petsc4py."""

from __future__ import annotations

import functools
import glob
import importlib.util
import os
import sys
from typing import Any

from cmlmc_hpc.errors import InputError

_REMEDY = (
    "on Debian or Ubuntu, install python3-petsc4py and use a virtual environment made by "
    "/usr/bin/python3 with --system-site-packages; with conda, install petsc4py and mpi4py "
    "from conda-forge; on a cluster, load their modules"
)


@functools.cache
def load() -> Any:
    """Start PETSc on this process alone, and return the module ``petsc4py.PETSc``."""
    if importlib.util.find_spec("petsc4py") is None:
        sys.path.extend(_debian_folders()[-1:])
        importlib.invalidate_caches()
    try:
        from mpi4py import MPI  # first, so that mpi4py starts MPI and ends it after PETSc

        importlib.import_module("petsc4py").init(
            ["cmlmc", "-no_signal_handler"],
            # Start and end are collective over this communicator, and only some ranks get here.
            comm=MPI.COMM_SELF,
        )
        petsc = importlib.import_module("petsc4py.PETSc")
    except ImportError as error:
        raise InputError(f"elliptic problems need PETSc ({error}): {_REMEDY}") from error
    if petsc.ScalarType.__name__ != "float64":
        raise InputError(
            f"PETSc was built for {petsc.ScalarType.__name__}; "
            "use a build for real numbers in double precision"
        )
    return petsc


def has_mumps() -> bool:
    return bool(load().Sys.hasExternalPackage("mumps"))


def _debian_folders() -> list[str]:
    """Debian keeps each build of petsc4py in a folder that only PETSC_DIR points to."""
    if os.path.realpath(sys.base_prefix) != "/usr":
        return []  # those builds suit the distribution's interpreter alone
    pattern = "/usr/lib/petscdir/petsc[0-9]*/*-real/lib/python3/dist-packages/petsc4py"
    return [os.path.dirname(path) for path in sorted(glob.glob(pattern), key=os.path.getmtime)]
