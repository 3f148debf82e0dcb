"""-div(a grad u) = f on one grid, for batches of a and f."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import numpy as np

from cmlmc_hpc.errors import ModelError
from cmlmc_hpc.solvers import q1
from cmlmc_hpc.solvers.assembled import AssembledSolver
from cmlmc_hpc.solvers.boundary import BoundaryData, Condition
from cmlmc_hpc.solvers.data import PointValues, SeparableForcing
from cmlmc_hpc.solvers.grid import Array
from cmlmc_hpc.solvers.krylov import KrylovSolver
from cmlmc_hpc.solvers.plan import Plan
from cmlmc_hpc.solvers.slab import Slab
from cmlmc_hpc.solvers.solution import Solution


class DiffusionSolver:
    """Everything that one grid keeps from sample to sample. With ``comm``, calls are collective."""

    def __init__(self, plan: Plan, conditions: tuple[Condition, ...], comm: Any = None) -> None:
        self.plan = plan
        self.slab = Slab(plan.grid, plan.fixed, comm)
        self.boundary = BoundaryData(self.slab, conditions)
        self.tolerance = plan.tolerance(lifted=self.boundary.lift is not None)
        self._krylov: KrylovSolver | None = None
        self._loads: dict[object, Array] = {}

    def solve(
        self,
        a: PointValues,
        f: float | PointValues | SeparableForcing,
        count: int,
        counts: Counter[str],
        *,
        reactions: bool = False,
    ) -> Solution:
        """Solve ``count`` samples, and add to ``counts`` the solvers that ran."""
        slab, boundary = self.slab, self.boundary
        load = f * slab.volumes[None] if isinstance(f, float) else f.load(slab)
        if boundary.load is not None:
            load += boundary.load
        u, outflow = self._solve_each(a, load, count, counts, reactions)
        if boundary.offset:
            u += boundary.offset
        return Solution(slab, u, outflow, self._loads)

    def _assemble(self, a: PointValues, count: int) -> Array:
        slab, ndim = self.slab, self.slab.grid.ndim
        stencil = np.empty((count, 1 << ndim, *slab.shape))
        positive = True
        for start, stop, values in a.blocks(slab):
            positive &= bool(values.min() > 0 and values.max() < math.inf)
            below = stencil[:, :, start].copy() if start else None
            with np.errstate(invalid="ignore"):
                q1.assemble(values, slab.grid.spacing, a.location, stencil[:, :, start : stop + 1])
            if below is not None:
                stencil[:, :, start] += below
        if slab.largest(not positive):
            raise ModelError(f"the coefficient is not positive and finite on {self._cells()}")
        return stencil

    def _solve_each(
        self, a: PointValues, load: Array, count: int, counts: Counter[str], reactions: bool
    ) -> tuple[Array, Array | None]:
        slab, lift = self.slab, self.boundary.lift
        stencil = self._assemble(a, count)
        u = np.zeros((count, *slab.shape))
        rhs = np.broadcast_to(load, u.shape)
        rhs = rhs.copy() if lift is None else rhs - q1.apply(stencil, lift[None])
        if not math.isfinite(slab.largest(rhs.sum())):
            raise ModelError(f"the forcing is not finite on {self._cells()}")
        if self.plan.unknowns:
            if self._krylov is None:
                self._krylov = AssembledSolver(slab, self.plan.method, self.tolerance)
            failures = []
            for sample in range(count):
                slab.add_planes(rhs[sample])
                failures.append(self._krylov.solve(stencil[sample], rhs[sample], u[sample]))
            counts[f"{self._krylov.name}_solves"] += count
            for sample, inexact in enumerate(self._check(stencil, rhs, u)):
                if failure := failures[sample] or inexact:
                    one = slice(sample, sample + 1)
                    self._retry(stencil[one], rhs[one], u[one], failure)
                    counts["retried_solves"] += 1
        if lift is not None:
            u += lift
        return u, load - q1.apply(stencil, u) if reactions else None

    def _check(self, stencil: Array, rhs: Array, u: Array) -> list[str | None]:
        """Judge each solution by its true residual, whatever the solver says of it."""
        slab = self.slab
        product, diagonal = q1.apply(stencil, u), stencil[:, 0].copy()
        if slab.comm is not None:
            for values in (*product, *diagonal):
                slab.add_planes(values)
        free = (slice(None), *slab.free)
        root = np.sqrt(diagonal[free])  # in this scaling, weak regions count as much as strong ones

        def norms(values: Array) -> Array:
            flat = values.reshape(len(values), -1)
            return np.sqrt(slab.total(np.einsum("ij,ij->i", flat, flat)))

        with np.errstate(all="ignore"):
            residual, size = norms((rhs[free] - product[free]) / root), norms(rhs[free] / root)
            # Rounding alone leaves the second term. Its cap keeps a huge, wrong u from passing.
            limit = 10 * self.tolerance * size + np.minimum(
                1e-14 * norms(u[free] * root), 1e-3 * size
            )
            return [
                None if r <= bound else f"the relative residual was {r / b:.1e}"
                for r, b, bound in zip(residual, size, limit, strict=True)
            ]

    def _retry(self, stencil: Array, rhs: Array, u: Array, failure: str) -> None:
        sturdy = AssembledSolver(
            self.slab, self.plan.sturdy_method, self.tolerance / 100, sturdy=True
        )
        again = sturdy.solve(stencil[0], rhs[0], u[0]) or self._check(stencil, rhs, u)[0]
        sturdy.close()
        if again:
            raise ModelError(
                f"the solve failed on {self._cells()}: {failure}; on a second try, {again}"
            )

    def _cells(self) -> str:
        return " x ".join(map(str, self.slab.grid.cells)) + " cells"

    def close(self) -> None:
        """Free PETSc's memory. This is never left to the garbage collector: it is collective."""
        if self._krylov is not None:
            self._krylov.close()
            self._krylov = None
