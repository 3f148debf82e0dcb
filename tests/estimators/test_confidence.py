"""A quick form of the tables in docs/confidence.md."""

from dataclasses import replace

import numpy as np
import pytest

import cmlmc_hpc
from tests.estimators.driver import count_misses, most_misses, solve
from tests.estimators.models import ANSWERS, LIKE_EX1, LIKE_EX3, MODELS, PHI, SHARP

RUNS = 6  # for each model, with rates given and again with rates fitted


def test_the_default_holds_its_confidence_on_the_test_bed():
    misses, runs = {}, 0
    for index, (name, model) in enumerate(MODELS.items()):
        seeds = range(100 * index, 100 * index + RUNS)
        misses[name] = count_misses(model, seeds, rates=model.rates)
        misses[name] += count_misses(model, [seed + 50 for seed in seeds])
        runs += 2 * len(seeds)
    assert max(misses.values()) <= most_misses(2 * RUNS, 0.05, 0.01 / len(MODELS)), misses
    assert sum(misses.values()) <= most_misses(runs, 0.05), misses


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rare event, p = 1e-3", {"preset": "paper"}),
        ("rare event, p = 1e-4", {"rarest_event": 0.1}),
        ("digital, 99 % of differences 0", {"confidence_factor": 0.5}),
    ],
)
def test_control_the_same_count_exposes_weaker_rules(name, options):
    assert count_misses(MODELS[name], range(24), **options) > most_misses(24, 0.05)


def test_a_higher_confidence_is_held_too():
    assert count_misses(SHARP, range(100), confidence=0.99) <= most_misses(100, 0.01)


@pytest.mark.parametrize("options", [{"method": "mc"}, {"reuse_samples": False}], ids=str)
def test_the_variants_hold_their_confidence(options):
    assert count_misses(SHARP, range(40), **options) <= most_misses(40, 0.05)


@pytest.mark.filterwarnings("ignore:high kurtosis")
def test_ex3_over_200_seeds():
    problem = cmlmc_hpc.load_problem("ex3")
    values = np.array([cmlmc_hpc.estimate(problem, 0.03, seed=seed).value for seed in range(200)])
    assert (abs(values - ANSWERS["ex3"]) > 0.03).sum() <= most_misses(200, 0.05)


@pytest.mark.parametrize("model", [LIKE_EX1, LIKE_EX3])
@pytest.mark.parametrize("tol", [3e-3, 5e-4])
@pytest.mark.parametrize(("given", "limit"), [(True, 1.2), (False, 1.35)])
def test_the_work_is_near_the_optimum_in_few_rounds(model, tol, given, limit):
    ends = [solve(model, tol, seed, rates=model.rates if given else None) for seed in range(15)]
    assert np.median([end.work for end in ends]) <= limit * model.optimum(tol, 1.96)
    assert np.median([len(end.history) for end in ends]) <= 6


@pytest.mark.parametrize("change", [{"scale": 1e-9}, {"scale": 1e9}, {"shift": 1e9}], ids=str)
@pytest.mark.parametrize(
    "name", ["q2 at γ", "shaped like Ex.1", "exact levels", "Student differences, 3 degrees"]
)
def test_units_and_offsets_change_nothing(name, change):
    # The factor of 2 makes the plain model draw single samples too.
    plain = replace(MODELS[name], scale=2.0)
    factor, shift = change.get("scale", 1), change.get("shift", 0)
    moved = replace(plain, scale=2 * factor, shift=shift)
    tol = 4 * plain.tol
    for seed, rates in enumerate([plain.rates, None]):
        first, second = (
            solve(plain, tol, seed, rates=rates),
            solve(moved, tol * factor, seed, rates=rates),
        )
        assert first.samples == second.samples
        assert (second.value[0] - shift) / factor == pytest.approx(first.value[0], abs=1e-6)


class Quasi:
    """A smooth or a stepped function of three inputs, whose error halves from level to level."""

    def __init__(self, step):
        self.step, self.answer = step, PHI(-0.5) if step else np.exp(0.125)

    def dimension(self, level):
        return 3

    def evaluate(self, level, normals):
        x = normals[:, 0] if self.step else normals @ [0.4, 0.3, 0.0]
        value = (x > 0.5) * 1.0 if self.step else np.exp(x)
        error = 0.05 * 2.0**-level * (1 + normals[:, 2])
        return value + error, value + 2 * error


@pytest.mark.parametrize("step", [False, True])
def test_mlqmc_holds_its_confidence_for_far_less_work(step):
    model, tol = Quasi(step), 2e-3
    ends = [cmlmc_hpc.estimate(model, tol, seed=seed, method="mlqmc") for seed in range(20)]
    assert sum(abs(end.value - model.answer) > tol for end in ends) <= most_misses(20, 0.05)
    assert all(end.converged and n & (n - 1) == 0 for end in ends for n in end.samples)
    assert 5 * np.median([end.work for end in ends]) < cmlmc_hpc.estimate(model, tol, seed=0).work
