"""The three ways to turn samples into an estimate: multilevel, single-level and quasi-random."""

from __future__ import annotations

import numpy as np

from cmlmc_hpc.estimators import allocation
from cmlmc_hpc.estimators.levels import ratio
from cmlmc_hpc.estimators.moments import FINE
from cmlmc_hpc.estimators.run import NORMAL, Run
from cmlmc_hpc.estimators.variances import estimate_variances, freedom, inflation
from cmlmc_hpc.model import Array


class Multilevel:
    """The telescoping sum of independent samples.

    ``noise`` is the variance of each level's mean over all its samples, and ``deviation`` is the
    standard deviation of ``value``; both are upper estimates.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.variances = estimate_variances(run)
        self.samples, self.value = run.used.samples, run.used.value
        self.noise = self.variances.upper / run.levels.count
        self.deviation = np.sqrt((self.variances.upper / run.used.count).sum(axis=0))

    def allocate(self, floor: Array, deviation: Array) -> Array:
        """Return each level's total count, at least ``floor``, for so small a deviation."""
        deepest = len(floor) - 1
        levels, variances = self.run.levels, self.variances.down_to(deepest)
        problem = variances, self.run.costs(deepest), floor, deviation**2
        counts = allocation.optimal_samples(*problem)
        if (exact := levels.zero[1:].all(axis=0)).any():
            # The allowance for an unseen jump falls as 1 / M; this power solves for both at once.
            known = slice(1, min(deepest, levels.deepest) + 1)
            relief = np.minimum(levels.count[known] / counts[known, None], 1) ** (2 / 3)
            variances[known] *= np.where(exact, relief, 1.0)
            counts = allocation.optimal_samples(*problem)
        if (floor == self.run.paid(deepest))[-1]:
            counts = allocation.spare_deep_levels(counts, *problem)
        return np.where(counts > floor, allocation.round_up(counts), floor)


class SingleLevel(Multilevel):
    """Plain Monte Carlo on the deepest level. The other levels only tell the bias."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        levels, used = run.levels, run.used
        self.samples = (0,) * used.deepest + used.samples[-1:]
        self.value = used.mean[FINE, -1]
        self._variance = np.maximum(levels.variance[FINE, -1], levels.quantity_variance)
        degrees = freedom(levels.count[-1], levels.kurtosis[FINE].max(axis=0))
        upper = self._variance * inflation(degrees, run.confidence_factor)
        self.deviation = np.sqrt(upper / used.count[-1])

    def allocate(self, floor: Array, deviation: Array) -> Array:
        """Put every sample on the deepest level."""
        needed = np.maximum(self._variance / deviation**2, 2)
        degrees = freedom(needed, self.run.levels.kurtosis[FINE].max(axis=0))
        needed *= inflation(degrees, self.run.confidence_factor)
        return np.append(floor[:-1], max(floor[-1], allocation.round_up(needed.max())))


class QuasiRandom(Multilevel):
    """The telescoping sum over scrambled Sobol' points.

    A level with no more samples than scramblings has independent samples, and is treated so.
    """

    def __init__(self, run: Run) -> None:
        from scipy.special import stdtrit

        super().__init__(run)
        levels, replicates, factor = run.levels, run.replicates, run.confidence_factor
        student = -stdtrit(replicates - 1, NORMAL.cdf(-factor)) / factor
        points = levels.count / replicates
        sums = np.array([m.replicate_sums for m in levels.moments])
        scatter = (sums - sums[:, :1]).var(axis=1, ddof=1) / (points**2 * replicates)
        independent = self.noise
        # The scramblings can agree by chance, above all on a step: believe no more than M^-2.
        least = independent * np.minimum(1, 2 * self.variances.kurtosis / levels.count)
        balanced = (points > 1) & (points % 1 == 0)
        self.noise = np.where(balanced, np.maximum(student**2 * scatter, least), independent)
        self.deviation = np.sqrt(self.noise.sum(axis=0))
        # The order of convergence so far, drawn toward 1.4 while there are few points.
        gain = np.log2(ratio(student**2 * independent, self.noise, 1.0))
        self._orders = np.clip(1 + (gain + 0.8) / (np.log2(np.maximum(points, 1)) + 2), 1, 1.8)

    def allocate(self, floor: Array, deviation: Array) -> Array:
        """Keep every count a power of two."""
        run, deepest = self.run, len(floor) - 1
        start = 2 ** np.ceil(np.log2(floor))
        count = run.levels.count[: deepest + 1]
        known = len(count)
        orders = np.ones((deepest + 1, len(deviation)))
        orders[:known] = np.where(count >= run.replicates, self._orders[:known], 1.0)
        noise = self.variances.down_to(deepest) / start[:, None]
        noise[:known] = self.noise[:known] * (count / start[:known, None]) ** orders[:known]
        return allocation.doubled_samples(noise, orders, run.costs(deepest), start, deviation**2)


SCHEMES = {"mc": SingleLevel, "mlqmc": QuasiRandom}  # the other methods are Multilevel
