"""Asian calls on a basket of three correlated assets: dS_i = r S_i dt + σ_i S_i dW_i.

With A the basket's average over the year, the payoff is exp(-r) max(A - K, 0), for two strikes.

    cmlmc run examples/asian_option.py:model --tol 0.005 --method mlqmc
"""

import numpy as np

from cmlmc_hpc.problems import SDEProblem

INTEREST = 0.05
VOLATILITIES = np.array([0.15, 0.2, 0.3])
STRIKES = np.array([100.0, 110.0])


def payoff(final, mean):
    basket = mean.mean(axis=1, keepdims=True)
    return np.exp(-INTEREST) * np.maximum(basket - STRIKES, 0)


model = SDEProblem(
    drift=lambda t, s: INTEREST * s,
    diffusion=lambda t, s: VOLATILITIES * s,
    correlation=[[1.0, 0.5, 0.3], [0.5, 1.0, 0.4], [0.3, 0.4, 1.0]],
    initial=[100.0, 100.0, 100.0],
    payoff=payoff,
    track=["mean"],
    steps=2,
    scheme="milstein",
    names=["strike_100", "strike_110"],
)
