import numpy as np
from scipy.stats import binom

from cmlmc_hpc import estimate


def shaped_like_ex2(level, count, rng):
    x, z = rng.standard_normal((2, count))
    return tuple(0.86 * x - (0.00747 + 0.0157 * z) * 4.0**-n for n in (level, level - 1))


def test_noise_in_the_means_seldom_buys_a_very_dear_level():
    # A direct solver's costs. The bias on level 2 is TOL / 20, so no deeper level is needed.
    costs = [1, 18, 530, 19_500, 760_000]
    runs = [
        estimate(shaped_like_ex2, 0.01, seed=seed, rates=(2, 4), cost=costs.__getitem__)
        for seed in range(50)
    ]
    work = [run.work for run in runs]
    assert np.percentile(work, 85) < 3 * np.median(work)
    assert sum(abs(run.value) > 0.01 for run in runs) <= binom.ppf(0.99, len(runs), 0.05)
