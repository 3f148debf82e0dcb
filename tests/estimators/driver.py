"""The smallest loop around ``decide``: it draws each level of a round in one go."""

from dataclasses import dataclass

import numpy as np

from cmlmc_hpc.estimators.methods import decide
from cmlmc_hpc.estimators.moments import Moments
from cmlmc_hpc.estimators.records import Decision, Goal, Hierarchy, Round
from cmlmc_hpc.estimators.settings import Settings, resolve

CHUNK = 2**15


@dataclass
class Outcome:
    decision: Decision
    history: list
    work: float

    def __getattr__(self, name):
        return getattr(self.decision.assessment, name)

    @property
    def cause(self):
        return self.decision.cause


def draw(model, level, count, rng):
    if count > 500 and hasattr(model, "moments") and (drawn := model.moments(level, count, rng)):
        return drawn
    total = None
    for start in range(0, count, CHUNK):
        size = min(CHUNK, count - start)
        fine, coarse = model.sample(level, size, rng)
        part = Moments.of(fine.reshape(size, -1), coarse.reshape(size, -1) if level else None)
        total = part if total is None else total.merge(part)
    return total


def solve(
    model,
    tol=0.0,
    seed=0,
    *,
    rates=None,
    method="cmlmc",
    preset="default",
    confidence=0.95,
    rel_tol=0.0,
    max_work=None,
    max_level=30,
    exact=False,
    history=(),
    **settings,
):
    goal = Goal(tuple(np.atleast_1d(tol)), tuple(np.atleast_1d(rel_tol)), confidence, max_work)
    hierarchy = Hierarchy(model.cost, max_level, rates, model.refinement, exact=exact)
    resolved = resolve(Settings(**settings), preset)
    history = list(history)
    while (decision := decide(method, goal, hierarchy, resolved, history)).plan:
        samples = decision.plan.samples
        assert len(history) < 100 and any(samples) and min(samples) >= 0
        assert len(samples) <= max_level + 1
        drawn = [
            draw(model, level, count, np.random.default_rng([seed, len(history), level]))
            for level, count in enumerate(samples)
        ]
        empty = Moments.empty(next(m for m in drawn if m).mean.shape[1])
        history.append(Round(decision.plan, tuple(m or empty for m in drawn)))
    work = sum(n * model.cost(level) for r in history for level, n in enumerate(r.plan.samples))
    return Outcome(decision, history, work)
