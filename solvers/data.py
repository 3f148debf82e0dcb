"""The forms in which a batch of coefficients or forcings reaches the solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cmlmc_hpc.errors import ModelError
from cmlmc_hpc.solvers import q1
from cmlmc_hpc.solvers.grid import Array, Axes, Location
from cmlmc_hpc.solvers.slab import Slab, layers

BLOCK_POINTS = 1 << 16  # of one sample at a time, so that they are used while in the cache


@dataclass(frozen=True)
class PointValues:
    """An array (samples, *points), or a function that gives it for one coordinate vector per axis.

    Either may have one sample, which then serves for the whole batch.
    """

    values: Array | Callable[[Axes], Array]
    location: Location = "gauss"

    def part(self, slab: Slab, start: int, stop: int) -> Array:
        """Return the values in a range of the slab's layers."""
        if callable(self.values):
            first, *others = slab.axes(self.location)
            axes = (first[layers(start, stop, self.location)], *others)
            values, shape = self.values(axes), tuple(map(len, axes))
        else:
            values, shape = self.values, slab.grid.shape(self.location)
        if values.shape[1:] != shape:
            raise ModelError(f"a field has shape {values.shape}, not (samples, *{shape})")
        if not callable(self.values):
            values = values[:, layers(slab.start + start, slab.start + stop, self.location)]
        return np.ascontiguousarray(values, dtype=float)

    def blocks(self, slab: Slab) -> Iterator[tuple[int, int, Array]]:
        """Yield the first layer, the end and the values of each block of the slab."""
        step = max(1, BLOCK_POINTS // (2 * math.prod(slab.grid.shape("gauss")[1:])))
        for start in range(0, slab.shape[0] - 1, step):
            stop = min(start + step, slab.shape[0] - 1)
            yield start, stop, self.part(slab, start, stop)

    def load(self, slab: Slab) -> Array:
        """Return the additive load, ∫ f φ over the slab."""
        out = None
        for start, stop, f in self.blocks(slab):
            out = np.zeros((len(f), *slab.shape)) if out is None else out
            out[:, start : stop + 1] += q1.load(f, slab.grid.spacing, self.location)
        assert out is not None
        return out


@dataclass(frozen=True)
class SeparableForcing:
    """f = Σ core[i, j, k, sample] φ_i(x) φ_j(y) φ_k(z).

    ``tables[axis][node, i]`` is the integral of φ_i against that node's hat function.
    """

    tables: tuple[Array, ...]
    core: Array
    mean: float = 0.0

    def load(self, slab: Slab) -> Array:
        first = self.tables[0][slab.start : slab.stop + 1]
        if not slab.last:
            first = np.vstack([first[:-1], np.zeros_like(first[-1])])
        out = self.core
        for table in (first, *self.tables[1:]):  # each product moves the leading axis to the end
            out = out.reshape(table.shape[1], -1).T @ table.T
        out = out.reshape(-1, *slab.shape)
        if self.mean:
            out += self.mean * slab.volumes
        return out
