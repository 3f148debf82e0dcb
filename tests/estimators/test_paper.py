"""The paper's two algorithms against its formulas, written out here a second time."""

from dataclasses import replace

import numpy as np
import pytest

from tests.estimators.driver import count_misses, most_misses, solve
from tests.estimators.models import LIKE_EX1, LIKE_EX3, PLAIN, SHARP, geometric


def pooled(history):
    """Return each level's count, mean and sum of squared deviations over all rounds."""
    table = []
    for level in range(len(history[-1].moments)):
        parts = [r.moments[level] for r in history if level < len(r.moments)]
        count, mean, m2 = np.array([(m.count, m.mean[0, 0], m.m2[0, 0]) for m in parts]).T
        total = count @ mean / count.sum()
        table.append((count.sum(), total, m2.sum() + count @ (mean - total) ** 2))
    return np.array(table).T


def test_the_tolerances_halve_down_to_tol_over_r2():
    outcome = solve(LIKE_EX3, 0.01, rates=(1, 1), preset="paper", max_tolerance=0.1)
    pilot, *iterations = (r.plan for r in outcome.history)
    assert pilot.samples == (10, 10, 10)
    expected = [0.08 / 1.1, 0.04 / 1.1, 0.02 / 1.1, 0.01 / 1.1, 0.01 / 1.1**2, 0.01 / 1.1**3]
    assert len(iterations) >= 4
    assert [plan.tolerance[0] for plan in iterations] == pytest.approx(expected[: len(iterations)])
    depths = [len(plan.samples) for plan in iterations]
    assert depths == sorted(depths)


def test_a_tolerance_above_the_maximum_starts_at_the_last_step():
    outcome = solve(LIKE_EX3, 2.0, rates=(1, 1), preset="paper")
    assert outcome.history[1].plan.tolerance[0] == pytest.approx(2 / 1.1)


def test_constants_variances_and_error_follow_section_4():
    outcome = solve(PLAIN, 0.02, rates=(1, 1), preset="paper")
    count, mean, m2 = pooled(outcome.history)
    level = np.arange(len(count))
    w, s, deep = 2.0**-level, 2.0**level, level >= max(1, level[-1] - 3)
    weight = (count * w * w * s)[deep].sum()
    q_w = (w * s * count * mean)[deep].sum() / weight
    q_s = (s * (m2 + count * (mean - q_w * w) ** 2))[deep].sum() / count[deep].sum()
    bias = (abs(q_w) + 2 * np.sqrt(q_s / weight)) * w[-1]
    upsilon3 = 0.5 + 0.1 * s / q_s + count / 2
    upsilon4 = 0.1 + m2 / 2 + 0.1 * count * (mean - q_w * w) ** 2 / (2 * (0.1 + count))
    variances = np.append(m2[0] / count[0], (upsilon4 / (upsilon3 - 0.5))[1:])

    assert outcome.weak_constant[0] == pytest.approx(q_w)
    assert outcome.strong_constant[0] == pytest.approx(q_s)
    assert outcome.level_variances[:, 0] == pytest.approx(variances)
    assert outcome.error[0] == pytest.approx(
        bias + 2 * np.sqrt((variances / outcome.samples).sum())
    )


def test_fresh_samples_leave_the_earlier_ones_out_of_the_value():
    fresh, reused = (
        solve(PLAIN, 0.02, rates=(1, 1), preset="paper", reuse_samples=reuse)
        for reuse in (False, True)
    )
    assert fresh.value[0] == pytest.approx(sum(m.mean[0, 0] for m in fresh.history[-1].moments))
    assert reused.value[0] == pytest.approx(pooled(reused.history)[1].sum())
    assert reused.work < 0.9 * fresh.work


@pytest.mark.parametrize("rates", [(1, 1), (1, 2), (2, 4), (1.5, 1)])
def test_the_fit_finds_the_rates_also_where_q2_is_twice_q1(rates):
    model = replace(SHARP, mean=geometric(0.5, rates[0]), variance=geometric(0.02, rates[1]))
    outcome = solve(model, 0.002, preset="paper")
    assert (outcome.weak_rate[0], outcome.strong_rate[0]) == pytest.approx(rates, abs=0.1)


@pytest.mark.parametrize("model", [LIKE_EX1, LIKE_EX3])
def test_the_papers_algorithm_spends_up_to_twice_the_optimum(model):
    works = [solve(model, 3e-3, seed, rates=model.rates, preset="paper").work for seed in range(11)]
    assert 1.4 < np.median(works) / model.optimum(3e-3, 2) < 2.1


@pytest.mark.parametrize("reuse", [True, False])
def test_standard_mlmc_opens_one_level_at_a_time_with_a_fixed_split(reuse):
    outcome = solve(
        SHARP, 0.02, rates=(1, 2), method="smlmc", initial_samples=7, theta=0.7, reuse_samples=reuse
    )
    plans = [r.plan for r in outcome.history]
    openings = [plan.samples for plan in plans if plan.tolerance is None]
    assert openings == [(0,) * level + (7,) for level in range(len(outcome.samples))]
    assert {plan.theta[0] for plan in plans if plan.theta is not None} == {0.7}
    count, mean, _ = pooled(outcome.history)
    assert outcome.samples == (tuple(count) if reuse else plans[-1].samples)
    assert outcome.bias[0] == pytest.approx(max(abs(mean[-1]), abs(mean[-2]) / 2))
    assert outcome.statistical_error[0] == pytest.approx(0.7 * 0.02, rel=0.05)


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"method": "smlmc"}], ids=str)
def test_both_hold_their_confidence_on_a_regular_model(options):
    assert count_misses(SHARP, range(24), rates=(1, 2), **options) <= most_misses(24, 0.05)
