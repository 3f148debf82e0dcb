"""The compiled kernels where they were built, and NumPy in their place where they were not."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from cmlmc_hpc.solvers import q1
from cmlmc_hpc.solvers.grid import Array, Grid, Location

if TYPE_CHECKING:
    from cmlmc_hpc.solvers import _native as native
else:
    try:
        from cmlmc_hpc.solvers import _native as native
    except ImportError:
        native = None

COMPILED = native is not None
LANES = 8  # the samples that the batched solver takes at once


def face_bits(fixed: tuple[bool, ...]) -> int:
    return sum(flag << face for face, flag in enumerate(fixed))


def coefficient(a: Array, grid: Grid, location: Location) -> tuple[Array, int, tuple[float, ...]]:
    """Return the first three arguments of the compiled assembly."""
    if location == "nodes":
        a = np.ascontiguousarray(q1.at_gauss_points(a))
    return a, 1 if location == "cells" else 2, (1.0, 1.0, *grid.spacing)[-3:]


def assemble(a: Array, grid: Grid, location: Location, start: int, stop: int, out: Array) -> bool:
    """Add a range of layers, in rising order. Return False unless a is positive and finite."""
    if COMPILED:
        return native.assemble(*coefficient(a, grid, location), start, stop, out)
    if not (a.min() > 0 and a.max() < math.inf):
        return False
    below = out[:, :, start].copy() if start else 0.0
    q1.assemble(a, grid.spacing, location, out[:, :, start : stop + 1])
    out[:, :, start] += below
    return True


def apply(stencils: Array, u: Array) -> Array:
    """Return A u on all nodes for each stencil. One u may serve them all."""
    if not COMPILED or u.ndim == 2:
        return q1.apply(stencils, u)
    out = np.empty((len(stencils), *u.shape[1:]))
    native.products(stencils, 0, u, out)
    return out
