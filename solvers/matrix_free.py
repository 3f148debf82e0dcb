"""A PETSc KSP whose operator and preconditioner work on the stencil, with no sparse matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmlmc_hpc.solvers import kernels, petsc
from cmlmc_hpc.solvers.grid import Array
from cmlmc_hpc.solvers.kernels import native
from cmlmc_hpc.solvers.krylov import KrylovSolver
from cmlmc_hpc.solvers.multigrid import Multigrid
from cmlmc_hpc.solvers.slab import Slab


class StencilOperator:
    """The context of a PETSc matrix of type python. Vectors are zero on the Dirichlet faces."""

    stencil: Array

    def __init__(self, slab: Slab) -> None:
        self.slab, self.faces = slab, kernels.face_bits(slab.local_fixed)
        self.x, self.y = np.empty(slab.shape), np.empty(slab.shape)  # used only when shared

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        slab = self.slab
        if slab.comm is None:
            native.product(self.stencil, self.faces, x.array_r, None, y.array_w)
            return
        slab.spread(x.array_r, self.x)
        native.product(self.stencil, self.faces, self.x, None, self.y)
        slab.add_planes(self.y)
        y.array_w[:] = self.y[: slab.owned].ravel()

    multTranspose = mult


class StencilMultigrid(Multigrid):
    """The context of a PETSc preconditioner of type python."""

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        owned = self.slab.owned
        # A shared plane stays zero on the rank that does not own it, which makes b additive.
        self.levels[0].b[:owned].ravel()[:] = x.array_r
        y.array_w[:] = self.cycle()[:owned].ravel()

    applyTranspose = apply


class MatrixFreeSolver(KrylovSolver):
    """The unknowns are all the nodes, so that the kernels work on PETSc's own vectors."""

    def __init__(self, slab: Slab, method: str, tolerance: float, *, sturdy: bool = False) -> None:
        dmda = slab.dmda(free_only=False)
        super().__init__(dmda, method, tolerance, sturdy=sturdy)
        # CG corrects a rounded preconditioner's errors. GMRES would build them into its answer.
        single = method == "cg" and not sturdy and not self.options.change_result
        self.slab, self.operator = slab, StencilOperator(slab)
        self.multigrid = StencilMultigrid(
            slab, np.float32 if single else np.float64, 4 if sturdy else 1
        )
        sizes = self.x.getSizes()
        self.matrix = petsc.load().Mat().createPython((sizes, sizes), self.operator, comm=dmda.comm)
        self.objects.append(self.matrix)
        self.matrix.setUp()
        self.ksp.setOperators(self.matrix)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(self.multigrid)
        self.honour_options()

    def solve(self, stencil: Array, rhs: Array, u: Array) -> str | None:
        slab = self.slab
        free = rhs[slab.free]
        size = slab.largest(max(free.max(initial=0.0), -free.min(initial=0.0))) or 1.0
        u[...] = 0.0
        np.multiply(free, 1 / size, out=u[slab.free])
        self.b.array_w[:] = u[: slab.owned].ravel()
        self.operator.stencil = stencil
        if self.options.change_result:
            self.matrix.assemble()  # so that the user's method forgets the last sample's spectrum
        with np.errstate(all="ignore"):  # an overflow shows as a failed solve
            self.multigrid.update(stencil)
            failure = self.run()
            slab.spread(self.x.array_r, u)
            u *= size
        return failure
