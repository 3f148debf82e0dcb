"""Which solver suits a grid, and what it will cost. Nothing here allocates, or starts PETSc."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass, replace

from cmlmc_hpc.solvers import kernels, petsc
from cmlmc_hpc.solvers.grid import Grid
from cmlmc_hpc.solvers.krylov import Options
from cmlmc_hpc.solvers.slab import split

SOLVERS = ("auto", "gmres", "mumps")
BATCHED = "batched_cholesky"
_CHUNK_VALUES = 1 << 18
_MOST_FACTOR_BYTES = 40e6
RETRY_BYTES = 32e6  # MUMPS is the second try where it needs less than this


@dataclass(frozen=True)
class Plan:
    """One grid with its Dirichlet faces, the solver asked for, and the ranks that share it."""

    grid: Grid
    fixed: tuple[bool, ...]
    solver: str = "auto"
    options: Options = Options()  # noqa: RUF009
    ranks: int = 1
    sturdy: bool = False

    @property
    def free(self) -> list[int]:
        return [n + 1 - sum(self.fixed[2 * i : 2 * i + 2]) for i, n in enumerate(self.grid.cells)]

    @property
    def unknowns(self) -> int:
        return math.prod(self.free)

    @property
    def band(self) -> int:
        """The half-width of the matrix, with the longest axis numbered slowest."""
        sizes = sorted(self.free)
        return sum(math.prod(sizes[:axis]) for axis, size in enumerate(sizes) if size > 1)

    @functools.cached_property
    def batched(self) -> bool:
        """Whether banded Cholesky across samples is open to us, and the quickest way."""
        if not kernels.COMPILED or self.solver == "mumps" or self.ranks > 1 or self.sturdy:
            return False
        if self._factor_bytes() > _MOST_FACTOR_BYTES or self.options.change_result:
            return False
        if self.solver == "gmres":  # which factorises twice
            return self.grid.ndim > 1 and 2 * self._cholesky_cost() < self._multigrid_cost()
        return not self.options.entries and self._cholesky_cost() < self._multigrid_cost()

    @property
    def method(self) -> str:
        if self.solver != "auto":
            return self.solver
        return BATCHED if self.batched else "gmres" if self.options.change_result else "cg"

    @property
    def matrix_free(self) -> bool:
        able = kernels.COMPILED and self.grid.ndim > 1 and not self.options.need_matrix
        return able and self.method != "mumps"

    def second_try(self) -> Plan:
        """MUMPS where it is small, and otherwise CG with more smoothing and more iterations."""
        direct = replace(self, solver="mumps", options=Options(), sturdy=True)
        fits = self.method != "mumps" and direct.memory() < RETRY_BYTES
        return direct if fits and petsc.has_mumps() else replace(direct, solver="auto")

    def _factor_bytes(self) -> float:
        return 8.0 * kernels.LANES * self.unknowns * (self.band + 8)

    def tolerance(self, *, lifted: bool) -> float:
        """Return the relative error allowed: at most a thousandth of the discretisation's h²."""
        n = max(self.grid.cells)
        # Dirichlet data start as a jump across one cell, whose norm overstates that of u.
        return max(min(1e-7, 1e-3 / n**2) / (math.sqrt(n) if lifted else 1), 1e-12)

    def chunk(self, normals: int) -> int:
        """Return how many samples to take at once: enough to hide Python's overhead, and few
        enough to stay in the cache."""
        rows = _CHUNK_VALUES // max(self.grid.size("nodes") << self.grid.ndim, normals)
        if self.batched and normals <= _CHUNK_VALUES:
            return max(1, round(rows / kernels.LANES)) * kernels.LANES
        return max(1, rows)

    def cost(self) -> float:
        """Return the seconds for one sample, from its coefficient to its solution."""
        ndim, nodes = self.grid.ndim, self.grid.size("nodes")
        if self.method == "mumps":
            return (
                1e-4
                + 4e-8 * 3**ndim * self.unknowns
                + 4e-10 * self.unknowns ** (1 + (ndim - 1) / 2)
            )
        if self.method == BATCHED:
            return 3e-7 + 1e-8 * nodes + 2.5e-11 * self.unknowns * (self.band + 8) ** 2
        return 2e-4 + 1.2e-7 * nodes

    def _cholesky_cost(self) -> float:
        return (
            3e-7 + 1e-8 * self.grid.size("nodes") + 2.5e-11 * self.unknowns * (self.band + 8) ** 2
        )

    def _multigrid_cost(self) -> float:
        return 2e-4 + 0.9e-7 * self.grid.size("nodes")

    def memory(self) -> float:
        """Return the peak bytes on one rank."""
        cuts = split(self.grid.cells[0], self.ranks)
        planes = max(stop - start for start, stop in itertools.pairwise(cuts)) + 1
        nodes, ndim = planes * math.prod(self.grid.shape("nodes")[1:]), self.grid.ndim
        total = nodes * (8.0 * 2**ndim + 20 * 3**ndim + 250)
        if self.method == "mumps":
            total += 150 * self.unknowns ** (4 / 3) / self.ranks
        return total
