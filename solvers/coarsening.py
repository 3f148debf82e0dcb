"""The coarse grids of multigrid, for any number of cells of any shape."""

from __future__ import annotations

from typing import Any

import numpy as np

_STRETCH = 1.45  # a point smoother copes with cells up to this much longer than wide


def coarser(
    shape: tuple[int, ...], spacing: tuple[float, ...], fixed: tuple[bool, ...]
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """Return the next grid's nodes and spacing. Only the axes with the shortest cells coarsen.

    Cells merge in pairs, and an odd last cell stays. A single cell between two flux faces becomes
    one node, so that a thin layer goes on coarsening as a problem of lower dimension.
    """
    able = [
        size > 2 or (size == 2 and not any(fixed[2 * axis : 2 * axis + 2]))
        for axis, size in enumerate(shape)
    ]
    shortest = min((h for h, can in zip(spacing, able, strict=True) if can), default=0.0)
    chosen = [can and h <= _STRETCH * shortest for h, can in zip(spacing, able, strict=True)]
    return (
        tuple(halved(size) if merge else size for size, merge in zip(shape, chosen, strict=True)),
        tuple(2 * h if merge else h for h, merge in zip(spacing, chosen, strict=True)),
    )


def halved(nodes: int) -> int:
    return 1 if nodes == 2 else nodes // 2 + 1


def interpolation(fine: int, coarse: int) -> Any:
    """Return the sparse matrix that takes ``coarse`` nodal values along one axis to ``fine``."""
    from scipy import sparse

    nodes = np.arange(fine)
    low, high = (nodes, nodes.copy()) if fine == coarse else (nodes // 2, (nodes + 1) // 2)
    low[-1] = high[-1] = coarse - 1
    entries = np.full(2 * fine, 0.5), (np.tile(nodes, 2), np.concatenate([low, high]))
    return sparse.csr_matrix(entries, shape=(fine, coarse))
