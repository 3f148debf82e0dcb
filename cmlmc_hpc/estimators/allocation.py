"""How many samples each level needs for a given variance of the estimate."""

from __future__ import annotations

import numpy as np

from cmlmc_hpc.model import Array


def classical_samples(variances: Array, costs: Array, deviation: Array) -> Array:
    """Return the paper's real-valued optimal M_l; for several quantities, the largest of each.

    ``variances`` has shape (levels, quantities), and ``deviation`` is the standard deviation that
    each quantity's estimate may have.
    """
    roots, root_costs = np.sqrt(variances) / deviation, np.sqrt(costs)
    return (roots * (root_costs @ roots)).max(axis=1) / root_costs
