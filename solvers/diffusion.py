"""-div(a grad u) = f on one grid, for batches of a and f."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import numpy as np

from cmlmc_hpc.errors import ModelError
from cmlmc_hpc.solvers import accuracy, kernels
from cmlmc_hpc.solvers.assembled import AssembledSolver
from cmlmc_hpc.solvers.batched import BatchedGmres
from cmlmc_hpc.solvers.boundary import BoundaryData, Condition
from cmlmc_hpc.solvers.data import PointValues, SeparableForcing
from cmlmc_hpc.solvers.grid import Array
from cmlmc_hpc.solvers.krylov import KrylovSolver
from cmlmc_hpc.solvers.matrix_free import MatrixFreeSolver
from cmlmc_hpc.solvers.plan import BATCHED, RETRY_BYTES, Plan
from cmlmc_hpc.solvers.slab import Slab
from cmlmc_hpc.solvers.solution import Solution

_BARRIER = 30  # below this factor, the tolerance has room to spare
_ROUNDING = 1e-11  # the most backward error of a direct solve


class DiffusionSolver:
    """Everything that one grid keeps from sample to sample. With ``comm``, calls are collective."""

    def __init__(self, plan: Plan, conditions: tuple[Condition, ...], comm: Any = None) -> None:
        self.plan = plan
        self.slab = Slab(plan.grid, plan.fixed, comm)
        self.boundary = BoundaryData(self.slab, conditions)
        self.tolerance = plan.tolerance(lifted=self.boundary.lift is not None)
        self._krylov: KrylovSolver | None = None
        self._stencils = np.empty(0)
        self._loads: dict[int, tuple[Array, object]] = {}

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
        solve = self._solve_together if self.plan.batched else self._solve_each
        u, outflow = solve(a, load, count, counts, reactions)
        if boundary.offset:
            u += boundary.offset
        return Solution(slab, u, outflow, self._loads)

    def _solve_together(
        self, a: PointValues, load: Array, count: int, counts: Counter[str], reactions: bool
    ) -> tuple[Array, Array | None]:
        slab, lift = self.slab, self.boundary.lift
        values = a.part(slab, 0, slab.shape[0] - 1)
        u, errors = np.empty((count, *slab.shape)), np.empty(count)
        outflow = np.empty_like(u) if reactions else None
        coefficient = kernels.coefficient(values, slab.grid, a.location)
        faces = kernels.face_bits(slab.fixed)

        def direct(
            load: Array, u: Array, lift: Array | None = None, out: Array | None = None
        ) -> None:
            if not kernels.native.solve_batch(*coefficient, faces, load, lift, u, out, errors):
                raise self._bad_coefficient()

        if self.plan.method == BATCHED:
            direct(load, u, lift, outflow)
        else:
            stencils = self._assemble(PointValues(values, a.location), count)
            self._krylov = self._krylov or BatchedGmres(slab, self.plan.chunk(0), self.tolerance)
            assert isinstance(self._krylov, BatchedGmres)
            if self._krylov.solve_all(stencils, direct, self._rhs(stencils, load), u):
                errors[:] = np.inf
            u += 0.0 if lift is None else lift
            outflow = load - kernels.apply(stencils, u) if reactions else None
        counts[f"{self.plan.method}_solves"] += count
        for sample in np.flatnonzero(~(errors <= _ROUNDING**2)):
            stencil = self._assemble(PointValues(values[sample % len(values)][None], a.location), 1)
            one, its_load = u[sample : sample + 1], load[sample % len(load)][None]
            self._retry(stencil, self._rhs(stencil, its_load), one, "Cholesky broke down", counts)
            one += 0.0 if lift is None else lift
            if outflow is not None:
                outflow[sample] = (its_load - kernels.apply(stencil, one))[0]
        return u, outflow

    def _solve_each(
        self, a: PointValues, load: Array, count: int, counts: Counter[str], reactions: bool
    ) -> tuple[Array, Array | None]:
        stencil = self._assemble(a, count)
        rhs = self._rhs(stencil, load)
        u = np.zeros((count, *self.slab.shape))
        if self.plan.unknowns:
            failures = [
                self._solve_one(*each, counts) for each in zip(stencil, rhs, u, strict=True)
            ]
            # MUMPS reports no residual, and a user's method may stop on any norm, or on none.
            if self.plan.method == "mumps" or self.plan.options.change_result:
                faults = accuracy.faults(self.slab, stencil, rhs, u, self.tolerance)
                failures = [said or seen for said, seen in zip(failures, faults, strict=True)]
            for sample, failure in enumerate(failures):
                if failure:
                    one = slice(sample, sample + 1)
                    self._retry(stencil[one], rhs[one], u[one], failure, counts)
        if self.boundary.lift is not None:
            u += self.boundary.lift
        return u, load - kernels.apply(stencil, u) if reactions else None

    def _solve_one(self, stencil: Array, rhs: Array, u: Array, counts: Counter[str]) -> str | None:
        self._krylov = self._krylov or self._new_krylov(self.plan, self.tolerance)
        failure = self._iterate(self._krylov, stencil, rhs, u)
        counts[f"{self._krylov.name}_solves"] += 1
        if self.plan.options.have_memory:
            self.close()
        return failure

    def _assemble(self, a: PointValues, count: int) -> Array:
        slab, grid = self.slab, self.slab.grid
        if len(self._stencils) < count:
            self._stencils = np.empty((count, 1 << grid.ndim, *slab.shape))
        stencils = self._stencils[:count]
        positive = all(
            kernels.assemble(values, grid, a.location, start, stop, stencils)
            for start, stop, values in a.blocks(slab)
        )
        if slab.largest(not positive):
            raise self._bad_coefficient()
        return stencils

    def _rhs(self, stencils: Array, load: Array) -> Array:
        """Return the whole right-hand sides for u less its Dirichlet values."""
        slab, lift = self.slab, self.boundary.lift
        if not math.isfinite(slab.largest(abs(load.sum()))):
            raise ModelError(f"the forcing is not finite on {self._cells()}")
        rhs = load if len(load) == len(stencils) else np.repeat(load, len(stencils), axis=0)
        if lift is not None:
            rhs = rhs - kernels.apply(stencils, lift[None])
        if slab.comm is not None:
            rhs = rhs.copy() if lift is None else rhs
            for values in rhs:
                slab.add_planes(values)
        return rhs

    def _new_krylov(self, plan: Plan, tolerance: float) -> KrylovSolver:
        kind = MatrixFreeSolver if plan.matrix_free else AssembledSolver
        return kind(self.slab, plan.method, tolerance, sturdy=plan.sturdy)

    def _iterate(self, krylov: KrylovSolver, stencil: Array, rhs: Array, u: Array) -> str | None:
        """Solve one sample. Where a barrier throttles the flow, solve again for the error."""
        slab, lift = self.slab, self.boundary.lift
        failure = krylov.solve(stencil, rhs, u)
        if failure or lift is None or krylov.name == "mumps":
            return failure
        factor = accuracy.barrier_factor(slab, stencil, lift, u)
        if factor > _BARRIER:
            error = np.empty_like(u)
            residual = accuracy.residuals(slab, stencil[None], rhs[None], u[None])[0]
            with krylov.reducing_by(factor):
                failure = krylov.solve(stencil, residual, error)
            u += error
        return failure

    def _retry(
        self, stencil: Array, rhs: Array, u: Array, failure: str, counts: Counter[str]
    ) -> None:
        """Solve one sample again with a sturdier solver. It is never dropped or redrawn."""
        if self.plan.memory() > RETRY_BYTES:
            self.close()
        counts["retried_solves"] += 1
        sturdy = self._new_krylov(self.plan.second_try(), self.tolerance / 1000)
        again = self._iterate(sturdy, stencil[0], rhs[0], u[0])
        again = again or accuracy.faults(self.slab, stencil, rhs, u, self.tolerance)[0]
        sturdy.close()
        if again:
            raise ModelError(
                f"the solve failed on {self._cells()}: {failure}; on a second try, {again}"
            )

    def _bad_coefficient(self) -> ModelError:
        return ModelError(f"the coefficient is not positive and finite on {self._cells()}")

    def _cells(self) -> str:
        return " x ".join(map(str, self.slab.grid.cells)) + " cells"

    def close(self) -> None:
        """Free PETSc's memory. This is never left to the garbage collector: it is collective."""
        if self._krylov is not None:
            self._krylov.close()
            self._krylov = None
