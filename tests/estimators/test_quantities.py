"""Several quantities from the same samples."""

from dataclasses import replace

import numpy as np
import pytest

from tests.estimators.driver import solve
from tests.estimators.models import MODELS, PLAIN, SHARP


class Together:
    refinement, cost = 2.0, PLAIN.cost

    def __init__(self, *models):
        self.models = models

    def sample(self, level, count, rng):
        return np.stack([model.sample(level, count, rng) for model in self.models], axis=-1)


@pytest.mark.parametrize(
    "options", [{}, {"preset": "paper"}, {"method": "smlmc"}, {"method": "mc"}]
)
def test_each_quantity_meets_its_own_tolerance(options):
    models = replace(SHARP, scale=1e3), PLAIN, MODELS["constant"]
    tol = np.array([30, 0.1, 1e-6])
    outcome = solve(Together(*models), tol, **options)
    assert not outcome.cause
    assert (outcome.error <= tol).all()
    assert (abs(outcome.value - [model.answer for model in models]) <= 1.5 * tol).all()


def test_an_easy_quantity_comes_free():
    alone = [solve(Together(SHARP), 0.02, seed).work for seed in range(5)]
    both = [solve(Together(SHARP, PLAIN), (0.02, 1.0), seed).work for seed in range(5)]
    assert np.median(both) < 1.1 * np.median(alone)


def test_the_variance_of_g_is_telescoped():
    model = replace(SHARP, base_variance=0.02)  # most of Var[g] comes from the deeper levels
    outcome = solve(Together(model, replace(model, scale=3)), (0.002, 1))
    assert outcome.variance == pytest.approx(model.law(60)[1] * np.array([1, 9]), rel=0.03)
