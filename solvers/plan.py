"""Which solver suits a grid, and what it will cost. Nothing here allocates, or starts PETSc."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

from cmlmc_hpc.solvers.grid import Grid
from cmlmc_hpc.solvers.krylov import Options
from cmlmc_hpc.solvers.slab import split

SOLVERS = ("auto", "gmres", "mumps")
_RETRY_BYTES = 32e6  # MUMPS is the second try where it needs less than this


@dataclass(frozen=True)
class Plan:
    """One grid with its Dirichlet faces, the solver asked for, and the ranks that share it."""

    grid: Grid
    fixed: tuple[bool, ...]
    solver: str = "auto"
    options: Options = Options()  # noqa: RUF009
    ranks: int = 1

    @property
    def free(self) -> list[int]:
        return [n + 1 - sum(self.fixed[2 * i : 2 * i + 2]) for i, n in enumerate(self.grid.cells)]

    @property
    def unknowns(self) -> int:
        return math.prod(self.free)

    @property
    def method(self) -> str:
        return "mumps" if self.solver == "mumps" else "gmres"

    @property
    def sturdy_method(self) -> str:
        small = replace(self, solver="mumps").memory() < _RETRY_BYTES
        return "mumps" if small and self.method != "mumps" else "cg"

    def tolerance(self, *, lifted: bool) -> float:
        """Return the relative error allowed: at most a thousandth of the discretisation's h²."""
        n = max(self.grid.cells)
        # Dirichlet data start as a jump across one cell, whose norm overstates that of u.
        return max(min(1e-7, 1e-3 / n**2) / (math.sqrt(n) if lifted else 1), 1e-12)

    def cost(self) -> float:
        """Return the seconds for one sample, from its coefficient to its solution."""
        ndim = self.grid.ndim
        if self.method == "mumps":
            return (
                1e-4
                + 4e-8 * 3**ndim * self.unknowns
                + 4e-10 * self.unknowns ** (1 + (ndim - 1) / 2)
            )
        return 3e-5 + (5e-8 if ndim == 3 else 1e-7) * 3**ndim * self.unknowns

    def memory(self) -> float:
        """Return the peak bytes on one rank."""
        cuts = split(self.grid.cells[0], self.ranks)
        planes = max(stop - start for start, stop in itertools.pairwise(cuts)) + 1
        nodes, ndim = planes * math.prod(self.grid.shape("nodes")[1:]), self.grid.ndim
        total = nodes * (8.0 * 2**ndim + 20 * 3**ndim + 250)
        if self.method == "mumps":
            total += 150 * self.unknowns ** (4 / 3) / self.ranks
        return total
