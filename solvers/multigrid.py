"""Geometric multigrid on stencils, with Galerkin coarse operators and a Jacobi smoother."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmlmc_hpc.solvers import kernels, q1
from cmlmc_hpc.solvers.coarsening import Tier, tiers
from cmlmc_hpc.solvers.grid import Array
from cmlmc_hpc.solvers.kernels import native
from cmlmc_hpc.solvers.slab import Slab, free_box

# Over the sums of |A|'s rows, any weight below 2 converges for any coefficient and cell shape.
_WEIGHT = 1.7


class _Level:
    """One grid's operator and vectors. On a split grid, ``b`` and the stencil are additive."""

    def __init__(self, tier: Tier, slab: Slab, precision: type) -> None:
        self.split, self.shape, fixed = tier.layers is not None, tier.shape, slab.fixed
        if tier.layers:
            self.start = sum(tier.layers[: slab.rank])
            self.shape, fixed = (tier.layers[slab.rank] + 1, *tier.shape[1:]), slab.local_fixed
        self.faces, self.free = kernels.face_bits(fixed), free_box(self.shape, fixed)
        self.damping, self.b, self.x, self.r = (np.zeros(self.shape, precision) for _ in range(4))
        # Pages that are never written take no memory.
        self.exact = np.empty((1 << len(self.shape), *self.shape))
        self.stencil = (
            self.exact if precision is np.float64 else np.empty_like(self.exact, precision)
        )


class Multigrid:
    """A symmetric V-cycle. In single precision it moves half the bytes, and is no worse a guess."""

    def __init__(self, slab: Slab, precision: type, sweeps: int = 1) -> None:
        self.slab, self.sweeps = slab, sweeps
        self.levels = [_Level(t, slab, precision) for t in tiers(slab.grid, slab.fixed, slab.cuts)]
        last = self.levels[-1]
        self.unknowns = np.arange(math.prod(last.shape)).reshape(last.shape)[last.free].ravel()
        starts, columns, self.entries = q1.sparse_rows(last.shape, last.free, last.free)
        self.places = np.repeat(np.arange(len(self.unknowns)), np.diff(starts)), columns
        self.inverse: NDArray[Any] = np.zeros((len(self.unknowns),) * 2, precision)

    def update(self, stencil: Array) -> None:
        """Set the cycle up for one sample. It then inverts A up to a constant factor."""
        top, slab = self.levels[0], self.slab
        if top.stencil is top.exact:
            top.stencil, scale = stencil, 1.0
        else:
            scale = 1 / slab.largest(stencil[0].max())  # any units must fit single precision
        top.exact = stencil
        for level, below in itertools.pairwise(self.levels):
            if level.split and not below.split:
                self._gather(level, level.exact, below.exact)
                continue
            native.coarsen(level.exact, below.exact)
            if level.stencil is not level.exact:
                np.multiply(level.exact, scale, out=level.stencil, casting="same_kind")
            native.product(level.stencil, level.faces, None, None, level.r)
            if level.split:
                slab.add_planes(level.r)
            np.divide(_WEIGHT, level.r[level.free], out=level.damping[level.free])
        dense = np.zeros(self.inverse.shape)
        dense[self.places] = self.levels[-1].exact.take(self.entries) * scale
        try:
            self.inverse[...] = np.linalg.inv(dense)
        except np.linalg.LinAlgError:
            self.inverse[...] = np.nan  # the KSP then reports a failure

    def _gather(self, level: _Level, part: NDArray[Any], whole: NDArray[Any]) -> None:
        """Sum the slabs of an additive array, which may have axes before those of the nodes."""
        mine = np.zeros_like(whole)
        before = [slice(None)] * (whole.ndim - len(level.shape))
        mine[(*before, slice(level.start, level.start + level.shape[0]))] = part
        self.slab.comm.Allreduce(mine, whole)

    def cycle(self, depth: int = 0) -> NDArray[Any]:
        """Return the approximate solution for the level's ``b``."""
        level = self.levels[depth]
        if level is self.levels[-1]:
            level.x.put(self.unknowns, self.inverse @ level.b.take(self.unknowns))
            return level.x
        below = self.levels[depth + 1]
        if level.split and not below.split:
            self._gather(level, level.b, below.b)
            return self.cycle(depth + 1)[level.start : level.start + level.shape[0]]
        if not level.split and self.sweeps == 1:
            arrays = level.stencil, level.faces, level.damping, level.b, level.x, level.r
            native.half_cycle(*arrays, below.b, False)
            native.half_cycle(*arrays, self.cycle(depth + 1), True)
            return level.r
        np.multiply(level.b, level.damping, out=level.x)
        if level.split:
            self.slab.add_planes(level.x)
        self._smooth(level, self.sweeps - 1)
        native.product(level.stencil, level.faces, level.x, level.b, level.r)
        native.transfer(level.r, below.b, False)
        native.transfer(level.x, self.cycle(depth + 1), True)
        self._smooth(level, self.sweeps)
        return level.x

    def _smooth(self, level: _Level, sweeps: int) -> None:
        for _ in range(sweeps):
            native.product(level.stencil, level.faces, level.x, level.b, level.r)
            if level.split:
                self.slab.add_planes(level.r)
            level.r *= level.damping
            level.x += level.r
