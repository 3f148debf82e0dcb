from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmlmc_hpc.estimators.moments import COARSE, DIFFERENCE, FINE, Moments


def skewed(count, shift=0.0):
    rng = np.random.default_rng(0)
    coarse = rng.lognormal(size=(count, 2))
    return coarse + rng.exponential(size=(count, 2)) + shift, coarse + shift


def assert_moments_of(moments, fine, coarse, rtol):
    for row, values in [(DIFFERENCE, fine - coarse), (FINE, fine), (COARSE, coarse)]:
        values = values.astype(np.longdouble)
        centred = values - values.mean(axis=0)
        assert moments.mean[row] == pytest.approx(values.mean(axis=0).astype(float), rel=1e-13)
        for power, sums in [(2, moments.m2), (3, moments.m3), (4, moments.m4)]:
            assert sums[row] == pytest.approx((centred**power).sum(axis=0).astype(float), rel=rtol)


@given(st.sets(st.integers(1, 199), max_size=8))
def test_any_split_merges_to_the_moments_of_the_whole(cuts):
    fine, coarse = skewed(200)
    edges = [0, *sorted(cuts), 200]
    parts = [Moments.of(fine[a:b], coarse[a:b], 8, a) for a, b in pairwise(edges)]
    merged = reduce(Moments.merge, parts, Moments.empty(2, 8))
    assert merged.count == 200
    assert_moments_of(merged, fine, coarse, 1e-11)
    assert merged.replicate_sums == pytest.approx((fine - coarse).reshape(25, 8, 2).sum(axis=0))


def test_a_large_mean_does_not_cancel_the_higher_moments():
    fine, coarse = skewed(1000, shift=1e9)
    parts = [Moments.of(fine[i : i + 10], coarse[i : i + 10]) for i in range(0, 1000, 10)]
    assert_moments_of(reduce(Moments.merge, parts), fine, coarse, 1e-5)


def test_level_zero_has_no_coarse_value():
    fine, _ = skewed(50)
    assert_moments_of(Moments.of(fine, None), fine, 0 * fine, 1e-12)


def test_equal_values_have_an_exact_mean_and_no_variance():
    moments = Moments.of(np.full((7, 1), 0.1), None).merge(Moments.of(np.full((3, 1), 0.1), None))
    assert moments.mean[FINE, 0] == 0.1
    assert not moments.variance.any()
    assert np.isnan(moments.kurtosis).all()


def test_variance_and_kurtosis_of_a_coin():
    moments = Moments.of(np.array([[0.0], [1.0]] * 5), None)
    assert moments.variance[FINE, 0] == pytest.approx(2.5 / 9)
    assert moments.kurtosis[FINE, 0] == pytest.approx(1)


def test_counts_beyond_32_bits_merge():
    one = np.ones((3, 1))
    low, high = (Moments(10**10, x * one, 0 * one, 0 * one, 0 * one, one[:0]) for x in (-1, 1))
    assert low.merge(high).m4 == pytest.approx(2e10 * one)
