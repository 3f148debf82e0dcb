"""The compiled kernels of native/. Arrays are contiguous, and those of one call share a type.

``fixed`` has bit 2 * axis + side set for each Dirichlet face. ``step`` is the coefficient's points
per cell and axis, and ``spacing`` is padded to three axes at the front.
"""

from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

def assemble(
    a: _Array, step: int, spacing: tuple[float, ...], start: int, stop: int, stencils: _Array, /
) -> bool:
    """Add a range of layers, in rising order. Return False unless a is positive and finite."""

def solve_batch(
    a: _Array,
    step: int,
    spacing: tuple[float, ...],
    fixed: int,
    load: _Array,
    lift: _Array | None,
    u: _Array,
    reactions: _Array | None,
    errors: _Array,
    /,
) -> bool:
    """Write the last three, with squared backward errors. Return False as ``assemble`` does."""

def product(
    stencil: _Array, fixed: int, x: _Array | None, b: _Array | None, out: _Array, /
) -> None:
    """Write b - A x, or A x without b, or the row sums of |A| without x; 0 on Dirichlet faces."""

def coarsen(stencil: _Array, out: _Array, /) -> None:
    """Write Pᵀ A P."""

def transfer(fine: _Array, coarse: _Array, upwards: bool, /) -> None:
    """fine += P coarse if ``upwards``, and otherwise coarse = Pᵀ fine."""

def half_cycle(
    stencil: _Array,
    fixed: int,
    damping: _Array,
    b: _Array,
    x: _Array,
    r: _Array,
    coarse: _Array,
    upwards: bool,
    /,
) -> None:
    """Smooth x from zero and restrict its residual; or, upwards, correct x and smooth it into r."""
