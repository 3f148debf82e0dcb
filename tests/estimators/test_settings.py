import json
from dataclasses import asdict, fields

import numpy as np
import pytest

from cmlmc_hpc.errors import InputError
from cmlmc_hpc.estimators.settings import PRESETS, Settings, resolve
from tests.estimators.driver import solve
from tests.estimators.models import LIKE_EX3, MODELS


@pytest.mark.parametrize("preset", PRESETS)
def test_resolved_settings_survive_json_and_a_second_resolve(preset):
    settings = resolve(Settings(pilot_samples=[5, 4, np.int64(3)], theta=np.float32(0.5)), preset)
    assert Settings(**json.loads(json.dumps(asdict(settings)))) == settings
    assert resolve(settings) == settings


def test_the_paper_preset_has_the_values_of_its_numerical_tests():
    paper = resolve(None, "paper")
    assert (paper.tolerance_ratio, paper.tolerance_margin, paper.max_tolerance) == (2, 1.1, 0.5)
    assert (paper.mean_prior_weight, paper.variance_prior_weight) == (0.1, 0.1)
    assert (paper.pilot_samples, paper.max_new_levels, paper.fit_levels) == ((10, 10, 10), 2, 3)
    assert paper.reuse_samples is False


def test_the_user_outranks_the_model_which_speaks_only_for_the_paper_preset():
    own = {"max_tolerance": 0.1, "fit_levels": 5}
    paper = resolve(Settings(fit_levels=2), "paper", own)
    assert (paper.max_tolerance, paper.fit_levels) == (0.1, 2)
    assert resolve(None, "default", own) == resolve()


@pytest.mark.parametrize("name", [entry.name for entry in fields(Settings)])
@pytest.mark.parametrize("value", [-1, float("nan"), float("inf"), "1", (1, 2)])
def test_a_bad_value_is_named(name, value):
    with pytest.raises(InputError, match=f"^{name} must be"):
        Settings(**{name: value})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((None, "papers"), "preset"),
        (({"theta": 0.5},), "Settings object"),
        ((None, "paper", {"kappa": 1}), "kappa"),
        ((Settings(tolerance_ratio=1.05), "paper"), "r1"),
    ],
)
def test_resolve_refuses(arguments, words):
    with pytest.raises(InputError, match=words):
        resolve(*arguments)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize(
    "setting",
    [
        {"pilot_samples": (20, 20, 20, 20)},
        {"max_tolerance": 0.005},
        {"tolerance_ratio": 1.5},
        {"tolerance_margin": 1.3},
        {"max_new_levels": 1},
        {"fit_levels": 1},
        {"confidence_factor": 3.0},
        {"variance_prior_weight": 1e-3},
        {"weak_rate_guess": 0.6},
        {"strong_rate_guess": 0.3},
        {"weak_rate_spread": 0.05},
        {"strong_rate_spread": 0.05},
    ],
    ids=lambda setting: next(iter(setting)),
)
def test_each_parameter_takes_effect(preset, setting):
    model = MODELS["q2 above γ"] if "max_new_levels" in setting else LIKE_EX3
    usual, changed = (solve(model, 0.003, preset=preset, **each) for each in ({}, setting))
    assert not changed.cause
    assert changed.error[0] != usual.error[0]
