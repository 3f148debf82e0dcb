import numpy as np
import pytest
from scipy.optimize import minimize

from cmlmc_hpc.estimators import allocation
from cmlmc_hpc.estimators.split import allowed_deviation, total_error
from tests.estimators.models import PHI

COSTS = np.array([1.0, 4.0, 16.0, 64.0])
VARIANCES = np.array([[1.0, 0.1], [0.1, 0.1], [0.01, 0.05], [0.001, 0.02]])


@pytest.mark.parametrize("factor", [1.0, 1.96, 4.0])
def test_the_error_is_the_quantile_of_bias_plus_noise(factor):
    bias = np.array([0, 0.01, 0.3, 1, 5, 100])
    error = total_error(bias, np.ones(6), factor)
    misses = [PHI(b - e) + PHI(-b - e) for b, e in zip(bias, error, strict=True)]
    assert misses == pytest.approx([2 * PHI(-factor)] * 6, rel=2e-3)
    assert allowed_deviation(bias, error, factor) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("target", [[1e-3], [1e-3, 1.2e-3], [1e-3, 1.0]], ids=str)
@pytest.mark.parametrize("floor", [[2, 2, 2, 2], [2, 2000, 2, 100]], ids=str)
def test_the_counts_are_as_cheap_as_a_general_optimiser_finds(target, floor):
    target, floor = np.array(target), np.array(floor, dtype=float)
    variances = VARIANCES[:, : len(target)]
    counts = allocation.optimal_samples(variances, COSTS, floor, target)
    assert (counts >= floor).all()
    assert ((1 / counts) @ variances <= target * (1 + 1e-9)).all()
    peer = minimize(
        lambda x: np.log(COSTS @ np.exp(x)),
        np.full(4, 10.0),
        bounds=[(low, 20) for low in np.log(floor)],
        constraints={"type": "ineq", "fun": lambda x: np.log(target / (np.exp(-x) @ variances))},
    )
    assert COSTS @ counts == pytest.approx(np.exp(peer.fun), rel=0.02)


def test_a_small_top_up_spares_the_deep_levels():
    variances, target = VARIANCES[:, :1], np.array([1e-3])
    paid = allocation.optimal_samples(variances, COSTS, np.ones(4), 1.05 * target)
    problem = variances, COSTS, paid, target
    counts = allocation.spare_deep_levels(allocation.optimal_samples(*problem), *problem)
    assert (counts[1:] == paid[1:]).all()
    assert (1 / counts) @ variances == pytest.approx(target)


def test_doubling_meets_the_target_and_no_level_can_be_halved():
    start, orders, target = np.full(4, 2.0), np.full((4, 2), 1.5), np.array([1e-5, 1e-5])
    counts = allocation.doubled_samples(VARIANCES, orders, COSTS, start, target)
    for trial, enough in [(counts, True), *((counts / (1 + unit), False) for unit in np.eye(4))]:
        assert ((start / trial) ** 1.5 @ VARIANCES <= target).all() == enough
